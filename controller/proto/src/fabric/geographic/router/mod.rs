//! The geographic router. It turns the speaker's events into the dataplane's routes, and lends the DHT and scoped
//! floods to the directory.
//!
//! The dataplane can neither backtrack nor wait. So a packet for a remote node is held while a probe makes the paper's
//! journey in its place, and the probe's reply lays a route that the dataplane then follows.

mod location;
mod lookups;
mod remote;
mod routes;
mod services;
mod topology;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use baton_schema::{NodeId, PerFamily};
use lookups::{DhtLookups, LookupStep};
use remote::RemoteNodes;

use super::{
    dht::DhtRecord,
    message::{ScopedFlood, Segment},
    neighbourhood::Link,
    speaker::{Speaker, SpeakerEvent},
};
use crate::{
    Endpoint, Instant,
    api::time::{millis, seconds},
    context::Context,
    fabric::{
        context::RouterContext, duplicate_id::DuplicateIdDetector, exits::Exits, merge_window::MergeWindow,
        topology::FirstHops,
    },
    wire::{self, Adjacency, Message, NodeRecord, Query, RouteMessage},
};

/// The time between sweeps for what is no longer of use.
const SWEEP_INTERVAL: Duration = seconds(10);

/// After a restart, the time in which the neighbours advertise what they know.
const RESYNC_TIME: Duration = millis(400);

/// While this node is starving for a gateway's route, flow ownership waits until this long after the router's next run.
const STARVATION_WAIT: Duration = millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RouterEvent {
    /// The gateways have changed, or whether some node is reachable.
    RoutesChanged,
    DuplicateId,
    /// Every slot of a lookup has answered or timed out, and the directory has not ended the lookup.
    LookupEnded(Query),
    /// [`Router::pop_delivery`] has something for the directory.
    Deliveries,
}

/// What the router brings to the directory.
#[derive(Debug)]
pub(super) enum Delivery {
    /// A client's record from the DHT.
    Found(DhtRecord),
    /// A client's record from a neighbour. The directory decides whether to pass it on.
    Flooded(ScopedFlood),
    /// A neighbour is new or has restarted, and so has missed every scoped flood.
    NeighbourReset(NodeId),
    /// There is a new route to a gateway or to a node of the neighbourhood. If a gateway was unreachable, a partition
    /// may have healed.
    Rerouted { node: NodeId, was_unreachable: bool },
}

pub(super) struct Router {
    me: NodeId,
    /// `None` until the node has given its local state, which it does before anything can arrive.
    own: Option<NodeRecord>,
    first_hops: FirstHops,
    /// When the first link came up.
    first_linked: Option<Instant>,
    merge_window: MergeWindow,
    speaker: Speaker,
    remote: RemoteNodes,
    lookups: DhtLookups,
    exits: Exits,
    /// On a gateway: the nearest gateways of the nodes whose clients it knows, and when the directory last named them.
    gateway_assignments: BTreeMap<NodeId, (PerFamily<Option<NodeId>>, Instant)>,
    duplicates: DuplicateIdDetector,
    exits_are_stale: bool,
    was_restarting: bool,
    next_sweep: Instant,
    /// Nothing is due before this. It is cached because most of a node's events do not concern routing.
    due: Instant,
    events: VecDeque<RouterEvent>,
    deliveries: VecDeque<Delivery>,
}

