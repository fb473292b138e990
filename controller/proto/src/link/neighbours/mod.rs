//! All links of a node: which there are, when they are polled, and what is sent over them.

mod handshake;
mod receive;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use baton_schema::{
    Family, Ip, LinkKey, Mac, NodeId, PerFamily, limits,
    overlay::{self, OVERHEAD},
};
use handshake::Handshakes;
pub(crate) use receive::Received;

use super::{Database, discovery::Discovery, liveness::BUSY_POLL, neighbour::Link, transmitter::Transmitter};
use crate::{
    Action, Endpoint, Instant, LinkEntry, Medium, NeighbourView, Notice, PortId, Uplink,
    api::time::millis,
    context::{Context, TableWriter},
    wire::{Adjacency, Hello, Key, Message, NodeRecord, RouteMessage},
};

/// Between polls while every link is idle. The first packet over a dead link waits this long at most to be noticed.
const IDLE_POLL: Duration = millis(200);

/// Neighbours that one hello reports on, so that it fits a packet.
const MAX_HEARD: usize = 160;

pub(crate) struct Neighbours {
    table: TableWriter<LinkKey, LinkEntry>,
    links: BTreeMap<LinkKey, Link>,
    handshakes: Handshakes,
    discovery: Discovery,
    transmitter: Transmitter,
    uplinks: PerFamily<Option<Uplink>>,
    /// The other gateways, and where they say they are.
    gateways: Vec<(NodeId, PerFamily<Option<SocketAddr>>)>,
    polled: Instant,
    /// A link has come, gone, or changed its cost or size.
    changed: bool,
    /// The places to greet need working out again.
    moved: bool,
}

/// The near end of a link.
#[derive(Clone, Copy)]
struct Attachment {
    port: PortId,
    mtu: u16,
    medium: Option<Medium>,
}

impl Neighbours {
    pub fn new(cx: &mut Context, table: TableWriter<LinkKey, LinkEntry>, secret: [u8; 32]) -> Self {
        Self {
            table,
            links: BTreeMap::new(),
            handshakes: Handshakes::new(secret),
            discovery: Discovery::default(),
            transmitter: Transmitter::new(u64::from_le_bytes(cx.unguessable())),
            uplinks: PerFamily::default(),
            gateways: Vec::new(),
            polled: cx.now,
            changed: true,
            moved: true,
        }
    }

    /// Drops every link, and starts again under the secret of a new identity.
    pub fn reset(&mut self, cx: &mut Context, secret: [u8; 32]) {
        self.table.get(cx).retain(|_, _| false);
        self.links.clear();
        self.handshakes = Handshakes::new(secret);
        self.discovery = Discovery::default();
        self.transmitter = Transmitter::new(u64::from_le_bytes(cx.unguessable()));
        self.uplinks = PerFamily::default();
        self.gateways.clear();
        (self.polled, self.changed, self.moved) = (cx.now, true, true);
    }

    pub fn instance(&self) -> u64 {
        self.transmitter.instance
    }

    pub fn set_uplinks(&mut self, cx: &mut Context, uplinks: PerFamily<Option<Uplink>>) {
        if std::mem::replace(&mut self.uplinks, uplinks) != uplinks {
            self.discovery.hurry_wires(cx.now);
            self.review_interfaces(cx);
        }
    }

    pub fn set_gateways(&mut self, gateways: Vec<(NodeId, PerFamily<Option<SocketAddr>>)>) {
        self.moved |= gateways != self.gateways;
        self.gateways = gateways;
    }

    /// Call when a port, the uplink or the settings have changed.
    pub fn review_interfaces(&mut self, cx: &mut Context) {
        (self.moved, self.changed) = (true, true);
        for key in self.links.keys().copied().collect::<Vec<_>>() {
            match self.attachment(cx, self.links[&key].endpoint).filter(|near| near.port.0 == key.ifindex) {
                Some(near) => self.update(cx, key, |link, _| (link.own_mtu, link.medium) = (near.mtu, near.medium)),
                None => self.remove(cx, key, "its interface is down"),
            }
        }
    }

    pub fn on_activity(&mut self, cx: &mut Context, key: LinkKey, sent: Option<Instant>, heard: Option<Instant>) {
        self.update(cx, key, |link, cx| link.poll(cx, sent, heard));
        if self.links.get(&key).is_some_and(Link::is_forgotten) {
            self.remove(cx, key, "its controller is silent");
        }
    }

    pub fn on_echo(&mut self, cx: &mut Context, key: LinkKey, token: u64) {
        self.update(cx, key, |link, cx| link.echoed(cx.now, token));
    }

    pub fn on_bit_rate(&mut self, neighbour: Endpoint, kbps: u32) {
        self.links
            .values_mut()
            .filter(|link| link.endpoint == neighbour)
            .for_each(|link| link.quality.note_bit_rate(kbps));
    }

    /// Tests the links to a node that another has lost. Otherwise traffic would find each dead link in turn.
    pub fn verify_links_to(&mut self, now: Instant, peer: NodeId) {
        self.links.values_mut().filter(|link| link.peer == peer).for_each(|link| link.liveness.doubt(now));
    }

