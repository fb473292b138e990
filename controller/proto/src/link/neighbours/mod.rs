//! All links of a node: which there are, and what the dataplane's table of links should hold.

mod receive;
mod send;
mod views;

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use baton_schema::{LinkKey, NodeId, PerFamily};
pub(crate) use receive::Received;

use super::{
    discovery::Discovery, handshake::Handshakes, liveness::BUSY_POLL, state::Link, transmitter::Transmitter,
    tunnels::Tunnels,
};
use crate::{
    Endpoint, Instant, LinkEntry, Medium, Notice, PortId, Uplink,
    api::time::millis,
    context::{Context, TableWriter},
};

/// Between polls while every link is idle. The first packet over a dead link waits this long at most to be noticed.
const IDLE_POLL: Duration = millis(200);

pub(crate) struct Neighbours {
    table: TableWriter<LinkKey, LinkEntry>,
    /// At most `limits::LINKS`.
    links: BTreeMap<LinkKey, Link>,
    handshakes: Handshakes,
    discovery: Discovery,
    tunnels: Tunnels,
    transmitter: Transmitter,
    polled: Instant,
    /// A link has come, gone, or changed its cost or MTU.
    changed: bool,
    /// The destinations of hellos must be worked out again.
    destinations_stale: bool,
}

/// This node's end of a link.
#[derive(Clone, Copy)]
struct Interface {
    port: PortId,
    mtu: u16,
    /// `None` for the uplink.
    medium: Option<Medium>,
}

impl Neighbours {
    pub fn new(cx: &mut Context, table: TableWriter<LinkKey, LinkEntry>, secret: [u8; 32]) -> Self {
        Self {
            table,
            links: BTreeMap::new(),
            handshakes: Handshakes::new(secret),
            discovery: Discovery::default(),
            tunnels: Tunnels::default(),
            transmitter: Transmitter::new(u64::from_le_bytes(cx.unguessable())),
            polled: cx.now,
            changed: true,
            destinations_stale: true,
        }
    }

    /// Drops every link, and starts again under the secret of a new identity.
    pub fn reset(&mut self, cx: &mut Context, secret: [u8; 32]) {
        self.table.get(cx).retain(|_, _| false);
        self.links.clear();
        self.handshakes = Handshakes::new(secret);
        self.discovery = Discovery::default();
        self.tunnels = Tunnels::default();
        self.transmitter = Transmitter::new(u64::from_le_bytes(cx.unguessable()));
        (self.polled, self.changed, self.destinations_stale) = (cx.now, true, true);
    }

    /// The random number that tells this run of the node from its others.
    pub fn instance(&self) -> u64 {
        self.transmitter.instance
    }

    pub fn set_uplinks(&mut self, cx: &mut Context, uplinks: PerFamily<Option<Uplink>>) {
        if std::mem::replace(&mut self.tunnels.uplinks, uplinks) != uplinks {
            self.discovery.restart_tunnels(cx.now);
            self.review_interfaces(cx);
        }
    }

    /// Takes the other gateways, and the tunnel endpoints that they advertise.
    pub fn set_gateways(&mut self, gateways: Vec<(NodeId, PerFamily<Option<SocketAddr>>)>) {
        self.destinations_stale |= gateways != self.tunnels.gateways;
        self.tunnels.gateways = gateways;
    }

    /// Call when a port, the uplink or the settings have changed.
    pub fn review_interfaces(&mut self, cx: &mut Context) {
        (self.destinations_stale, self.changed) = (true, true);
        for (key, endpoint) in self.links.values().map(|link| (link.key, link.endpoint)).collect::<Vec<_>>() {
            match self.interface(cx, endpoint).filter(|interface| interface.port.0 == key.ifindex) {
                Some(interface) => self.attach(cx, key, interface),
                None => self.remove(cx, key, "its interface is down"),
            }
        }
    }

