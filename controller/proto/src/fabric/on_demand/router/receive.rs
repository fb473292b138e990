//! What a node does with a neighbour's request, reply or error.

use std::{collections::VecDeque, time::Duration};

use baton_schema::{NodeId, Reason, limits::HOP_LIMIT};
use rustc_hash::FxHashMap;

use super::{OnDemand, SETTLING, maintenance::CHECK};
use crate::{
    Instant,
    api::time::{millis, seconds},
    fabric::{News, Router, RoutingContext, check_settings},
    wire::{Advert, Message, Purpose, Query, Role, RouteMessage},
};

/// Floods are remembered for this long, and so many of them.
const FLOOD_MEMORY: Duration = seconds(5);
const MAX_FLOODS: usize = 16_384;

/// A later copy of a flood counts if its way is cheaper by more than one part in this many.
const WORTH_A_COPY: u64 = 16;

/// Changes in where other nodes send gather for this long, since a gateway then looks at every client.
const GATHER: Duration = millis(20);

/// More adverts than an earlier run can have sent beyond the last one that a node heard.
const LEAP: u64 = 1 << 24;

/// The floods that have passed, by instance and sequence number, each with the weight of its best copy.
#[derive(Default)]
pub(super) struct Floods {
    weights: FxHashMap<(u64, u64), u64>,
    ages: VecDeque<(Instant, (u64, u64))>,
}

#[derive(PartialEq)]
enum Copy {
    First,
    Better,
    Needless,
}

impl Floods {
    fn note(&mut self, now: Instant, advert: &Advert) -> Copy {
        while let Some((_, old)) = self.ages.pop_front_if(|(at, _)| now - *at > FLOOD_MEMORY) {
            self.weights.remove(&old);
        }
        let key = (advert.record.instance, advert.sequence);
        let copy = match self.weights.get(&key) {
            Some(best) if advert.weight < best - best / WORTH_A_COPY => Copy::Better,
            None if self.ages.len() < MAX_FLOODS => Copy::First,
            _ => return Copy::Needless,
        };
        if self.weights.insert(key, advert.weight).is_none() {
            self.ages.push_back((now, key));
        }
        copy
    }
}

impl OnDemand {
    pub(super) fn receive(&mut self, cx: &mut RoutingContext<'_>, neighbour: NodeId, message: RouteMessage) {
        let me = cx.me;
        match message {
            RouteMessage::Request { reach, purpose, advert } => {
                if let Some(advert) = self.extend(cx, neighbour, advert) {
                    self.on_request(cx, neighbour, reach, purpose, advert);
                }
            }
            RouteMessage::Reply { to, asked, advert } => {
                if let Some(advert) = self.extend(cx, neighbour, advert)
                    && self.take(cx, neighbour, &advert, asked)
                    && to != me
                {
                    self.forward(cx, to, Message::Route(RouteMessage::Reply { to, asked, advert }));
                }
            }
            RouteMessage::Error { node, sequence } => {
                let is_newer = self.table.advert(node).is_some_and(|advert| advert.sequence > sequence);
                if self.table.route(node).is_some_and(|route| route.via == neighbour) && !is_newer {
                    self.lose(cx, node);
                }
            }
            RouteMessage::Geographic(_) => {}
            RouteMessage::LinkUp => self.summon_all(cx),
            RouteMessage::AnnounceRequest { to, .. } if to == me => self.on_summons(cx.base),
            RouteMessage::AnnounceRequest { hop_limit: 0, .. } => cx.base.count_drop(Reason::HopLimit),
            RouteMessage::AnnounceRequest { to, hop_limit } => self.summon(cx, to, hop_limit - 1),
            RouteMessage::Leaving => self.suspect_routes_via(cx.base, neighbour),
            RouteMessage::Outdated { to, sequence, .. } if to == me => self.overtake(sequence),
            RouteMessage::Outdated { to, sequence, hop_limit } => {
                if let Some((route, hop_limit)) = self.table.route(to).zip(hop_limit.checked_sub(1)) {
                    self.tell_outdated(cx, route.via, to, sequence, hop_limit);
                }
            }
        }
    }

    fn tell_outdated(&self, cx: &mut RoutingContext<'_>, via: NodeId, to: NodeId, sequence: u64, hop_limit: u8) {
        if let Some(link) = self.first_hops.get(&via) {
            cx.neighbours.send_background(*link, &Message::Route(RouteMessage::Outdated { to, sequence, hop_limit }));
        }
    }

    /// Goes on from the sequence number of another run, and says so to all, and so to a twin if that is what it is.
    fn overtake(&mut self, sequence: u64) {
        if sequence >= self.sequence {
            self.sequence = self.sequence.max(sequence.saturating_add(LEAP));
            self.announcer.hurry();
        }
    }

    /// Asks every registrar to announce itself. Passing on a stored advert instead could close a loop through a node
    /// that has just restarted.
    pub(super) fn summon_all(&mut self, cx: &mut RoutingContext<'_>) {
        for (node, _) in self.registrars.clone() {
            if node == cx.me { self.on_summons(cx.base) } else { self.summon(cx, node, HOP_LIMIT) }
        }
    }

    fn summon(&mut self, cx: &mut RoutingContext<'_>, to: NodeId, hop_limit: u8) {
        self.forward(cx, to, Message::Route(RouteMessage::AnnounceRequest { to, hop_limit }));
    }

