//! The dataplane's routes. There are three kinds, in order of preference: to a gateway by its distance vector, within
//! the neighbourhood by that one, and to any other node as a probe has found it. A route of one kind leads only into
//! routes of the same kind or an earlier one, so together they cannot loop.

use baton_schema::{NodeId, Reason};

use super::{
    Router,
    remote::{Attempt, ROUTE_LIFETIME},
};
use crate::{
    Action, Instant,
    context::Context,
    fabric::{
        context::RouterContext,
        geographic::{dht::DhtKey, message::PeerMessage},
    },
    wire::{Message, Routed},
};

impl Router {
    pub fn forward(&mut self, cx: &mut RouterContext<'_>, routed: Routed) {
        match self.next_hop(routed.to).and_then(|via| self.first_hops.get(&via)) {
            Some(link) => {
                if let Some(remote) = self.remote.get_mut(routed.to) {
                    remote.touched = cx.now;
                }
                cx.neighbours.send(cx.now, *link, &Message::Routed(routed));
            }
            None => self.discover(cx.base, routed.to, Some(routed)),
        }
    }

    pub fn on_miss(&mut self, cx: &mut Context, node: NodeId) {
        if node != self.me && self.next_hop(node).is_none() {
            self.discover(cx, node, None);
        }
    }

    pub fn on_route_activity(&mut self, cx: &mut RouterContext<'_>, node: NodeId, used: Option<Instant>) {
        if self.remote.on_activity(cx, node, used) {
            self.write_route(cx, node);
        }
    }

    /// Whether packets have lately gone to a node. Only the routes that probes have found are checked regularly, so for
    /// any other this asks the dataplane, and the answer counts at the next call.
    pub fn poll_traffic_to(&mut self, cx: &mut Context, node: NodeId) -> bool {
        if self.next_hop(node).is_some() && self.remote.route(node).is_none() {
            self.remote.touch(cx, node);
            cx.act(Action::ReadRoute(node));
        }
        cx.within(ROUTE_LIFETIME, self.remote.get(node).and_then(|remote| remote.last_packet))
    }

    pub(super) fn next_hop(&self, node: NodeId) -> Option<NodeId> {
        let candidates = [
            self.speaker.gateways().get(node).map(|(path, _)| path.via),
            self.speaker.neighbourhood().get(node).map(|route| route.via),
            self.remote.route(node).map(|(_, via)| via),
        ];
        candidates.into_iter().flatten().find(|via| self.first_hops.contains_key(via))
    }

    /// Brings the dataplane's route to a node up to date, and sends the unicast messages that waited for it.
    pub(super) fn write_route(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        let link = self.next_hop(node).and_then(|via| self.first_hops.get(&via)).copied();
        cx.routes.get(cx.base).set(node, link);
        if link.is_some() {
            self.exits_are_stale |= self.remote.get_mut(node).is_some_and(|it| it.unreachable_since.take().is_some());
            for routed in self.remote.end_discovery(node) {
                self.forward(cx, routed);
            }
        }
    }

    /// A route over a link that has gone is repaired from here when the next packet misses it.
    pub(super) fn on_links_lost(&mut self, cx: &mut RouterContext<'_>) {
        for (node, _) in cx.tables.routes.iter().collect::<Vec<_>>() {
            if let Some(remote) = self.remote.get_mut(node) {
                remote.route.take_if(|(_, via)| !self.first_hops.contains_key(via));
            }
            self.write_route(cx, node);
        }
    }

    pub(super) fn run_discoveries(&mut self, cx: &mut RouterContext<'_>) {
        while let Some((node, attempt)) = self.remote.pop_attempt(cx.now) {
            match attempt {
                Attempt::Probe(at) => self.speaker.probe_route(cx.base, node, at, false),
                Attempt::LookUp => self.speaker.look_up(cx.base, DhtKey::of_node(node)),
                Attempt::GiveUp => self.declare_unreachable(cx, node),
            }
        }
    }

    /// The neighbour `via` has searched for a node in vain.
    pub(super) fn on_unreachable(&mut self, cx: &mut RouterContext<'_>, node: NodeId, via: NodeId) {
        if self.remote.route(node).is_some_and(|(_, next_hop)| next_hop == via) {
            self.declare_unreachable(cx, node);
        }
    }

    /// Starts a route discovery, and has a unicast message wait for it.
    fn discover(&mut self, cx: &mut Context, node: NodeId, routed: Option<Routed>) {
        // No probe finds a gateway that no neighbour has a route to.
        if self.speaker.gateways().is_unreachable(node) || node.is_none() {
            if routed.is_some() {
                cx.count_drop(Reason::NoRoute);
            }
            return;
        }
        self.remote.begin_discovery(cx, node);
        if let Some(routed) = routed {
            self.remote.enqueue(cx, routed);
        }
        self.due = cx.now;
    }

    /// Tells every neighbour, since any of them may route through this node.
    fn declare_unreachable(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        for _ in self.remote.end_discovery(node) {
            cx.base.count_drop(Reason::NoRoute);
        }
        if let Some(remote) = self.remote.touch(cx.base, node) {
            (remote.route, remote.unreachable_since) = (None, Some(cx.now));
        }
        self.write_route(cx, node);
        for neighbour in self.first_hops.keys() {
            self.speaker.send(cx.base, *neighbour, &PeerMessage::Unreachable(node));
        }
        self.exits_are_stale = true;
    }
}
