//! hostapd's control socket: the events that nl80211 does not have, and the requests that only hostapd can make.

use std::{
    io,
    path::Path,
    task::{Context, Poll},
};

use baton_proto::Bss;
use baton_schema::Mac;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tokio::{io::ReadBuf, net::UnixDatagram};

use super::Request;

/// The size of hostapd's own buffer for an answer.
const MESSAGE_BYTES: usize = 4_096;

pub struct Hostapd(UnixDatagram);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notification {
    Probe {
        signal_dbm: i8,
    },
    /// The handshake is done. The kernel may not know yet.
    Connected,
    RefusalToMove,
}

impl Hostapd {
    pub fn connect(path: &Path) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM.nonblocking(), None)?;
        // In this order nobody but hostapd can ever write to it. The kernel picks a name that leaves no file behind.
        socket.connect(&SockAddr::unix(path)?)?;
        socket.bind(&SockAddr::unix("")?)?;
        let hostapd = Self(UnixDatagram::from_std(socket.into())?);
        hostapd.subscribe()?;
        Ok(hostapd)
    }

    /// Fails once hostapd has ended. Worth repeating, since hostapd drops a listener that has fallen behind.
    pub fn subscribe(&self) -> io::Result<()> {
        self.send("ATTACH probe_rx_events=1")
    }

    pub fn request(&self, mac: Mac, request: Request) -> io::Result<()> {
        self.send(&command(mac, request))
    }

    /// Asks for the first station of its list, or for the one after another.
    pub fn list_station(&self, after: Option<Mac>) -> io::Result<()> {
        self.send(&after.map_or("STA-FIRST".into(), |mac| format!("STA-NEXT {mac}")))
    }

    /// The next event or answer.
    pub fn poll(&self, cx: &mut Context<'_>) -> Poll<io::Result<Vec<u8>>> {
        let mut bytes = [0; MESSAGE_BYTES];
        let mut event = ReadBuf::new(&mut bytes);
        self.0.poll_recv(cx, &mut event).map_ok(|()| event.filled().to_vec())
    }

    fn send(&self, command: &str) -> io::Result<()> {
        match SockRef::from(&self.0).send(command.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }
}

pub fn command(mac: Mac, request: Request) -> String {
    match request {
        // One candidate, valid for 255 beacons, with no claims about it but the highest preference (subelement 3).
        // The client is not threatened with disassociation.
        Request::AskToMove(Bss { bssid, operating_class, channel }) => format!(
            "BSS_TM_REQ {mac} pref=1 abridged=1 valid_int=255 neighbor={bssid},0,{operating_class},{channel},0,0301ff"
        ),
        // No frame is sent: the client is with another access point.
        Request::Forget => format!("DEAUTHENTICATE {mac} tx=0"),
    }
}

/// Reads an event, such as `<3>AP-STA-CONNECTED 02:00:00:00:01:00`. The answer to a command has no such level in front.
pub fn parse(datagram: &[u8]) -> Option<(Mac, Notification)> {
    let text = String::from_utf8_lossy(datagram);
    let (_level, event) = text.strip_prefix('<')?.split_once('>')?;
    let mut words = event.split_ascii_whitespace();
    let (name, station) = (words.next()?, words.next()?);
    let mut value = |key: &str| words.find_map(|word| word.strip_prefix(key)?.strip_prefix('='));
    let heard = match name {
        // 0 stands for a signal that the driver has not measured.
        "RX-PROBE-REQUEST" => Notification::Probe { signal_dbm: value("signal")?.parse().ok().filter(|dbm| *dbm < 0)? },
        "AP-STA-CONNECTED" => Notification::Connected,
        "BSS-TM-RESP" if value("status_code")? != "0" => Notification::RefusalToMove,
        _ => return None,
    };
    Some((parse_mac(station.strip_prefix("sa=").unwrap_or(station))?, heard))
}

pub(super) fn parse_mac(text: &str) -> Option<Mac> {
    let is_byte = |part: &str| part.len() == 2 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
    let bytes = text.split(':').map(|part| u8::from_str_radix(part, 16).ok().filter(|_| is_byte(part)));
    Some(Mac(bytes.collect::<Option<Vec<u8>>>()?.try_into().ok()?))
}