impl Router {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            me: cx.me,
            own: None,
            first_hops: FirstHops::default(),
            first_linked: None,
            merge_window: MergeWindow::default(),
            speaker: Speaker::new(cx),
            remote: RemoteNodes::default(),
            lookups: DhtLookups::default(),
            exits: Exits::default(),
            gateway_assignments: BTreeMap::new(),
            duplicates: DuplicateIdDetector::default(),
            exits_are_stale: true,
            was_restarting: false,
            next_sweep: cx.now + SWEEP_INTERVAL,
            due: cx.now,
            events: VecDeque::new(),
            deliveries: VecDeque::new(),
        }
    }

    pub fn set_local_state(&mut self, cx: &mut RouterContext<'_>, record: NodeRecord, first_hops: FirstHops) {
        let link = |adjacency: &Adjacency| {
            let entry = first_hops.get(&adjacency.peer).and_then(|key| cx.tables.links.get(key));
            let is_tunnel = entry.is_some_and(|entry| matches!(entry.endpoint, Endpoint::Wire(_)));
            let weight = if record.leaving { u32::MAX } else { adjacency.cost.weight() as u32 };
            (adjacency.peer, Link { weight, is_tunnel })
        };
        let links = record.links.iter().map(link).collect();
        self.exits_are_stale |= self.speaker.set_local_state(cx.base, &record, &links);
        if !first_hops.is_empty() {
            self.first_linked.get_or_insert(cx.now);
        }
        let old_hops = std::mem::replace(&mut self.first_hops, first_hops);
        (self.own, self.due) = (Some(record), cx.now);
        if self.first_hops.keys().any(|peer| !old_hops.contains_key(peer)) {
            self.merge_window.open(cx);
        }
        if old_hops.iter().any(|(peer, link)| self.first_hops.get(peer) != Some(link)) {
            self.on_links_lost(cx);
        }
    }

    pub fn on_message(&mut self, cx: &mut RouterContext<'_>, neighbour: NodeId, message: RouteMessage) {
        let RouteMessage::Geographic(bytes) = message else { return };
        let segment = cx.base.read_message(neighbour, &bytes);
        let ack = segment.and_then(|segment| self.speaker.receive(cx.base, neighbour, segment));
        if let Some((ack, link)) = ack.zip(self.first_hops.get(&neighbour)) {
            cx.neighbours.send_background(*link, &encapsulate(&ack));
        }
        self.due = cx.now;
    }

    pub fn on_new_identity(&mut self, cx: &mut RouterContext<'_>) {
        cx.routes.get(cx.base).retain(|_, _| false);
        // The directory still waits for its lookups to end.
        let (exits, lookups) = (std::mem::take(&mut self.exits), std::mem::take(&mut self.lookups));
        *self = Self { exits, lookups, ..Self::new(cx.base) };
    }

    pub fn on_timer(&mut self, cx: &mut RouterContext<'_>) {
        let now = cx.now;
        let restart_has_ended = std::mem::replace(&mut self.was_restarting, cx.restarting) && !cx.restarting;
        self.exits_are_stale |= restart_has_ended;
        if now < self.due && !self.exits_are_stale {
            return;
        }
        if let Some(own) = &self.own {
            self.speaker.on_timer(cx.base, own);
        }
        self.handle_speaker_events(cx);
        self.remote.check_activity(cx.base);
        // The DHT cannot be asked while its keys are still moving.
        if self.speaker.dht_ready_at() <= now {
            self.run_discoveries(cx);
            self.run_lookups(cx.base);
        }
        // This node may itself have answered some of those.
        self.handle_speaker_events(cx);
        if self.next_sweep <= now {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.remote.expire(now);
            self.gateway_assignments.retain(|_, (_, at)| now - *at < SWEEP_INTERVAL);
        }
        if std::mem::take(&mut self.exits_are_stale) {
            self.choose_exits(cx);
        }
        self.transmit(cx);
        let searches = self.lookups.deadline().min(self.remote.next_attempt()).max(self.speaker.dht_ready_at());
        self.due = self.speaker.deadline().min(searches).min(self.remote.next_activity_check()).min(self.next_sweep);
    }

    pub fn pop_event(&mut self) -> Option<RouterEvent> {
        self.events.pop_front()
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    pub fn has_resynchronized(&self, now: Instant) -> bool {
        self.first_linked.is_some_and(|at| now - at >= RESYNC_TIME) && !self.speaker.gateways().is_starving()
    }

    pub fn gateways_incomplete_until(&self) -> Option<Instant> {
        self.speaker.gateways().is_starving().then(|| self.due + STARVATION_WAIT).max(self.merge_window.end())
    }

    fn handle_speaker_events(&mut self, cx: &mut RouterContext<'_>) {
        while let Some(event) = self.speaker.pop_event() {
            match event {
                SpeakerEvent::NeighbourhoodRoute(node) => self.on_rerouted(cx, node, false),
                SpeakerEvent::GatewayRoute { node, was_unreachable } => {
                    self.on_rerouted(cx, node, was_unreachable);
                    self.exits_are_stale = true;
                }
                SpeakerEvent::RouteFound { route, via } => {
                    self.remote.install(cx.base, route, via);
                    self.write_route(cx, route.node);
                }
                SpeakerEvent::ProbedBy { origin, at } => {
                    if let Some(remote) = self.remote.touch(cx.base, origin) {
                        remote.at = Some(at);
                    }
                }
                SpeakerEvent::Unreachable { node, via } => self.on_unreachable(cx, node, via),
                SpeakerEvent::DhtRecords { slot, records, is_last } => {
                    for record in records {
                        match record.key.as_node() {
                            Some(node) => self.on_location(cx.base, node, &record),
                            None => self.deliver(Delivery::Found(record)),
                        }
                    }
                    if is_last {
                        self.lookups.on_answer(cx.now, slot);
                    }
                }
                SpeakerEvent::ScopedFlood(flood) => self.deliver(Delivery::Flooded(flood)),
                SpeakerEvent::NeighbourReset(neighbour) => self.deliver(Delivery::NeighbourReset(neighbour)),
                SpeakerEvent::Moved => self.publish_location(cx.base),
            }
        }
    }

    fn on_rerouted(&mut self, cx: &mut RouterContext<'_>, node: NodeId, was_unreachable: bool) {
        if was_unreachable {
            self.merge_window.open(cx);
        }
        self.write_route(cx, node);
        if self.next_hop(node).is_some() {
            self.deliver(Delivery::Rerouted { node, was_unreachable });
        }
    }

    fn run_lookups(&mut self, cx: &mut Context) {
        while let Some(step) = self.lookups.pop_due(cx.now) {
            match step {
                LookupStep::Read(slots) => {
                    for slot in slots {
                        self.speaker.get(cx, slot);
                    }
                }
                LookupStep::End(query) => self.events.push_back(RouterEvent::LookupEnded(query)),
            }
        }
    }

    fn deliver(&mut self, delivery: Delivery) {
        self.deliveries.push_back(delivery);
        self.report_once(RouterEvent::Deliveries);
    }

    fn report_once(&mut self, event: RouterEvent) {
        if !self.events.contains(&event) {
            self.events.push_back(event);
        }
    }

    fn choose_exits(&mut self, cx: &mut RouterContext<'_>) {
        let Some(own) = &self.own else { return };
        let others = self.speaker.gateways().iter().filter(|(node, ..)| *node != self.me);
        let nodes: Vec<_> =
            others.map(|(node, path, record)| (path.weight, node, record)).chain([(0, self.me, own)]).collect();
        for (.., record) in &nodes {
            cx.check_prefixes(Some(own), record);
        }
        self.exits.choose(cx, &nodes, true);
        self.events.push_back(RouterEvent::RoutesChanged);
    }

    fn transmit(&mut self, cx: &mut RouterContext<'_>) {
        let now = cx.now;
        self.speaker.transmit(now, |neighbour, segment, is_retransmission| {
            let Some(link) = self.first_hops.get(&neighbour) else { return };
            // Only a missing acknowledgement is a reason to test the link.
            if is_retransmission {
                cx.neighbours.send(now, *link, &encapsulate(&segment));
            } else {
                cx.neighbours.send_background(*link, &encapsulate(&segment));
            }
        });
    }
}

fn encapsulate(segment: &Segment<'_>) -> Message<'static> {
    Message::Route(RouteMessage::Geographic(wire::encode(segment)))
}
