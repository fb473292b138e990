//! Follows the uplink in each family: tells the protocols and the maps what the host says of it, and keeps its sockets.

use std::{collections::BTreeMap, io, net::SocketAddr, task::Poll, time::Duration};

use baton_proto::{Endpoint, Event, Instant, PortId, UplinkFault};
use baton_schema::{Family, Ip, PerFamily, overlay::UDP_PORT};
use tokio::net::UdpSocket;
use tracing::warn;

use super::Daemon;
use crate::{
    kernel::load::MAX_NEIGHBOURS,
    os::host::{sockets, system::now, watcher::Interest},
};

/// How long after its last new flow a neighbour's MAC is kept verified.
const USED_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Uplink {
    sides: PerFamily<Side>,
    /// Machines on the uplink's own network, and until when they count as used.
    used: BTreeMap<Ip, Instant>,
}

#[derive(Default)]
struct Side {
    /// What the protocols were last told.
    told: Option<Result<baton_proto::Uplink, UplinkFault>>,
    /// The interface and address that the socket is for.
    bound: Option<(u32, Ip)>,
    socket: Option<UdpSocket>,
}

impl Uplink {
    pub async fn ready(&self) {
        std::future::poll_fn(|task| {
            let mut sockets = self.sides.0.iter().flat_map(|side| &side.socket);
            if sockets.any(|socket| socket.poll_recv_ready(task).is_ready()) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await
    }

    pub fn receive<'a>(&self, family: Family, buffer: &'a mut [u8]) -> Option<(SocketAddr, &'a [u8])> {
        let (length, from) = self.sides[family].socket.as_ref()?.try_recv_from(buffer).ok()?;
        // A flow label or a scope is no part of a peer's name.
        Some((SocketAddr::new(from.ip(), from.port()), &buffer[..length]))
    }

    pub fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self.sides[Ip::from(to.ip()).family()].socket.as_ref().ok_or(io::ErrorKind::NetworkDown)?;
        // The runtime would refuse until it has seen that a new socket is writable.
        socket2::SockRef::from(socket).send_to(bytes, &to.into()).map(drop)
    }
}

impl Daemon<'_> {
    pub(super) fn follow_uplink(&mut self) {
        // A new address ends every flow of the old one, the latest claims included.
        self.read_journal(now());
        self.publish_interest();
        Family::ALL.into_iter().for_each(|family| self.follow_side(family));
    }

    fn follow_side(&mut self, family: Family) {
        let route = match &self.host.uplink[family] {
            _ if family == Family::V6 && !self.config.uplink.ipv6 => Err(UplinkFault::NoExit),
            Err(fault) => Err(*fault),
            // A snapshot may be older than the settings.
            Ok(route) if self.config.uplink_interface() != Some(&route.interface.name) => Err(UplinkFault::NoCarrier),
            Ok(route) if !self.ports.has(PortId(route.interface.index)) => Err(UplinkFault::NoCarrier),
            Ok(route) => Ok(route),
        };
        let used = self.uplink.used.keys().copied().collect();
        self.writer.set_uplink(family, route.ok(), &used, &self.config, self.node.tables());

        let side = &mut self.uplink.sides[family];
        let bound = route.ok().map(|route| (route.interface.index, route.address));
        if std::mem::replace(&mut side.bound, bound) != bound {
            side.socket = None;
            match route.map(sockets::open_tunnel_socket) {
                Ok(Ok(socket)) => side.socket = Some(socket),
                Ok(Err(error)) => warn!("no wired links over {family}: cannot use UDP port {UDP_PORT}: {error}"),
                Err(_) => {}
            }
        }
        let health = route.and_then(|route| route.health(self.config.is_exit(family, &self.keys)));
        if self.config.is_gateway() && side.told.replace(health) != Some(health) {
            self.node.handle(now(), Event::Uplink(family, health));
        }
    }

    /// The programs send to this address.
    pub(super) fn note_use(&mut self, address: Ip) {
        let is_on_link = self.host.uplink[address.family()].as_ref().is_ok_and(|route| route.on_link.contains(address));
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
        peers.collect::<Vec<_>>().into_iter().for_each(|peer| self.note_use(peer.ip().into()));
        if self.uplink.used.extract_if(.., |_, until| *until <= now).count() > 0 {
            self.follow_uplink();
        }
    }

    pub(super) fn publish_interest(&self) {
        let interest = Interest {
            uplink: self.config.uplink_interface().map(Into::into),
            neighbours: self.uplink.used.keys().copied().collect(),
            memberships: self.memberships(),
        };
        if *self.watcher.interest.borrow() != interest {
            self.watcher.interest.send_replace(interest);
        }
    }
}