    /// Takes the times at which the dataplane last sent and heard a packet on a link.
    pub fn on_activity(&mut self, cx: &mut Context, key: LinkKey, sent: Option<Instant>, heard: Option<Instant>) {
        self.update(cx, key, |link, cx| link.poll(cx, sent, heard));
        if self.links.get(&key).is_some_and(Link::has_expired) {
            self.remove(cx, key, "its controller is silent");
        }
    }

    pub fn on_echo(&mut self, cx: &mut Context, key: LinkKey, token: u64) {
        self.update(cx, key, |link, cx| link.on_echo(cx.now, token));
    }

    pub fn on_bit_rate(&mut self, neighbour: Endpoint, kbps: u32) {
        for link in self.links.values_mut().filter(|link| link.endpoint == neighbour) {
            link.quality.on_bit_rate(kbps);
        }
    }

    /// Tests the links to a node that another has lost. Otherwise traffic would find each dead link in turn.
    pub fn verify_links_to(&mut self, now: Instant, peer: NodeId) {
        for link in self.links.values_mut().filter(|link| link.peer == peer) {
            link.liveness.suspect(now);
        }
    }

    pub fn deadline(&self, now: Instant) -> Instant {
        let floods = self.links.values().filter(|link| link.can_flood()).map(|link| link.flooding.deadline());
        floods.fold(self.discovery.deadline().min(self.handshakes.deadline()).min(self.next_poll(now)), Instant::min)
    }

    /// Whether a link has come, gone, or changed its cost or MTU since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    fn attach(&mut self, cx: &mut Context, key: LinkKey, interface: Interface) {
        self.update(cx, key, |link, _| (link.own_mtu, link.medium) = (interface.mtu, interface.medium));
    }

    /// Changes a link, and brings its cost, its flooding and its entry in the table into line.
    fn update(&mut self, cx: &mut Context, key: LinkKey, change: impl FnOnce(&mut Link, &mut Context)) {
        let Some(link) = self.links.get_mut(&key) else { return };
        change(link, cx);
        let (old_cost, could_flood) = (link.cost, link.can_flood());
        link.cost = link.wanted_cost(cx.config.routing);
        if link.can_flood() && !could_flood {
            link.flooding.restart(cx.now);
        }
        if old_cost.is_some() != link.is_up() {
            self.destinations_stale = true;
            let peer = link.session.name.to_string();
            cx.notify(match link.cost {
                Some(_) => Notice::LinkUp { peer },
                None => Notice::LinkDown { peer, why: "it answers no echo" },
            });
        }
        let entry_changed = self.table.get(cx).set(key, Some(link.entry()));
        self.destinations_stale |= entry_changed;
        self.changed |= entry_changed || old_cost != link.cost;
    }

    fn remove(&mut self, cx: &mut Context, key: LinkKey, why: &'static str) {
        let Some(link) = self.links.remove(&key) else { return };
        if link.is_up() {
            cx.notify(Notice::LinkDown { peer: link.session.name.to_string(), why });
        }
        self.table.get(cx).set(key, None);
        (self.destinations_stale, self.changed) = (true, true);
    }

    fn next_poll(&self, now: Instant) -> Instant {
        match self.links.values().any(|link| link.liveness.is_busy(now)) {
            true => self.polled + BUSY_POLL,
            false if self.links.is_empty() => Instant::NEVER,
            false => self.polled + IDLE_POLL,
        }
    }

    /// The backbone or uplink by which an endpoint is reached, if this node has it.
    fn interface(&self, cx: &Context, endpoint: Endpoint) -> Option<Interface> {
        match endpoint {
            Endpoint::Backbone(id, _) => {
                let port = cx.ports.get(&id)?;
                Some(Interface { port: id, mtu: port.mtu, medium: Some(port.backbone?) })
            }
            Endpoint::Wire(_) => {
                let uplink = self.tunnels.uplinks[endpoint.outer_family()]?;
                Some(Interface { port: uplink.port, mtu: uplink.mtu, medium: None })
            }
        }
    }
}