    pub fn flood(&mut self, key: Key) {
        self.links.values_mut().filter(|link| link.is_talking()).for_each(|link| link.flooding.enqueue(key));
    }

    /// Sends a message that somebody waits for, so that the link counts as in use.
    pub fn send(&mut self, now: Instant, link: LinkKey, message: &Message<'_>) {
        self.links.get_mut(&link).into_iter().for_each(|link| link.liveness.doubt(now));
        self.send_background(link, message);
    }

    /// Sends a message that nobody waits for.
    pub fn send_background(&mut self, link: LinkKey, message: &Message<'_>) {
        if let Some(link) = self.links.get(&link) {
            self.transmitter.send(link.endpoint, link.peer, message);
        }
    }

    /// Sends to each neighbour by unicast, which radios retry, and only over links that work both ways. Where two
    /// neighbours have the id of the exception, both get it, so that the twins hear of each other.
    pub fn broadcast(&mut self, except: Option<NodeId>, message: RouteMessage) {
        let links = || self.links.values().filter(|link| link.cost.is_some());
        let mut runs = links().filter(|link| Some(link.peer) == except).map(|link| link.session.instance);
        let are_twins = runs.next().is_some_and(|first| runs.any(|other| other != first));
        let message = Message::Route(message);
        for link in links().filter(|link| Some(link.peer) != except || are_twins) {
            self.transmitter.send(link.endpoint, link.peer, &message);
        }
    }

    pub fn say_goodbye(&mut self, cx: &mut Context) {
        self.links.values().for_each(|link| self.transmitter.send(link.endpoint, link.peer, &Message::Goodbye));
        self.transmitter.flush(cx);
    }

    /// Sends all that is due or queued.
    pub fn transmit(&mut self, cx: &mut Context, database: &Database) {
        if std::mem::take(&mut self.moved) {
            self.discovery.set_places(cx.now, &self.places(cx));
        }
        while let Some((place, sequence, interval)) = self.discovery.pop_due(cx) {
            let Some(near) = self.attachment(cx, place) else { continue };
            let here =
                |link: &&Link| link.key.ifindex == near.port.0 && (link.medium.is_some() || link.endpoint == place);
            let heard = self.links.values().filter(here).map(|link| (link.peer, link.quality.inbound()));
            let interval_ms = interval.as_millis() as u16;
            let hello = Hello { sequence, interval_ms, mtu: near.mtu, heard: heard.take(MAX_HEARD).collect() };
            self.transmitter.send(place, NodeId::NONE, &Message::Hello(hello));
        }
        self.handshakes.retry(cx.now, &mut self.transmitter);
        if self.next_poll(cx.now) <= cx.now {
            self.polled = cx.now;
            self.links.keys().for_each(|key| cx.act(Action::ReadLink(*key)));
        }
        for link in self.links.values_mut().filter(|link| link.is_talking()) {
            while let Some(message) = link.flooding.poll(cx.now, database, link.liveness.round_trip()) {
                self.transmitter.send(link.endpoint, link.peer, &message);
            }
        }
        self.transmitter.flush(cx);
    }

