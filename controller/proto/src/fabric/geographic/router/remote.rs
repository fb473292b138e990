//! The nodes beyond the neighbourhood: where they are, the routes that probes have found to them, and the discoveries
//! of both.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, Reason};

use crate::{
    Action, Instant, Point,
    api::time::{millis, seconds},
    context::{Context, Timers},
    fabric::geographic::message::FoundRoute,
    wire::{Name, Routed},
};

/// A route that nothing has used for this long is dropped.
pub(super) const ROUTE_LIFETIME: Duration = seconds(12);

/// The time between two readings of when the dataplane last used a route.
const ACTIVITY_CHECK_INTERVAL: Duration = seconds(4);

/// A node without a route is remembered for this long after its last use, which saves a lookup of its position.
const CACHE_TIME: Duration = seconds(60);

/// After a node was not found, it is not searched for again for this long.
const HOLD_DOWN: Duration = seconds(3);

/// The wait after each attempt of a discovery. Only the last attempt's probe is exhaustive.
const WAITS: [Duration; 3] = [millis(500), millis(700), millis(1500)];

/// The most discoveries that run at once.
const MAX_DISCOVERIES: usize = 1024;

/// The most unicast messages that wait for one route.
const MAX_QUEUED: usize = 64;

/// Holds `limits.nodes` nodes at most.
#[derive(Default)]
pub(super) struct RemoteNodes {
    nodes: BTreeMap<NodeId, RemoteNode>,
    discoveries: BTreeMap<NodeId, Discovery>,
    attempts: Timers<NodeId>,
    activity_checks: Timers<NodeId>,
}

#[derive(Default)]
pub(super) struct RemoteNode {
    pub at: Option<Point>,
    pub name: Option<Name>,
    /// The route and its next hop.
    pub route: Option<(FoundRoute, NodeId)>,
    /// When the node was last heard of or sent a message.
    pub touched: Instant,
    /// When the dataplane last sent it a packet.
    pub last_packet: Option<Instant>,
    pub unreachable_since: Option<Instant>,
}

#[derive(Default)]
struct Discovery {
    attempts: usize,
    /// The DHT has been asked for the node's position, and no probe has been sent since.
    awaits_location: bool,
    queue: Vec<Routed>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Attempt {
    /// Send a probe to where the node last was.
    Probe(Point),
    /// Ask the DHT where the node is, and send a probe when it answers.
    LookUp,
    GiveUp,
}

impl RemoteNodes {
    pub fn get(&self, node: NodeId) -> Option<&RemoteNode> {
        self.nodes.get(&node)
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut RemoteNode> {
        self.nodes.get_mut(&node)
    }

    pub fn route(&self, node: NodeId) -> Option<(FoundRoute, NodeId)> {
        self.get(node)?.route
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.keys().copied()
    }

    pub fn is_unreachable(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(|remote| remote.unreachable_since.is_some())
    }

    /// Makes a node's entry or keeps it alive. Returns `None` if there is no room.
    pub fn touch(&mut self, cx: &mut Context, node: NodeId) -> Option<&mut RemoteNode> {
        if self.nodes.len() >= cx.config.max_nodes && !self.nodes.contains_key(&node) {
            cx.count_drop(Reason::TableFull);
            return None;
        }
        let remote = self.nodes.entry(node).or_default();
        remote.touched = cx.now;
        Some(remote)
    }

    /// Takes a reply's route, unless a later reply has passed. Each reply lays its route from the destination outward,
    /// so following the latest cannot lead in a circle.
    pub fn install(&mut self, cx: &mut Context, route: FoundRoute, via: NodeId) {
        let Some(remote) = self.touch(cx, route.node) else { return };
        if remote.route.is_none_or(|(old, _)| route.serial.replaces(old.serial)) {
            (remote.route, remote.at, remote.unreachable_since) = (Some((route, via)), Some(route.at), None);
            self.activity_checks.hasten(route.node, cx.now + ACTIVITY_CHECK_INTERVAL);
        }
    }

    pub fn check_activity(&mut self, cx: &mut Context) {
        while let Some(node) = self.activity_checks.pop_due(cx.now) {
            self.activity_checks.set(node, cx.now + ACTIVITY_CHECK_INTERVAL);
            cx.act(Action::ReadRoute(node));
        }
    }

    /// Drops a route that is unused. Returns whether the node is known and is left without a route.
    pub fn on_activity(&mut self, cx: &Context, node: NodeId, used: Option<Instant>) -> bool {
        let Some(remote) = self.nodes.get_mut(&node) else {
            self.activity_checks.cancel(node);
            return false;
        };
        remote.last_packet = remote.last_packet.max(used);
        if !cx.within(ROUTE_LIFETIME, remote.last_packet.max(Some(remote.touched))) {
            remote.route = None;
        }
        if remote.route.is_none() {
            self.activity_checks.cancel(node);
        }
        remote.route.is_none()
    }

    /// Starts a discovery, unless one is running or has just failed.
    pub fn begin_discovery(&mut self, cx: &Context, node: NodeId) {
        let is_held_down = cx.within(HOLD_DOWN, self.get(node).and_then(|remote| remote.unreachable_since));
        if self.discoveries.len() < MAX_DISCOVERIES && !is_held_down && !self.discoveries.contains_key(&node) {
            self.discoveries.insert(node, Discovery::default());
            self.attempts.set(node, cx.now);
        }
    }

    /// Has a message wait for the discovery of its destination, or drops it.
    pub fn enqueue(&mut self, cx: &mut Context, routed: Routed) {
        match self.discoveries.get_mut(&routed.to) {
            Some(discovery) if discovery.queue.len() < MAX_QUEUED => discovery.queue.push(routed),
            _ => cx.count_drop(Reason::NoRoute),
        }
    }

    pub fn pop_attempt(&mut self, now: Instant) -> Option<(NodeId, Attempt)> {
        let node = self.attempts.pop_due(now)?;
        let discovery = self.discoveries.get_mut(&node)?;
        let Some(wait) = WAITS.get(discovery.attempts) else { return Some((node, Attempt::GiveUp)) };
        self.attempts.set(node, now + *wait);
        // Only the first attempt trusts the cache, because a position that led nowhere may be out of date.
        let cached = self.nodes.get(&node).and_then(|remote| remote.at).filter(|_| discovery.attempts == 0);
        (discovery.attempts, discovery.awaits_location) = (discovery.attempts + 1, cached.is_none());
        Some((node, cached.map_or(Attempt::LookUp, Attempt::Probe)))
    }

    /// A node's location has come. If a discovery was waiting for it, returns whether its probe must be exhaustive.
    pub fn on_location(&mut self, node: NodeId) -> Option<bool> {
        let discovery = self.discoveries.get_mut(&node)?;
        std::mem::take(&mut discovery.awaits_location).then_some(discovery.attempts == WAITS.len())
    }

    /// Returns the unicast messages that waited.
    pub fn end_discovery(&mut self, node: NodeId) -> Vec<Routed> {
        self.attempts.cancel(node);
        self.discoveries.remove(&node).map(|discovery| discovery.queue).unwrap_or_default()
    }

    pub fn next_attempt(&self) -> Instant {
        self.attempts.deadline()
    }

    pub fn next_activity_check(&self) -> Instant {
        self.activity_checks.deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        self.nodes.retain(|_, remote| remote.route.is_some() || now - remote.touched < CACHE_TIME);
    }

    pub fn entries(&self) -> usize {
        self.nodes.len()
    }
}
