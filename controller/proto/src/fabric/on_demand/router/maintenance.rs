//! The end of a route: by disuse, or by a failure that the node in front of it first tries to repair.
//!
//! During a repair the kernel misses the route, so the controller holds the packets, and the sources notice nothing.

use std::time::Duration;

use baton_schema::NodeId;

use super::{OnDemand, ROUTE_LIFETIME};
use crate::{
    Action, Instant,
    api::time::seconds,
    context::Context,
    fabric::{FirstHops, Router, RoutingContext},
    wire::{Adjacency, Message, RouteMessage},
};

/// Between looks at a route's stamp.
pub(super) const CHECK: Duration = seconds(2);

/// A route to a registrar lasts while it is unused, but not while the registrar is silent for this long too.
const REGISTRAR_SILENCE: Duration = seconds(60);

/// A route in use is sought anew at this age, less `CHECK` for each hop: the source goes first, and renews them all.
const REFRESH: Duration = seconds(120);
const SOONEST_REFRESH: Duration = seconds(40);

/// Either a call or its answer may be lost.
const ROLL_CALLS: u8 = 2;

impl OnDemand {
    /// This node's own links have changed.
    pub(super) fn on_links(
        &mut self,
        cx: &mut RoutingContext<'_>,
        old_hops: &FirstHops,
        old: &[Adjacency],
        new: &[Adjacency],
    ) {
        for (node, path) in self.table.paths().collect::<Vec<_>>() {
            match self.first_hops.get(&path.via) {
                Some(link) => _ = cx.routes.get(cx.base).set(node, Some(*link)),
                None => self.break_route(cx, node),
            }
        }
        let is_worse = |link: &&Adjacency| old.iter().any(|old| old.peer == link.peer && old.cost < link.cost);
        new.iter().filter(is_worse).for_each(|link| self.suspect_routes_via(cx.base, link.peer));

        let mut has_new_link = false;
        for (_, link) in self.first_hops.iter().filter(|(peer, _)| !old_hops.contains_key(peer)) {
            cx.neighbours.send_background(*link, &Message::Route(RouteMessage::LinkUp));
            has_new_link = true;
        }
        if has_new_link {
            self.linked.get_or_insert(cx.now);
            self.summon_all(cx);
        }
    }

    /// Has the routes over a neighbour replaced if they are in use. They carry on until then.
    pub(super) fn suspect_routes_via(&mut self, cx: &Context, neighbour: NodeId) {
        for (node, _) in self.table.paths().filter(|(_, path)| path.via == neighbour).collect::<Vec<_>>() {
            self.table.get_mut(node).and_then(|it| it.route.as_mut()).into_iter().for_each(|it| it.is_suspect = true);
            self.checks.set(node, cx.now);
        }
    }

    pub(super) fn check_routes(&mut self, cx: &mut Context) {
        while let Some(node) = self.checks.pop_due(cx.now) {
            self.checks.set(node, cx.now + CHECK);
            cx.act(Action::ReadRoute(node));
        }
    }

    pub(super) fn judge_route(&mut self, cx: &mut RoutingContext<'_>, node: NodeId, used: Option<Instant>) {
        let (is_registrar, hops) = (self.table.is_registrar(node), self.table.last_hops(node));
        let Some(entry) = self.table.get_mut(node) else { return };
        let Some(route) = &mut entry.route else { return };
        entry.carried = entry.carried.max(used);
        let is_suspect = std::mem::take(&mut route.is_suspect);
        let is_old = cx.now - route.chosen >= REFRESH.saturating_sub(CHECK * hops.into()).max(SOONEST_REFRESH);
        let is_needed = match is_registrar {
            true => cx.now - entry.heard < REGISTRAR_SILENCE,
            false => cx.now - route.touched < ROUTE_LIFETIME && !is_suspect,
        };
        if !is_needed && !cx.within(ROUTE_LIFETIME, entry.carried) {
            self.break_route(cx, node);
        } else if is_suspect || is_old && cx.within(CHECK, entry.carried) {
            route.chosen = cx.now;
            self.seek(cx.base, node);
        }
    }

    /// A search has failed. A route that still carries packets stays: only the controllers along it may be dead.
    pub(super) fn give_up(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        if self.table.route(node).is_none() || !self.carries_to(cx.base, node) {
            self.lose(cx, node);
        }
    }

    /// Takes a node for unreachable, and tells the neighbours, some of which may route through this one.
    pub(super) fn lose(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        self.remove_route(cx, node);
        // A gateway that has lost another may be cut off from its clients too, and must not stay their home.
        let is_gateway = |node: NodeId| self.exits.gateways.iter().any(|(gateway, _)| *gateway == node);
        if is_gateway(node) && is_gateway(cx.me) {
            self.table.forget_catchments();
            self.roll_calls = ROLL_CALLS;
            self.announcer.hurry();
        }
        if self.table.lose(cx.base, node) {
            self.review_by(cx.now);
        }
        let sequence = self.table.advert(node).map_or(u64::MAX, |advert| advert.sequence);
        cx.neighbours.broadcast(None, RouteMessage::Error { node, sequence });
    }

    /// A route to a registrar is repaired at once, and any other when the next packet misses it.
    fn break_route(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        self.remove_route(cx, node);
        if self.table.is_registrar(node) {
            self.seek(cx.base, node);
        }
    }

    fn remove_route(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        self.table.get_mut(node).into_iter().for_each(|entry| entry.route = None);
        self.checks.cancel(node);
        // An earlier run may have left one.
        cx.routes.get(cx.base).purge(node);
    }
}
