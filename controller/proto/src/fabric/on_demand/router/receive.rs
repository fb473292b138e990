//! What the router does with a neighbour's route request, reply or error.

use std::time::Duration;

use baton_schema::{NodeId, Reason, limits::HOP_LIMIT};

use super::{Router, RouterEvent, floods::FloodCopy, maintenance::ACTIVITY_CHECK_INTERVAL};
use crate::{
    api::time::millis,
    fabric::{
        context::RouterContext,
        duplicate_id::{Claim, Loser, Verdict},
    },
    wire::{Advert, Message, Purpose, Query, Role, RouteMessage},
};

/// A flood's first copy need not have come the best way, so a change of weight alone counts only after this long.
const SETTLING_TIME: Duration = millis(250);

/// Changes of other nodes' gateways are batched for this long, because a gateway then looks at every client.
const ASSIGNMENT_BATCH_TIME: Duration = millis(20);

/// More adverts than an earlier run can have sent after the last one that some node heard.
const SEQUENCE_JUMP: u64 = 1 << 24;

impl Router {
    pub fn on_message(&mut self, cx: &mut RouterContext<'_>, neighbour: NodeId, message: RouteMessage) {
        let me = cx.me;
        match message {
            RouteMessage::Request { reach, purpose, advert } => {
                if let Some(advert) = self.add_last_hop(cx, neighbour, advert) {
                    self.on_request(cx, neighbour, reach, purpose, advert);
                }
            }
            RouteMessage::Reply { to, asked, advert } => {
                if let Some(advert) = self.add_last_hop(cx, neighbour, advert)
                    && self.accept(cx, neighbour, &advert, asked)
                    && to != me
                {
                    self.send_towards(cx, to, Message::Route(RouteMessage::Reply { to, asked, advert }));
                }
            }
            RouteMessage::Error { node, sequence } => {
                let is_ours_newer = self.table.advert(node).is_some_and(|advert| advert.sequence > sequence);
                if self.table.route(node).is_some_and(|route| route.via == neighbour) && !is_ours_newer {
                    self.declare_unreachable(cx, node);
                }
            }
            RouteMessage::LinkUp => self.request_announcements(cx),
            RouteMessage::AnnounceRequest { to, .. } if to == me => self.request_announcement(cx, me, 0),
            RouteMessage::AnnounceRequest { hop_limit: 0, .. } => cx.base.count_drop(Reason::HopLimit),
            RouteMessage::AnnounceRequest { to, hop_limit } => self.request_announcement(cx, to, hop_limit - 1),
            RouteMessage::Leaving => self.suspect_routes_via(cx.base, neighbour),
            RouteMessage::Outdated { to, sequence, .. } if to == me => self.jump_past(sequence),
            RouteMessage::Outdated { to, sequence, hop_limit } => {
                if let Some((route, hop_limit)) = self.table.route(to).zip(hop_limit.checked_sub(1)) {
                    self.send_outdated(cx, route.via, to, sequence, hop_limit);
                }
            }
            RouteMessage::Geographic(_) => {}
        }
    }

    /// A link has come up, so every registrar is asked to announce itself to the nodes beyond it. Passing on a stored
    /// advert instead could close a loop through a node that has just restarted.
    pub(super) fn request_announcements(&mut self, cx: &mut RouterContext<'_>) {
        for (node, _) in self.registrars.clone() {
            self.request_announcement(cx, node, HOP_LIMIT);
        }
    }

    fn request_announcement(&mut self, cx: &mut RouterContext<'_>, to: NodeId, hop_limit: u8) {
        if to == cx.me {
            self.announcer.trigger();
            self.merge_window.open(cx);
        } else {
            self.send_towards(cx, to, Message::Route(RouteMessage::AnnounceRequest { to, hop_limit }));
        }
    }

    fn send_outdated(&self, cx: &mut RouterContext<'_>, via: NodeId, to: NodeId, sequence: u64, hop_limit: u8) {
        if let Some(link) = self.first_hops.get(&via) {
            cx.neighbours.send_background(*link, &Message::Route(RouteMessage::Outdated { to, sequence, hop_limit }));
        }
    }

    /// Moves this node's sequence number past that of another run, and announces it. If that run is a live duplicate,
    /// the announcement reaches it too.
    fn jump_past(&mut self, sequence: u64) {
        if sequence >= self.sequence {
            self.sequence = self.sequence.max(sequence.saturating_add(SEQUENCE_JUMP));
            self.announcer.trigger();
        }
    }

    /// Adds the last hop to an advert, if it came over a working link and is about another node.
    fn add_last_hop(&mut self, cx: &RouterContext<'_>, neighbour: NodeId, advert: Advert) -> Option<Advert> {
        let own = self.own.as_ref()?;
        if advert.node == cx.me {
            self.on_advert_with_own_id(own.instance, &advert);
            return None;
        }
        // The advert was sent before this node started. An earlier run may have passed on a later one, and then the
        // sender's route leads back here.
        if millis(advert.age_ms.into()) > cx.now - cx.started {
            return None;
        }
        let cost = own.links.iter().find(|link| link.peer == neighbour)?.cost;
        let weight = advert.weight.saturating_add(cost.weight());
        (advert.hops < HOP_LIMIT && !advert.node.is_none()).then(|| Advert { hops: advert.hops + 1, weight, ..advert })
    }