    pub fn deadline(&self, now: Instant) -> Instant {
        let floods = self.links.values().filter(|link| link.is_talking()).map(|link| link.flooding.deadline());
        floods.fold(self.discovery.deadline().min(self.handshakes.deadline()).min(self.next_poll(now)), Instant::min)
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// The best link to each neighbour, in the order of their ids. Of too many, the cheapest.
    pub fn adjacencies(&self) -> Vec<(Adjacency, LinkKey)> {
        let usable = |link: &Link| Some((Adjacency { peer: link.peer, cost: link.cost? }, link.key));
        let mut all: Vec<_> = self.links.values().filter_map(usable).collect();
        all.sort_by_key(|(adjacency, _)| (adjacency.peer, adjacency.cost));
        all.dedup_by_key(|(adjacency, _)| adjacency.peer);
        all.sort_by_key(|(adjacency, _)| adjacency.cost);
        all.truncate(NodeRecord::MAX_LINKS);
        all.sort_by_key(|(adjacency, _)| adjacency.peer);
        all
    }

    /// The largest client packet that every backbone, link and uplink of this node takes.
    pub fn client_mtu(&self, cx: &Context) -> u16 {
        let ports = cx.ports.values().filter(|port| port.backbone.is_some()).map(|port| (port.mtu, OVERHEAD));
        let links = self.links.values().filter(|link| link.cost.is_some());
        let links = links.map(|link| (link.entry().mtu, overlay::overhead(link.endpoint.outer_family())));
        let inner = ports.chain(links).map(|(mtu, overhead)| mtu.saturating_sub(overhead as u16));
        inner.chain(self.uplinks.0.iter().flatten().map(|uplink| uplink.mtu)).min().unwrap_or(u16::MAX)
    }

    /// Whether there is a working link to `peer`, over which it lacks nothing.
    pub fn is_synchronized_with(&self, peer: NodeId) -> bool {
        self.links.values().any(|link| link.peer == peer && link.is_talking() && link.flooding.is_idle())
    }

    pub fn name_of(&self, peer: NodeId) -> Option<String> {
        self.links.values().find(|link| link.peer == peer).map(|link| link.session.name.to_string())
    }

    pub fn views(&self) -> Vec<NeighbourView> {
        let view = |link: &Link| NeighbourView {
            id: link.peer,
            link: link.key,
            name: link.session.name.to_string(),
            medium: link.medium,
            delivery: (f32::from(link.quality.inbound()) / 255.0, f32::from(link.quality.outbound) / 255.0),
            bit_rate_kbps: link.quality.bit_rate_kbps.map(|kbps| kbps as u32),
            endpoint: link.endpoint,
            etx: link.quality.etx(),
            round_trip: link.liveness.round_trip(),
            mtu: link.entry().mtu,
        };
        self.links.values().filter(|link| link.cost.is_some()).map(view).collect()
    }

    /// Changes a link, and draws the consequences.
    fn update(&mut self, cx: &mut Context, key: LinkKey, change: impl FnOnce(&mut Link, &mut Context)) {
        let Some(link) = self.links.get_mut(&key) else { return };
        change(link, cx);
        let (old_cost, was_talking) = (link.cost, link.is_talking());
        link.cost = link.wanted_cost(cx.config.routing);
        if link.is_talking() && !was_talking {
            link.flooding.restart(cx.now);
        }
        if old_cost.is_some() != link.cost.is_some() {
            self.moved = true;
            let peer = link.session.name.to_string();
            cx.notify(match link.cost {
                Some(_) => Notice::LinkUp { peer },
                None => Notice::LinkDown { peer, why: "it answers no echo" },
            });
        }
        let entry_changed = self.table.get(cx).set(key, Some(link.entry()));
        self.moved |= entry_changed;
        self.changed |= entry_changed || old_cost != link.cost;
    }

    fn remove(&mut self, cx: &mut Context, key: LinkKey, why: &'static str) {
        let Some(link) = self.links.remove(&key) else { return };
        if link.cost.is_some() {
            cx.notify(Notice::LinkDown { peer: link.session.name.to_string(), why });
        }
        self.table.get(cx).set(key, None);
        (self.moved, self.changed) = (true, true);
    }

    fn next_poll(&self, now: Instant) -> Instant {
        match self.links.values().any(|link| link.liveness.is_busy(now)) {
            true => self.polled + BUSY_POLL,
            false if self.links.is_empty() => Instant::NEVER,
            false => self.polled + IDLE_POLL,
        }
    }

    fn attachment(&self, cx: &Context, endpoint: Endpoint) -> Option<Attachment> {
        match endpoint {
            Endpoint::Backbone(id, _) => {
                let port = cx.ports.get(&id)?;
                Some(Attachment { port: id, mtu: port.mtu, medium: Some(port.backbone?) })
            }
            Endpoint::Wire(_) => self.uplinks[endpoint.outer_family()].map(|uplink| Attachment {
                port: uplink.port,
                mtu: uplink.mtu,
                medium: None,
            }),
        }
    }

    fn places(&self, cx: &Context) -> Vec<Endpoint> {
        let backbones = cx.ports.iter().filter(|(_, port)| port.backbone.is_some());
        let mut places: Vec<_> = backbones.map(|(id, _)| Endpoint::Backbone(*id, Mac::BROADCAST)).collect();
        let wires = || self.links.values().filter(|link| link.medium.is_none());
        // A gateway behind a NAT names an address that leads nowhere; its link shows the real one.
        let is_linked = |node: NodeId| wires().any(|link| link.peer == node && link.cost.is_some());
        let unlinked = self.gateways.iter().filter(|(node, _)| !is_linked(*node));
        let gateways = unlinked.filter_map(|(_, addresses)| self.choose_wire(*addresses));
        let wanted = cx.config.peers.iter().copied().chain(gateways).filter(|peer| {
            let address = Ip::from(peer.ip());
            self.uplinks[address.family()].is_some_and(|uplink| uplink.address != address)
        });
        places.extend(wires().map(|link| link.endpoint).chain(wanted.map(Endpoint::Wire)));
        places.truncate(limits::LINKS as usize);
        places
    }

    /// IPv4 has the smaller header, but IPv6 gets past a NAT. Both ends choose alike, since a link has one family.
    fn choose_wire(&self, theirs: PerFamily<Option<SocketAddr>>) -> Option<SocketAddr> {
        let [ipv4, ipv6] = Family::ALL.map(|family| self.uplinks[family].zip(theirs[family]));
        let is_direct =
            |(ours, theirs): &(Uplink, SocketAddr)| ![ours.address.into(), theirs.ip()].into_iter().any(is_behind_nat);
        ipv4.filter(is_direct).or(ipv6).or(ipv4).map(|(_, address)| address)
    }
}

/// Private addresses, and the providers' shared ones (RFC 6598).
fn is_behind_nat(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(address) if address.is_private() || matches!(address.octets(), [100, 64..128, ..]))
}