    /// Adds the last hop to an advert, if it came over a working link and is about another node.
    fn extend(&mut self, cx: &mut RoutingContext<'_>, neighbour: NodeId, advert: Advert) -> Option<Advert> {
        let own = self.own.as_ref()?;
        if advert.node == cx.me {
            if advert.record.instance != own.instance {
                self.on_namesake(own.instance, &advert);
            }
            return None;
        }
        // An earlier run of this node may have passed on a later advert, and then the sender's route leads back here.
        if millis(advert.age_ms.into()) > cx.now - cx.started {
            return None;
        }
        let cost = own.links.iter().find(|link| link.peer == neighbour)?.cost;
        let weight = advert.weight.saturating_add(cost.weight());
        (advert.hops < HOP_LIMIT && !advert.node.is_none()).then(|| Advert { hops: advert.hops + 1, weight, ..advert })
    }

    /// The advert is of an earlier run, or of a twin. Only a live twin can name this very run, and then this one yields.
    fn on_namesake(&mut self, instance: u64, theirs: &Advert) {
        let is_mutual = self.outbid == Some(theirs.record.instance);
        if theirs.record.superseded == Some(instance) && (!is_mutual || instance < theirs.record.instance) {
            if !self.news.contains(&News::Twin) {
                self.news.push_back(News::Twin);
            }
        } else {
            self.outbid = Some(theirs.record.instance);
            self.overtake(theirs.sequence);
            self.announcer.hurry();
        }
    }

    fn on_request(
        &mut self,
        cx: &mut RoutingContext<'_>,
        neighbour: NodeId,
        reach: u8,
        purpose: Purpose,
        advert: Advert,
    ) {
        let (copy, origin) = (self.floods.note(cx.now, &advert), advert.node);
        if copy == Copy::Needless || !self.take(cx, neighbour, &advert, true) {
            return;
        }
        match purpose {
            Purpose::Node(node) if node == cx.me => {
                // Nobody seeks a registrar unless a route to it broke, and many others depended on that route.
                if self.announcer.role() != Role::Quiet {
                    self.announcer.hurry();
                }
                return self.reply(cx, origin, true);
            }
            // The answer makes the way back follow the way out.
            Purpose::Announce | Purpose::Poll => {
                let is_called = purpose == Purpose::Poll && self.exits.nearest.0.contains(&Some(origin));
                if is_called || advert.role == Role::Observer || self.carries_to(cx.base, origin) {
                    self.reply(cx, origin, true);
                }
            }
            // If the link to it is dead too, better to know that before a packet needs it.
            Purpose::Node(node) => cx.neighbours.verify_links_to(cx.now, node),
            Purpose::Client(query) => {
                let query = Query { probe: query.probe && copy == Copy::First, ..query };
                self.news.push_back(News::Asked { by: origin, query });
            }
        }
        if advert.hops < reach && !cx.leaving {
            cx.neighbours.broadcast(Some(neighbour), RouteMessage::Request { reach, purpose, advert });
        }
    }

    /// Routes by an advert if it is the best yet. Returns whether this node now has a route that is at least as good,
    /// and so may pass the advert on.
    fn take(&mut self, cx: &mut RoutingContext<'_>, via: NodeId, advert: &Advert, is_chosen: bool) -> bool {
        let (now, node, entry) = (cx.now, advert.node, self.table.get(advert.node));
        let (had_route, was_lost) = entry.map_or((false, false), |entry| (entry.route.is_some(), entry.is_lost));
        let old = self.table.advert(node);
        if let Some(old) = old.filter(|old| (advert.sequence, old.weight) <= (old.sequence, advert.weight)) {
            let is_same_run = old.record.instance == advert.record.instance;
            if !is_same_run {
                self.tell_outdated(cx, via, node, old.sequence, HOP_LIMIT);
            }
            return is_same_run && had_route;
        }
        let review_in = self.review_after(cx.me, old, advert).or(was_lost.then_some(Duration::ZERO));
        check_settings(cx.base, self.own.as_ref(), &advert.record);
        if !self.table.install(cx.base, advert.clone(), via, is_chosen) {
            cx.base.count_drop(Reason::TableFull);
            return false;
        }
        cx.routes.get(cx.base).set(node, self.first_hops.get(&via).copied());
        review_in.into_iter().for_each(|wait| self.review_by(now + wait));
        self.checks.hasten(node, now + CHECK);
        if is_chosen || !had_route {
            for (since, message) in self.searches.end(Purpose::Node(node)) {
                self.resume(cx, node, now - since, message);
            }
        }
        true
    }

    /// How soon a new advert calls for a review.
    fn review_after(&self, me: NodeId, old: Option<&Advert>, new: &Advert) -> Option<Duration> {
        let gist = |it: &Advert| (it.role, it.record.instance, it.record.gateway, it.record.mtu);
        let is_registrar = new.role != Role::Quiet || self.table.is_registrar(new.node);
        let is_gateway = self.exits.gateways.first().is_some_and(|(nearest, _)| *nearest == me);
        match old {
            _ if is_registrar && old.map(gist) != Some(gist(new)) => Some(Duration::ZERO),
            Some(old) if is_gateway && old.nearest_gateways != new.nearest_gateways => Some(GATHER),
            Some(old) if is_registrar && old.weight != new.weight => Some(SETTLING),
            _ => None,
        }
    }

    /// Sends a message that has waited for its route. An advert may go on only while the route that it offers stands.
    fn resume(&mut self, cx: &mut RoutingContext<'_>, to: NodeId, waited: Duration, mut message: Message<'static>) {
        if let Message::Route(RouteMessage::Reply { advert, .. }) = &mut message {
            advert.age_by(waited);
        }
        match &message {
            Message::Route(RouteMessage::Reply { advert, .. }) if advert.node == cx.me => self.reply(cx, to, false),
            Message::Route(RouteMessage::Reply { advert, .. }) if self.table.route(advert.node).is_none() => {}
            _ => self.forward(cx, to, message),
        }
    }
}
