//! Wi-Fi: access points that report their stations as hostapd and nl80211 do, and stations that roam between them.
//!
//! A station leaves one access point before it joins the next, and tells neither:
//!
//! | Time | The station | The new access point reports |
//! | --- | --- | --- |
//! | 0 | Leaves its channel. It hears nothing, and what it sends is lost | |
//! | [`CHANNEL_SWITCH`] | Authenticates | `Authenticating` |
//! | The roam's gap, less [`KEY_INSTALL`] | Has finished the key handshake | Its community, and `Authorized` |
//! | The roam's gap | Has installed its keys, and can send and receive | |

use std::time::Duration;

use baton_proto::{Bss, Community, Event, Instant, PortId, StationEvent};
use baton_schema::Mac;

use crate::{ClientRef, NodeRef, Sim, millis, packet::FromClient, queue::Scheduled, seconds};

/// Between two readings of a radio's stations, as in the daemon.
pub(crate) const SURVEY_INTERVAL: Duration = seconds(2);

/// The gap of a roam that a scenario does not time itself: a WPA2 handshake without fast transition.
pub(crate) const USUAL_GAP: Duration = millis(60);
const CHANNEL_SWITCH: Duration = millis(5);
const KEY_INSTALL: Duration = millis(4);

/// hostapd lists a station that has left in silence for this long.
const INACTIVITY_LIMIT: Duration = seconds(300);

/// How an access point hears its station, unless the scenario says.
const USUAL_SIGNAL_DBM: i8 = -60;

/// An access point's radio. It outlives the node's controller, but not its power.
pub(crate) struct Radio {
    pub bss: Bss,
    stations: Vec<Station>,
}

/// A station that an access point has authorised and still lists.
#[derive(Clone, Copy)]
struct Station {
    client: ClientRef,
    signal_dbm: i8,
    heard: Instant,
}

/// A client's roam in progress.
#[derive(Clone, Copy)]
pub(crate) struct Roam {
    node: NodeRef,
    port: PortId,
    /// Tells its phases from those of a roam that it has cut short.
    serial: u64,
    /// The client had no network before, as opposed to another access point.
    was_away: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Phase {
    Authenticate,
    Authorise,
    InstallKeys,
}

impl Radio {
    pub fn new(bssid: Mac) -> Self {
        // Channel 36, in the 5 GHz band.
        Self { bss: Bss { bssid, operating_class: 115, channel: 36 }, stations: Vec::new() }
    }
}

impl Sim {
    /// The client leaves its access point for a node's Wi-Fi, and is cut off for `gap`: 9 ms at least.
    pub fn roam(&mut self, client: ClientRef, node: NodeRef, gap: Duration) {
        self.roam_to(client, node, self.next_access_point(client, node), gap);
    }

    /// The client sends a probe request, which a node's Wi-Fi hears with this signal. If the client is that node's
    /// station, it is heard so from now on.
    pub fn scan(&mut self, client: ClientRef, node: NodeRef, signal_dbm: i8) {
        self.trace(format_args!("* {node:?} hears a probe of {client:?} at {signal_dbm} dBm"));
        let contact = self.clients[client].in_range.iter().find(|contact| contact.node == node);
        let port = contact.map_or_else(|| self.next_access_point(client, node), |contact| contact.port);
        for station in self.radio(node, port).stations.iter_mut().filter(|station| station.client == client) {
            station.signal_dbm = signal_dbm;
        }
        self.report_station(node, port, client, StationEvent::Probed { signal_dbm });
    }

    /// Whether one of a node's access points lists the client, which it may long after the client has left.
    pub fn lists_station(&self, node: NodeRef, client: ClientRef) -> bool {
        let mut radios = self.machines[node].interfaces.iter().filter_map(|interface| interface.radio.as_ref());
        radios.any(|radio| radio.stations.iter().any(|station| station.client == client))
    }

    fn roam_to(&mut self, client: ClientRef, node: NodeRef, port: PortId, gap: Duration) {
        assert!(self.machines[node].has_wifi(), "{node:?} has no Wi-Fi");
        self.trace(format_args!("* {client:?} roams to {node:?} in {gap:?}"));
        let (serial, state) = (self.rng.u64(..), &mut self.clients[client]);
        let was_away = state.roam.map_or(state.in_range.is_empty(), |roam| roam.was_away);
        state.in_range.clear();
        state.roam = Some(Roam { node, port, serial, was_away });
        let gap = gap.max(CHANNEL_SWITCH + KEY_INSTALL);
        let phases =
            [(CHANNEL_SWITCH, Phase::Authenticate), (gap - KEY_INSTALL, Phase::Authorise), (gap, Phase::InstallKeys)];
        for (delay, phase) in phases {
            self.after(delay, Scheduled::Roam { client, serial, phase });
        }
    }

