//! Route maintenance: a route ends when it is unused, or by a failure that the node in front of it first tries to
//! repair.
//!
//! During a repair the dataplane misses the route, so the controller holds the packets and the sources notice nothing.

use std::time::Duration;

use baton_schema::NodeId;

use super::Router;
use crate::{
    Action, Instant,
    api::time::seconds,
    context::Context,
    fabric::{context::RouterContext, topology::FirstHops},
    wire::{Adjacency, Message, RouteMessage},
};

/// The time between two readings of when the dataplane last used a route.
pub(super) const ACTIVITY_CHECK_INTERVAL: Duration = seconds(2);

/// A route that nothing has used for this long is dropped.
const ROUTE_LIFETIME: Duration = seconds(10);

/// An unused route to a registrar stays until the registrar has been silent for this long,
/// in which it announces itself at least three times.
const REGISTRAR_TIMEOUT: Duration = seconds(60);

/// A route in use is discovered anew at this age, less one check interval for each hop to the destination. So the
/// source goes first, and its discovery renews the routes of all the relays.
const REDISCOVERY_AGE: Duration = seconds(120);
const MIN_REDISCOVERY_AGE: Duration = seconds(40);

/// A gateway polls twice, because a poll or its reply may be lost.
const POLLS: u8 = 2;

impl Router {
    /// Whether packets have lately gone from or through this node to `node`.
    pub fn is_sending_to(&self, cx: &Context, node: NodeId) -> bool {
        cx.within(ROUTE_LIFETIME, self.table.last_packet(node))
    }

    /// Drops a route that is unused, and discovers one anew that is suspect or old.
    pub fn on_route_activity(&mut self, cx: &mut RouterContext<'_>, node: NodeId, used: Option<Instant>) {
        let (is_registrar, hops) = (self.table.is_registrar(node), self.table.last_hops(node));
        let Some(entry) = self.table.get_mut(node) else { return };
        let Some(route) = &mut entry.route else { return };
        entry.last_packet = entry.last_packet.max(used);
        let is_suspect = std::mem::take(&mut route.is_suspect);
        let max_age = REDISCOVERY_AGE.saturating_sub(ACTIVITY_CHECK_INTERVAL * hops.into()).max(MIN_REDISCOVERY_AGE);
        let is_old = cx.now - route.discovered >= max_age;
        let is_needed_for_control = if is_registrar {
            cx.now - entry.heard < REGISTRAR_TIMEOUT
        } else {
            cx.now - route.last_message < ROUTE_LIFETIME && !is_suspect
        };
        if !is_needed_for_control && !cx.within(ROUTE_LIFETIME, entry.last_packet) {
            self.break_route(cx, node);
        } else if is_suspect || is_old && cx.within(ACTIVITY_CHECK_INTERVAL, entry.last_packet) {
            route.discovered = cx.now;
            self.discover(cx.base, node);
        }
    }

    pub(super) fn check_activity(&mut self, cx: &mut Context) {
        while let Some(node) = self.activity_checks.pop_due(cx.now) {
            self.activity_checks.set(node, cx.now + ACTIVITY_CHECK_INTERVAL);
            cx.act(Action::ReadRoute(node));
        }
    }

    pub(super) fn on_links_changed(
        &mut self,
        cx: &mut RouterContext<'_>,
        old_hops: &FirstHops,
        old_links: &[Adjacency],
        new_links: &[Adjacency],
    ) {
        for (node, path) in self.table.paths().collect::<Vec<_>>() {
            match self.first_hops.get(&path.via) {
                Some(link) => _ = cx.routes.get(cx.base).set(node, Some(*link)),
                None => self.break_route(cx, node),
            }
        }
        for link in new_links {
            if old_links.iter().any(|old| old.peer == link.peer && old.cost < link.cost) {
                self.suspect_routes_via(cx.base, link.peer);
            }
        }

        let mut has_new_neighbour = false;
        for (_, link) in self.first_hops.iter().filter(|(peer, _)| !old_hops.contains_key(peer)) {
            cx.neighbours.send_background(*link, &Message::Route(RouteMessage::LinkUp));
            has_new_neighbour = true;
        }
        if has_new_neighbour {
            self.first_linked.get_or_insert(cx.now);
            self.request_announcements(cx);
        }
    }

    /// Has the routes over a neighbour replaced if they are in use. They go on carrying packets until then.
    pub(super) fn suspect_routes_via(&mut self, cx: &Context, neighbour: NodeId) {
        for (node, route) in self.table.routes_mut().filter(|(_, route)| route.via == neighbour) {
            route.is_suspect = true;
            self.activity_checks.set(node, cx.now);
        }
    }

    /// A route that still carries packets stays, because it may be only the controllers along it that are dead.
    pub(super) fn on_discovery_failed(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        if self.table.route(node).is_none() || !self.is_sending_to(cx, node) {
            self.declare_unreachable(cx, node);
        }
    }

    /// Sends a route error to every neighbour, since any of them may route through this node.
    pub(super) fn declare_unreachable(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        self.remove_route(cx, node);
        // A gateway that has lost another may be cut off from its clients too, and must not stay their home.
        if self.exits.has(node) && self.exits.has(cx.me) {
            self.table.forget_gateway_assignments();
            self.polls_left = POLLS;
            self.announcer.trigger();
        }
        if self.table.mark_unreachable(cx.base, node) {
            self.recompute_by(cx.now);
        }
        let sequence = self.table.advert(node).map_or(u64::MAX, |advert| advert.sequence);
        cx.neighbours.broadcast(None, RouteMessage::Error { node, sequence });
    }

    /// A route to a registrar is repaired at once, and any other when the next packet misses it.
    fn break_route(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        self.remove_route(cx, node);
        if self.table.is_registrar(node) {
            self.discover(cx.base, node);
        }
    }

    fn remove_route(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        if let Some(entry) = self.table.get_mut(node) {
            entry.route = None;
        }
        self.activity_checks.cancel(node);
        // The map may hold a route that an earlier run wrote.
        cx.routes.get(cx.base).purge(node);
    }
}
