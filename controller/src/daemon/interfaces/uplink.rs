//! The uplink in each family: what the maps and the protocols are told of its route, the socket for the tunnels'
//! control messages, and the neighbours on its network that are in use.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    task::Poll,
    time::Duration,
};

use baton_proto::{Event, Instant, PortId, UplinkFault};
use baton_schema::{Family, Ip, PerFamily, overlay::UDP_PORT};
use tokio::net::UdpSocket;
use tracing::warn;

use super::ports::Ports;
use crate::{
    daemon::{protocols::Protocols, settings::Settings},
    kernel::{load::MAX_NEIGHBOURS, writer::Writer},
    os::host::{sockets, system::now, uplink::UplinkRoute, watcher::Snapshot},
};

/// How long after its last new flow a neighbour's MAC is kept verified.
const NEIGHBOUR_LIFETIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Uplink {
    families: PerFamily<FamilyState>,
    /// Machines on the uplink's own network, and until when they count as in use. At most [`MAX_NEIGHBOURS`].
    neighbours: BTreeMap<Ip, Instant>,
}

#[derive(Default)]
struct FamilyState {
    /// What the protocols were last told.
    health: Option<Result<baton_proto::Uplink, UplinkFault>>,
    /// The interface and address that the socket is for.
    bound: Option<(u32, Ip)>,
    socket: Option<UdpSocket>,
}

/// The host's route, if the settings allow it and its interface is attached.
pub fn usable_route<'a>(
    family: Family,
    Settings { config, .. }: &Settings,
    host: &'a Snapshot,
    ports: &Ports,
) -> Result<&'a UplinkRoute, UplinkFault> {
    match &host.uplink[family] {
        _ if family == Family::V6 && !config.uplink.ipv6 => Err(UplinkFault::NoExit),
        Err(fault) => Err(*fault),
        // A snapshot may be older than the settings.
        Ok(route) if config.uplink_interface() != Some(&route.interface.name) => Err(UplinkFault::NoCarrier),
        Ok(route) if !ports.has(PortId(route.interface.index)) => Err(UplinkFault::NoCarrier),
        Ok(route) => Ok(route),
    }
}

impl Uplink {
    pub(super) fn update(
        &mut self,
        family: Family,
        route: Result<&UplinkRoute, UplinkFault>,
        Settings { config, keys, .. }: &Settings,
        writer: &mut Writer,
        protocols: &mut Protocols,
    ) {
        writer.set_uplink(family, route.ok(), &self.neighbours_in_use(), config, protocols.tables());
        let state = &mut self.families[family];
        let bound = route.ok().map(|route| (route.interface.index, route.address));
        if std::mem::replace(&mut state.bound, bound) != bound {
            state.socket = None;
            match route.map(sockets::open_tunnel_socket) {
                Ok(Ok(socket)) => state.socket = Some(socket),
                Ok(Err(error)) => warn!("no tunnels over {family}: cannot use UDP port {UDP_PORT}: {error}"),
                Err(_) => {}
            }
        }
        let health = route.and_then(|route| route.health(config.is_exit(family, keys)));
        if config.is_gateway() && state.health.replace(health) != Some(health) {
            protocols.feed(Event::Uplink(family, health));
        }
    }

    pub(super) async fn readable(&self) {
        std::future::poll_fn(|task| {
            let mut sockets = self.families.0.iter().flat_map(|state| &state.socket);
            if sockets.any(|socket| socket.poll_recv_ready(task).is_ready()) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await
    }

    pub fn receive<'a>(&self, family: Family, buffer: &'a mut [u8]) -> Option<(SocketAddr, &'a [u8])> {
        let (length, from) = self.families[family].socket.as_ref()?.try_recv_from(buffer).ok()?;
        // A flow label or a scope does not identify the peer.
        Some((SocketAddr::new(from.ip(), from.port()), &buffer[..length]))
    }

    pub fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self.families[Ip::from(to.ip()).family()].socket.as_ref().ok_or(io::ErrorKind::NetworkDown)?;
        // The runtime would refuse until it has seen that a new socket is writable.
        socket2::SockRef::from(socket).send_to(bytes, &to.into()).map(drop)
    }

    pub(super) fn neighbours_in_use(&self) -> BTreeSet<Ip> {
        self.neighbours.keys().copied().collect()
    }

    /// Returns whether `address` is a neighbour that was not in use before.
    pub(super) fn use_neighbour(&mut self, address: Ip, host: &Snapshot) -> bool {
        let is_on_link = host.uplink[address.family()].as_ref().is_ok_and(|route| route.on_link.contains(address));
        let has_room = self.neighbours.len() < MAX_NEIGHBOURS as usize || self.neighbours.contains_key(&address);
        is_on_link && has_room && self.neighbours.insert(address, now() + NEIGHBOUR_LIFETIME).is_none()
    }

    /// Returns whether there were any to expire.
    pub(super) fn expire_neighbours(&mut self, now: Instant) -> bool {
        self.neighbours.extract_if(.., |_, until| *until <= now).count() > 0
    }
}