    pub(crate) fn continue_roam(&mut self, client: ClientRef, serial: u64, phase: Phase) {
        let roam = self.clients[client].roam.filter(|roam| roam.serial == serial);
        let Some(Roam { node, port, was_away, .. }) = roam else { return };
        match phase {
            Phase::Authenticate => {
                self.radio(node, port).stations.retain(|station| station.client != client);
                self.report_station(node, port, client, StationEvent::Authenticating);
            }
            Phase::Authorise => {
                let station = Station { client, signal_dbm: USUAL_SIGNAL_DBM, heard: self.now };
                self.radio(node, port).stations.push(station);
                self.report_community(node, port, client);
                self.access_in(node, port, client, Mac::BROADCAST, FromClient::Layer2Update);
                self.report_station(node, port, client, StationEvent::Authorized);
            }
            Phase::InstallKeys => self.join(client, node, port, was_away),
        }
    }

    /// A node has booted. Its access points know no station, so those that were waiting for them join again.
    pub(crate) fn start_radios(&mut self, node: NodeRef) {
        if !self.machines[node].has_wifi() {
            return;
        }
        for radio in self.machines[node].interfaces.iter_mut().filter_map(|interface| interface.radio.as_mut()) {
            radio.stations.clear();
        }
        for client in (0..self.clients.len()).map(ClientRef) {
            let state = &self.clients[client];
            let joined = state.in_range.first().map(|contact| (contact.node, contact.port));
            if let Some((_, port)) = state.roam.map(|it| (it.node, it.port)).or(joined).filter(|it| it.0 == node) {
                self.roam_to(client, node, port, USUAL_GAP);
            }
        }
    }

    /// Reports every station that the node's access points list, and drops those that have long been silent.
    pub(crate) fn survey_stations(&mut self, node: NodeRef) {
        let radios = self.machines[node].interfaces.iter().filter_map(|it| Some((it.id, it.radio.as_ref()?)));
        let listed: Vec<_> =
            radios.flat_map(|(port, radio)| radio.stations.iter().map(move |station| (port, *station))).collect();
        for (port, Station { client, signal_dbm, heard }) in listed {
            if self.is_joined(client, node, port) {
                let now = self.now;
                for station in self.radio(node, port).stations.iter_mut().filter(|it| it.client == client) {
                    station.heard = now;
                }
            } else if self.now - heard > INACTIVITY_LIMIT {
                self.drop_station(node, port, client);
                continue;
            }
            self.report_community(node, port, client);
            self.report_station(node, port, client, StationEvent::Measured { signal_dbm, bit_rate_kbps: None });
        }
    }

    /// A BSS transition request (802.11v).
    pub(crate) fn ask_to_move(&mut self, node: NodeRef, port: PortId, mac: Mac, to: Bss) {
        let Some(&client) = self.client_with.get(&mac).filter(|it| self.is_joined(**it, node, port)) else { return };
        if self.clients[client].spec.refuses_to_move {
            return self.report_station(node, port, client, StationEvent::RefusedToMove);
        }
        let target = self.nodes().find_map(|node| {
            let mut interfaces = self.machines[node].interfaces.iter();
            Some((node, interfaces.find(|it| it.radio.as_ref().is_some_and(|radio| radio.bss == to))?.id))
        });
        let (node, port) = target.expect("a node names only access points that it has heard of");
        self.roam_to(client, node, port, USUAL_GAP);
    }

    /// The daemon leaves alone a station that is there after all.
    pub(crate) fn forget_station(&mut self, node: NodeRef, port: PortId, mac: Mac) {
        if let Some(&client) = self.client_with.get(&mac).filter(|it| !self.is_joined(**it, node, port)) {
            self.drop_station(node, port, client);
        }
    }

    fn drop_station(&mut self, node: NodeRef, port: PortId, client: ClientRef) {
        if self.radio(node, port).stations.extract_if(.., |station| station.client == client).count() > 0 {
            self.report_station(node, port, client, StationEvent::Left);
        }
    }

    /// Whether the client is on this access point, or in the middle of joining it.
    fn is_joined(&self, client: ClientRef, node: NodeRef, port: PortId) -> bool {
        let state = &self.clients[client];
        state.roam.is_some_and(|roam| (roam.node, roam.port) == (node, port))
            || state.in_range.iter().any(|contact| (contact.node, contact.port) == (node, port))
    }

    /// hostapd names the passphrase that a station has used, and that stands for a community.
    fn report_community(&mut self, node: NodeRef, port: PortId, client: ClientRef) {
        let state = &self.clients[client];
        if let Some(number) = state.spec.community {
            self.raise(node, Event::Admit { port, station: Some(state.mac), community: Some(community(number)) });
        }
    }

    fn report_station(&mut self, node: NodeRef, port: PortId, client: ClientRef, news: StationEvent) {
        self.raise(node, Event::Station { port, mac: self.clients[client].mac, news });
    }

    fn radio(&mut self, node: NodeRef, port: PortId) -> &mut Radio {
        let interface = self.machines[node].interfaces.iter_mut().find(|interface| interface.id == port);
        interface.and_then(|interface| interface.radio.as_mut()).expect("only a node with Wi-Fi has stations")
    }
}

/// The community that a [`ClientSpec`](crate::ClientSpec) names by this number.
pub fn community(number: u8) -> Community {
    format!("community-{number}").parse().expect("letters, digits and hyphens are allowed")
}
