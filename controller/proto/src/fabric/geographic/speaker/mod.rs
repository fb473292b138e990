//! This node's end of the protocol that neighbours run with each other: coordinates, the two distance vectors, probes
//! and the DHT. It knows nothing of clients or of the dataplane's tables, and reports what it learns as events.

mod peers;
mod probes;
mod replication;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use baton_schema::NodeId;
use peers::Peer;

use super::{
    dht::{Dht, DhtRecord, Slot},
    gateways::{Gateways, SequenceRequest},
    message::{FoundRoute, PeerMessage, ReplySerial, ScopedFlood},
    neighbourhood::{Neighbourhood, Route},
    placement::Placement,
    plane::{BoundingBox, Coordinates, Edges},
    probe::ProbeForwarder,
};
use crate::{
    Instant, Point,
    api::time::{millis, seconds},
    context::Context,
    wire::NodeRecord,
};

/// The least time between two rounds of routing updates to the neighbours, so that changes go out in batches.
const UPDATE_INTERVAL: Duration = millis(20);

/// The DHT is not used until the bounding box has kept its size for this long, since every key moves with it.
const BOUNDS_SETTLING_TIME: Duration = millis(1500);

/// The time between sweeps for all that expires.
const SWEEP_INTERVAL: Duration = seconds(10);

#[derive(Debug)]
pub(super) enum SpeakerEvent {
    /// A node has entered or left the neighbourhood, or its next hop has changed.
    NeighbourhoodRoute(NodeId),
    /// The route to a gateway has changed, or its record.
    GatewayRoute {
        node: NodeId,
        was_unreachable: bool,
    },
    /// A probe's reply has come from the neighbour `via`.
    RouteFound {
        route: FoundRoute,
        via: NodeId,
    },
    /// A probe has come from a node that wants a route to this one.
    ProbedBy {
        origin: NodeId,
        at: Point,
    },
    /// The neighbour `via` has searched for a node in vain.
    Unreachable {
        node: NodeId,
        via: NodeId,
    },
    /// The DHT has answered a lookup, or has reported the rivals of a record that this node published.
    DhtRecords {
        slot: Slot,
        records: Vec<DhtRecord>,
        is_last: bool,
    },
    ScopedFlood(ScopedFlood),
    /// A neighbour is new or has restarted, and so has missed every scoped flood.
    NeighbourReset(NodeId),
    /// This node has published a new position.
    Moved,
}

pub(super) struct Speaker {
    placement: Placement,
    neighbourhood: Neighbourhood,
    gateways: Gateways,
    forwarder: ProbeForwarder,
    pub dht: Dht,
    /// The serial number of this node's last reply to a route probe.
    last_reply: ReplySerial,
    events: VecDeque<SpeakerEvent>,
    /// This node's record without its links.
    own: Option<NodeRecord>,
    bounds: BoundingBox,
    /// When the bounding box last changed its size.
    resized: Instant,
    /// Counts the changes of this node's coordinates and of its bounding box.
    generation: u64,
    peers: BTreeMap<NodeId, Peer>,
    /// No routes are selected and no updates are sent before this.
    next_update: Instant,
    next_rebalance: Instant,
    next_sweep: Instant,
}

impl Speaker {
    pub fn new(cx: &mut Context) -> Self {
        let mut neighbourhood = Neighbourhood::default();
        neighbourhood.set_own(cx.me, &cx.config.name, None);
        Self {
            placement: Placement::new(cx.now),
            neighbourhood,
            gateways: Gateways::default(),
            forwarder: ProbeForwarder::default(),
            dht: Dht::default(),
            last_reply: ReplySerial { run: cx.rng.u32(..), count: 0 },
            events: VecDeque::new(),
            own: None,
            bounds: BoundingBox::default(),
            resized: cx.now,
            generation: 0,
            peers: BTreeMap::new(),
            next_update: cx.now,
            next_rebalance: Instant::NEVER,
            next_sweep: cx.now + SWEEP_INTERVAL,
        }
    }

    pub fn neighbourhood(&self) -> &Neighbourhood {
        &self.neighbourhood
    }

    pub fn gateways(&self) -> &Gateways {
        &self.gateways
    }

    /// The position that other nodes know this one by.
    pub fn position(&self) -> Option<Point> {
        self.placement.published.map(|position| position.at)
    }

    /// From when the DHT can be read and written.
    pub fn dht_ready_at(&self) -> Instant {
        self.position().map_or(Instant::NEVER, |_| self.resized + BOUNDS_SETTLING_TIME)
    }

    pub fn entries(&self) -> usize {
        self.neighbourhood.entries() + self.gateways.entries() + self.forwarder.entries() + self.dht.entries()
    }

    pub fn pop_event(&mut self) -> Option<SpeakerEvent> {
        self.events.pop_front()
    }

