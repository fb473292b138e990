//! The kernel's view of the radios: their modes, their stations, and the events of a station that comes or goes.

use std::{io, time::Duration};

use baton_proto::{Bss, PortId};
use baton_schema::Mac;
use rtnetlink::sys::Socket;

use super::netlink::{self, Attributes, Family, Scope, encode};

/// From linux/nl80211.h.
pub(super) mod number {
    pub const CMD_GET_INTERFACE: u8 = 5;
    pub const CMD_GET_STATION: u8 = 17;
    pub const CMD_NEW_STATION: u8 = 19;
    pub const CMD_DEL_STATION: u8 = 20;
    pub const CMD_GET_MESH_CONFIG: u8 = 28;
    pub const ATTR_IFINDEX: u16 = 3;
    pub const ATTR_IFTYPE: u16 = 5;
    pub const ATTR_MAC: u16 = 6;
    pub const ATTR_STA_INFO: u16 = 21;
    pub const ATTR_MESH_CONFIG: u16 = 35;
    pub const ATTR_WIPHY_FREQ: u16 = 38;
    pub const IFTYPE_ADHOC: u32 = 1;
    pub const IFTYPE_AP: u32 = 3;
    pub const IFTYPE_MESH_POINT: u32 = 7;
    pub const MESHCONF_FORWARDING: u16 = 19;
    pub const STA_INFO_INACTIVE_TIME: u16 = 1;
    pub const STA_INFO_SIGNAL: u16 = 7;
    pub const STA_INFO_TX_BITRATE: u16 = 8;
    pub const STA_INFO_SIGNAL_AVG: u16 = 13;
    pub const STA_INFO_STA_FLAGS: u16 = 17;
    pub const STA_FLAG_AUTHORIZED: u32 = 1;
    pub const RATE_INFO_BITRATE32: u16 = 5;
}
use number::*;

/// nl80211 counts bit rates in this.
const RATE_UNIT_KBPS: u32 = 100;

pub struct Nl80211(Family);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// With no `Bss` while it is not on the air.
    AccessPoint(Option<Bss>),
    AdHoc,
    MeshPoint,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub mac: Mac,
    /// Whether the radio passes its data; `None` if the driver does not say.
    pub is_authorized: Option<bool>,
    pub silent_for: Duration,
    pub signal_dbm: Option<i8>,
    /// The rate of the last frame sent to it.
    pub bit_rate_kbps: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Removed,
}

impl Nl80211 {
    /// Fails on a kernel without Wi-Fi.
    pub fn open() -> io::Result<Self> {
        Family::open("nl80211").map(Self)
    }

    /// Every interface that is a radio.
    pub fn modes(&self) -> io::Result<Vec<(PortId, Mode)>> {
        let interfaces = self.0.ask(CMD_GET_INTERFACE, Scope::All, &[])?;
        Ok(interfaces.iter().filter_map(|interface| mode(Attributes(interface))).collect())
    }

    pub(super) fn stations(&self, port: PortId) -> io::Result<Vec<Station>> {
        let stations = self.0.ask(CMD_GET_STATION, Scope::All, &name(port))?;
        Ok(stations.iter().filter_map(|answer| station(Attributes(answer))).collect())
    }

    pub(super) fn station(&self, port: PortId, mac: Mac) -> Option<Station> {
        let answer = self.0.ask(CMD_GET_STATION, Scope::One, &[name(port), encode(ATTR_MAC, &mac.0)].concat()).ok()?;
        station(Attributes(answer.first()?))
    }

    /// Whether an 802.11s interface relays frames by itself.
    pub fn mesh_forwards(&self, port: PortId) -> bool {
        let answer = self.0.ask(CMD_GET_MESH_CONFIG, Scope::One, &name(port)).unwrap_or_default().concat();
        Attributes(&answer).nested(ATTR_MESH_CONFIG).array(MESHCONF_FORWARDING).is_some_and(|[on]| on != 0)
    }

    /// A socket whose datagrams are for [`changes`].
    pub(super) fn subscribe(&self) -> io::Result<Socket> {
        self.0.subscribe("mlme")
    }
}

pub fn changes(datagram: &[u8]) -> impl Iterator<Item = (PortId, Mac, Change)> {
    netlink::events(datagram).filter_map(|(command, event)| {
        let change = match command {
            CMD_NEW_STATION => Change::Added,
            CMD_DEL_STATION => Change::Removed,
            _ => return None,
        };
        Some((PortId(event.u32(ATTR_IFINDEX)?), Mac(event.array(ATTR_MAC)?), change))
    })
}

pub fn mode(interface: Attributes<'_>) -> Option<(PortId, Mode)> {
    let bss = || {
        let (operating_class, channel) = channel_at(interface.u32(ATTR_WIPHY_FREQ)?);
        Some(Bss { bssid: Mac(interface.array(ATTR_MAC)?), operating_class, channel })
    };
    let mode = match interface.u32(ATTR_IFTYPE)? {
        IFTYPE_AP => Mode::AccessPoint(bss()),
        IFTYPE_ADHOC => Mode::AdHoc,
        IFTYPE_MESH_POINT => Mode::MeshPoint,
        _ => Mode::Other,
    };
    Some((PortId(interface.u32(ATTR_IFINDEX)?), mode))
}

pub fn station(answer: Attributes<'_>) -> Option<Station> {
    let info = answer.nested(ATTR_STA_INFO);
    // Two words: the flags that the driver knows, and those of them that are set.
    let has_flag = |word: &[u8; 4]| u32::from_ne_bytes(*word) & 1 << STA_FLAG_AUTHORIZED != 0;
    let is_authorized = match info.get(STA_INFO_STA_FLAGS).unwrap_or_default().as_chunks().0 {
        [known, set] if has_flag(known) => Some(has_flag(set)),
        _ => None,
    };
    // Drivers say 0 for a signal that they have not measured.
    let signal = |kind| info.array(kind).map(i8::from_ne_bytes).filter(|dbm| *dbm < 0);
    let rate = info.nested(STA_INFO_TX_BITRATE).u32(RATE_INFO_BITRATE32).filter(|rate| *rate > 0);
    Some(Station {
        mac: Mac(answer.array(ATTR_MAC)?),
        is_authorized,
        silent_for: Duration::from_millis(info.u32(STA_INFO_INACTIVE_TIME).unwrap_or(0).into()),
        signal_dbm: signal(STA_INFO_SIGNAL_AVG).or(signal(STA_INFO_SIGNAL)),
        bit_rate_kbps: rate.map(|rate| rate.saturating_mul(RATE_UNIT_KBPS)),
    })
}

/// The global operating class of a 20 MHz channel, and its number (IEEE 802.11, table E-4). Zeroes make a client
/// search.
pub fn channel_at(megahertz: u32) -> (u8, u8) {
    let (class, start_megahertz) = match megahertz {
        2412..=2472 => (81, 2407),
        2484 => (82, 2414),
        5180..=5240 => (115, 5000),
        5260..=5320 => (118, 5000),
        5500..=5720 => (121, 5000),
        5745..=5885 => (125, 5000),
        5935 => (136, 5925),
        5955..=7115 => (131, 5950),
        _ => (0, megahertz),
    };
    (class, ((megahertz - start_megahertz) / 5) as u8)
}

fn name(port: PortId) -> Vec<u8> {
    encode(ATTR_IFINDEX, &port.0.to_ne_bytes())
}