    fn on_advert_with_own_id(&mut self, own_instance: u64, advert: &Advert) {
        let claim = Claim { instance: advert.record.instance, superseded: advert.record.superseded };
        match self.duplicates.judge(Loser::FirstSuperseded, own_instance, claim) {
            Verdict::Supersede { .. } => {
                self.jump_past(advert.sequence);
                self.announcer.trigger();
            }
            Verdict::Yield if !self.events.contains(&RouterEvent::DuplicateId) => {
                self.events.push_back(RouterEvent::DuplicateId);
            }
            Verdict::Yield | Verdict::Own => {}
        }
    }

    fn on_request(
        &mut self,
        cx: &mut RouterContext<'_>,
        neighbour: NodeId,
        reach: u8,
        purpose: Purpose,
        advert: Advert,
    ) {
        let (copy, origin) = (self.floods.insert(cx.now, &advert), advert.node);
        if copy == FloodCopy::Redundant || !self.accept(cx, neighbour, &advert, true) {
            return;
        }
        match purpose {
            Purpose::Node(node) if node == cx.me => {
                // Nobody searches for a registrar unless a route to it broke, and many others depended on that route.
                self.announcer.trigger_if_registrar();
                return self.send_reply(cx, origin, true);
            }
            // If this node's link to the destination is dead too, it had better know before a packet needs the link.
            Purpose::Node(node) => cx.neighbours.verify_links_to(cx.now, node),
            // The reply moves the route from the origin onto the path that the route to the origin now takes.
            Purpose::Announce | Purpose::Poll => {
                let is_polled = purpose == Purpose::Poll && self.exits.nearest.0.contains(&Some(origin));
                if is_polled || advert.role == Role::Observer || self.is_sending_to(cx, origin) {
                    self.send_reply(cx, origin, true);
                }
            }
            Purpose::Client(query) => {
                let query = Query { probe: query.probe && copy == FloodCopy::First, ..query };
                self.events.push_back(RouterEvent::ClientSearch { origin, query });
            }
        }
        if advert.hops < reach && !cx.leaving {
            cx.neighbours.broadcast(Some(neighbour), RouteMessage::Request { reach, purpose, advert });
        }
    }

    /// Routes by an advert if it is the best yet. Returns whether this node now has a route that is at least as good,
    /// and so may pass the advert on.
    ///
    /// `is_discovery` says that a flood chose the advert's path. An unsolicited reply merely follows existing routes.
    fn accept(&mut self, cx: &mut RouterContext<'_>, via: NodeId, advert: &Advert, is_discovery: bool) -> bool {
        let (now, node) = (cx.now, advert.node);
        let had_route = self.table.route(node).is_some();
        let old = self.table.advert(node);
        if let Some(old) = old.filter(|old| (advert.sequence, old.weight) <= (old.sequence, advert.weight)) {
            let is_same_run = old.record.instance == advert.record.instance;
            if !is_same_run {
                self.send_outdated(cx, via, node, old.sequence, HOP_LIMIT);
            }
            return is_same_run && had_route;
        }
        let was_unreachable = self.table.is_unreachable(node);
        // The route is good, and the advert goes on as it came, even if its record cannot be acted on.
        let mut advert = advert.clone();
        if !cx.base.can_read_advertised(node, &advert.record) {
            advert.record = advert.record.stand_in(old.map(|old| &old.record));
        }
        let delay = self.recompute_delay(cx.me, old, &advert).or(was_unreachable.then_some(Duration::ZERO));
        cx.check_prefixes(self.own.as_ref(), &advert.record);
        if !self.table.install(cx.base, advert, via, is_discovery) {
            cx.base.count_drop(Reason::TableFull);
            return false;
        }
        cx.routes.get(cx.base).set(node, self.first_hops.get(&via).copied());
        if let Some(delay) = delay {
            self.recompute_by(now + delay);
        }
        self.activity_checks.hasten(node, now + ACTIVITY_CHECK_INTERVAL);
        if is_discovery || !had_route {
            for (since, message) in self.searches.end(Purpose::Node(node)) {
                self.send_queued(cx, node, now - since, message);
            }
        }
        true
    }

    /// How soon the gateways and the registrars must be computed again because of a new advert, if at all.
    fn recompute_delay(&self, me: NodeId, old: Option<&Advert>, new: &Advert) -> Option<Duration> {
        let essentials = |it: &Advert| (it.role, it.record.instance, it.record.gateway.clone(), it.record.mtu);
        let is_registrar = new.role != Role::Quiet || self.table.is_registrar(new.node);
        match old {
            _ if is_registrar && old.map(essentials) != Some(essentials(new)) => Some(Duration::ZERO),
            Some(old) if old.nearest_gateways != new.nearest_gateways && self.exits.has(me) => {
                Some(ASSIGNMENT_BATCH_TIME)
            }
            Some(old) if is_registrar && old.weight != new.weight => Some(SETTLING_TIME),
            _ => None,
        }
    }

    /// Sends a message that has waited for its route. An advert may go on only while the route that it offers stands.
    fn send_queued(&mut self, cx: &mut RouterContext<'_>, to: NodeId, waited: Duration, mut message: Message<'static>) {
        if let Message::Route(RouteMessage::Reply { advert, .. }) = &mut message {
            if advert.node == cx.me {
                return self.send_reply(cx, to, false);
            }
            if self.table.route(advert.node).is_none() {
                return;
            }
            advert.age_by(waited);
        }
        self.send_towards(cx, to, message);
    }
}