    pub fn on_timer(&mut self, cx: &mut Context, own: &NodeRecord) {
        if self.placement.deadline() <= cx.now {
            self.step_placement(cx);
        }
        if self.next_sweep <= cx.now {
            self.sweep(cx);
        }
        if self.next_update <= cx.now && self.needs_update(cx.now) {
            self.next_update = cx.now + UPDATE_INTERVAL;
            self.update_routes(cx, own);
            self.send_updates(cx);
        }
        for SequenceRequest { neighbour, gateway, sequence } in self.gateways.take_requests() {
            self.send(cx, neighbour, &PeerMessage::SequenceRequest(gateway, sequence));
        }
        if self.next_rebalance <= cx.now {
            self.rebalance(cx);
        }
        while self.dht_ready_at() <= cx.now
            && let Some((key, record)) = self.dht.pop_due(cx.now)
        {
            for slot in key.slots() {
                self.put(cx, slot, record.clone());
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        let update = if self.needs_update(Instant::default()) {
            self.next_update
        } else {
            self.gateways.deadline().max(self.next_update)
        };
        let refresh = self.dht.deadline().max(self.dht_ready_at());
        let own = [self.placement.deadline(), update, self.next_rebalance, self.next_sweep];
        self.peers.values().map(Peer::deadline).chain(own).fold(refresh, Instant::min)
    }

    fn on_message(&mut self, cx: &mut Context, from: NodeId, message: PeerMessage) {
        match message {
            PeerMessage::Resync => self.on_resync(cx, from),
            PeerMessage::Adverts(adverts) => self.on_adverts(cx, from, adverts),
            PeerMessage::Coordinates { coordinates, bounds } => self.on_coordinates(cx, from, coordinates, bounds),
            PeerMessage::Probe(probe, kind) => self.on_probe(cx, Some(from), probe, kind),
            PeerMessage::Backtrack(probe, kind) => self.on_backtrack(cx, probe, kind),
            PeerMessage::ProbeReply(return_path, result) => self.on_reply(cx, Some(from), return_path, result),
            PeerMessage::DhtTransfer { to, hop_limit, replica } => self.on_transfer(cx, to, hop_limit, replica),
            PeerMessage::ScopedFlood(flood) => self.events.push_back(SpeakerEvent::ScopedFlood(flood)),
            PeerMessage::GatewayRoute(node, route) => self.gateways.on_advert(cx, from, node, route),
            PeerMessage::SequenceRequest(node, sequence) => {
                self.gateways.on_sequence_request(cx.now, cx.me, node, sequence);
            }
            PeerMessage::Unreachable(node) => self.events.push_back(SpeakerEvent::Unreachable { node, via: from }),
        }
    }

    fn on_coordinates(&mut self, cx: &mut Context, from: NodeId, theirs: Coordinates, edges: Edges) {
        self.placement.set_neighbour(cx.now, from, theirs, self.neighbourhood.is_behind_tunnel(from));
        // A better frame comes with its own bounding box, so the node joins the frame before it merges the box.
        if self.placement.frame().is_none_or(|frame| theirs.frame < frame) {
            self.step_placement(cx);
        }
        if self.placement.frame() == Some(theirs.frame) {
            self.change_bounds(cx.now, |bounds| bounds.merge(cx.now, edges));
        }
    }

    fn step_placement(&mut self, cx: &mut Context) {
        let (old_frame, old_position) = (self.placement.frame(), self.placement.published);
        self.generation += u64::from(self.placement.step(cx, &self.neighbourhood));
        if self.placement.frame() != old_frame {
            self.change_bounds(cx.now, |bounds| {
                *bounds = BoundingBox::default();
                true
            });
        }
        if let Some(position) = self.placement.published.filter(|new| Some(*new) != old_position) {
            self.neighbourhood.set_own(cx.me, &cx.config.name, Some(position));
            self.events.push_back(SpeakerEvent::Moved);
            self.schedule_rebalance(cx.now);
        }
        self.include_own_position(cx);
    }

    fn include_own_position(&mut self, cx: &Context) {
        if let Some(at) = self.placement.at_rest() {
            self.change_bounds(cx.now, |bounds| bounds.include(cx.now, at, bounds_step(cx)));
        }
    }

    /// `change` returns whether the neighbours must be told.
    fn change_bounds(&mut self, now: Instant, change: impl FnOnce(&mut BoundingBox) -> bool) {
        let old_extent = self.bounds.extent();
        self.generation += u64::from(change(&mut self.bounds));
        if self.bounds.extent() != old_extent {
            self.resized = now;
            self.dht.republish_all(now);
        }
    }

    fn update_routes(&mut self, cx: &Context, own: &NodeRecord) {
        for (node, was_unreachable) in self.gateways.update(cx.now, cx.me, own) {
            self.events.push_back(SpeakerEvent::GatewayRoute { node, was_unreachable });
        }
        for (node, old) in self.neighbourhood.update(cx.me, cx.config.geography.neighbourhood) {
            let new = self.neighbourhood.get(node);
            if old.map(|route| route.via) != new.map(|route| route.via) {
                self.events.push_back(SpeakerEvent::NeighbourhoodRoute(node));
            }
            let position = |route: Option<Route>| route?.position;
            if position(old) != position(new) {
                self.schedule_rebalance(cx.now);
                self.placement.schedule_step(cx.now);
            }
        }
    }

    fn sweep(&mut self, cx: &Context) {
        self.next_sweep = cx.now + SWEEP_INTERVAL;
        self.forwarder.expire(cx.now);
        self.include_own_position(cx);
        // Records that were hashed onto a box of another size are dropped once their authors have had time to
        // republish.
        let checks_points = (SWEEP_INTERVAL..=3 * SWEEP_INTERVAL).contains(&(cx.now - self.resized));
        let bounds = self.bounds;
        self.dht.retain(cx.now, |slot, at| !checks_points || at == bounds.point(slot.hash(), bounds_step(cx)));
        self.withdraw_stale_adverts(cx);
    }
}

/// The edges of the bounding box lie on multiples of two radio ranges.
fn bounds_step(cx: &Context) -> i32 {
    2 * i32::from(cx.config.geography.range_m)
}
