//! Follows the uplink: tells the protocols and the maps what the host says of it, and keeps its socket.

use std::{
    collections::BTreeMap,
    io,
    net::{SocketAddr, SocketAddrV4},
    time::Duration,
};

use baton_proto::{Endpoint, Event, Instant, PortId, UplinkFault};
use baton_schema::{Ip, overlay::UDP_PORT};
use tokio::net::UdpSocket;
use tracing::warn;

use super::Daemon;
use crate::{
    dataplane::load::MAX_NEIGHBOURS,
    host::{sockets, system::now, watcher::Interest},
};

/// How long after its last new flow a neighbour's ARP entry is kept verified.
const USED_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Uplink {
    /// What the protocols were last told.
    told: Option<Result<baton_proto::Uplink, UplinkFault>>,
    /// The interface and address that the socket is for.
    bound: Option<(u32, Ip)>,
    socket: Option<UdpSocket>,
    /// Machines on the uplink's own network, and until when they count as used.
    used: BTreeMap<Ip, Instant>,
}

impl Uplink {
    pub async fn ready(&self) {
        match &self.socket {
            Some(socket) => drop(socket.readable().await),
            None => std::future::pending().await,
        }
    }

    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(SocketAddrV4, &'a [u8])> {
        match self.socket.as_ref()?.try_recv_from(buffer) {
            Ok((length, SocketAddr::V4(from))) => Some((from, &buffer[..length])),
            _ => None,
        }
    }

    pub fn send(&self, to: SocketAddrV4, bytes: &[u8]) -> io::Result<()> {
        // The runtime would refuse until it has seen that a new socket is writable.
        let socket = socket2::SockRef::from(self.socket.as_ref().ok_or(io::ErrorKind::NetworkDown)?);
        socket.send_to(bytes, &to.into()).map(drop)
    }
}

impl Daemon<'_> {
    pub(super) fn follow_uplink(&mut self) {
        // A new address ends every flow of the old one, the latest claims included.
        self.read_journal(now());
        self.publish_interest();
        // A snapshot may be older than the settings.
        let way = self.host.uplink.as_ref().map_err(|fault| *fault).and_then(|way| {
            let is_ours = self.config.uplink_interface() == Some(&way.interface.name);
            if is_ours && self.ports.has(PortId(way.interface.index)) { Ok(way) } else { Err(UplinkFault::NoCarrier) }
        });
        let used = self.uplink.used.keys().copied().collect();
        self.writer.set_uplink(way.ok(), &used, &self.config, self.node.tables());

        let bound = way.ok().map(|way| (way.interface.index, way.address));
        if std::mem::replace(&mut self.uplink.bound, bound) != bound {
            self.uplink.socket = None;
            match way.map(sockets::open_wire) {
                Ok(Ok(socket)) => self.uplink.socket = Some(socket),
                Ok(Err(error)) => warn!("no wired links: cannot use UDP port {UDP_PORT} on the uplink: {error}"),
                Err(_) => {}
            }
        }
        let health = way.and_then(|way| way.health());
        if self.config.is_gateway() && self.uplink.told.replace(health) != Some(health) {
            self.node.handle(now(), Event::Uplink(health));
        }
    }

    /// The programs send to this address.
    pub(super) fn note_use(&mut self, address: Ip) {
        let is_on_link = self.host.uplink.as_ref().is_ok_and(|way| way.on_link.contains(address));
        let used = &mut self.uplink.used;
        let has_room = used.len() < MAX_NEIGHBOURS as usize || used.contains_key(&address);
        if is_on_link && has_room && used.insert(address, now() + USED_FOR).is_none() {
            self.publish_interest();
        }
    }

    pub(super) fn forget_unused_neighbours(&mut self, now: Instant) {
        let links = self.node.tables().links.iter();
        let peers =
            links.filter_map(|(_, link)| if let Endpoint::Wire(peer) = link.endpoint { Some(peer) } else { None });
        peers.collect::<Vec<_>>().into_iter().for_each(|peer| self.note_use((*peer.ip()).into()));
        if self.uplink.used.extract_if(.., |_, until| *until <= now).count() > 0 {
            self.follow_uplink();
        }
    }

    fn publish_interest(&self) {
        let uplink = self.config.uplink_interface().map(Into::into);
        let interest = Interest { uplink, neighbours: self.uplink.used.keys().copied().collect() };
        if *self.watcher.interest.borrow() != interest {
            self.watcher.interest.send_replace(interest);
        }
    }
}
