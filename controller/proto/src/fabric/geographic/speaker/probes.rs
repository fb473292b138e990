//! What a node does with a scout or a report that passes through it.

use baton_schema::{NodeId, Reason};

use crate::fabric::geographic::{
    dht::{self as table, Binding, Slot},
    message::{Errand, Finding, Homing, Note, Trodden},
    probe::{Scout, Trail, Turn},
    speaker::{Geography, News},
};
use crate::{Point, context::Context};

/// Hops that a scout goes on looking for a node nearer to a point of the table. They take it round a void or a
/// wall, and through all of a small mesh whose coordinates are folded.
const PATIENCE: u8 = 100;

/// With this many anchors in sight the coordinates are sound, and a node within half a radio range of a point will do.
const SOUND_ANCHORS: usize = 3;

/// Room for bindings in one report, and what each takes besides its body.
const REPORT_BYTES: usize = 600;
const BINDING_BYTES: usize = 32;

/// Bindings that answer a look-up, and that the author of a new one is told of.
const MAX_ANSWERS: usize = 256;
const MAX_RIVALS: usize = 4;

impl Geography {
    pub fn seek_slot(&mut self, cx: &mut Context, slot: Slot, binding: Option<Binding>) {
        let (point, Some(here)) = (self.point_of(cx, slot), self.here()) else { return };
        let homing = Homing { point, best: (cx.me, here), patience: PATIENCE };
        let errand = match binding {
            Some(binding) => Errand::Put(slot, binding, homing),
            None => Errand::Get(slot, homing),
        };
        let scout = Scout::new(cx.rng.u32(..), point);
        self.on_scout(cx, None, scout, errand);
    }

    /// `from` is `None` where the scout begins.
    pub(in crate::fabric::geographic) fn on_scout(
        &mut self,
        cx: &mut Context,
        from: Option<NodeId>,
        mut scout: Scout,
        mut errand: Errand,
    ) {
        if !scout.visit(cx.me, &self.neighbourhood) {
            return cx.count_drop(Reason::HopLimit);
        }
        let mut from = from;
        if self.home_in(cx, &mut errand) {
            scout.turn_to(cx.rng.u32(..), errand.target().map_or(scout.goal, |(_, at)| at));
            from = None;
        }
        let target = errand.node();
        if target == Some(cx.me)
            || matches!(errand, Errand::Get(slot, _) if self.table.get(cx.now, slot).next().is_some())
        {
            return self.arrive(cx, scout, errand);
        }
        if let Some(near) = target.and_then(|node| self.neighbourhood.get(node)) {
            return self.send(cx, near.via, &Note::Scout(scout, errand));
        }
        if matches!(errand, Errand::Route { is_thorough: false, .. })
            && self.here().is_some_and(|here| self.is_surely_at(cx, here, scout.goal))
        {
            return cx.count_drop(Reason::NoRoute);
        }
        match (self.pathfinder.enter(cx.now, &scout, from), from) {
            (true, _) => self.send_on(cx, scout, errand),
            (false, Some(from)) => self.send(cx, from, &Note::Backtrack(scout, errand)),
            (false, None) => cx.count_drop(Reason::TableFull),
        }
    }

    pub(in crate::fabric::geographic) fn on_backtrack(&mut self, cx: &mut Context, mut scout: Scout, errand: Errand) {
        match scout.visit(cx.me, &self.neighbourhood) {
            true => self.send_on(cx, scout, errand),
            false => cx.count_drop(Reason::HopLimit),
        }
    }

    pub(in crate::fabric::geographic) fn on_report(
        &mut self,
        cx: &mut Context,
        from: Option<NodeId>,
        mut trail: Trail,
        mut finding: Finding,
    ) {
        let is_home = trail.origin() == cx.me;
        if let (Finding::Route(route, detour), Some(from)) = (&mut finding, from) {
            let Some(hop) = self.neighbourhood.hop(from).filter(|_| route.hops < u8::MAX) else { return };
            (route.hops, route.weight) = (route.hops + 1, route.weight.saturating_add(hop.weight.into()));
            self.news.push_back(News::Route { route: *route, via: from });
            if let Some((here, goal)) = self.here().zip(*detour) {
                self.pathfinder.learn(cx.now, here, goal, from);
            }
        }
        match (trail.shorten(cx.me, &self.neighbourhood), finding) {
            (_, Finding::Bindings { slot, bindings, is_last }) if is_home => {
                self.news.push_back(News::Found { slot, bindings, is_last })
            }
            _ if is_home => {}
            (Some(next), finding) => self.send(cx, next, &Note::Report(trail, finding)),
            (None, _) => cx.count_drop(Reason::NoRoute),
        }
    }

    /// Passes a binding on towards the holder that it is for, or keeps it if that is this node.
    pub(in crate::fabric::geographic) fn on_gift(
        &mut self,
        cx: &mut Context,
        to: NodeId,
        hop_limit: u8,
        slot: Slot,
        at: Point,
        binding: Binding,
    ) {
        if to == cx.me {
            // The giver has seen to the other holders. A node that knows of better ones passes the binding on.
            let holders = table::holders(at, self.places(cx.me));
            let is_rightful = holders.contains(&cx.me);
            self.hold(cx, slot, at, binding, if is_rightful { holders } else { Vec::new() });
            if !is_rightful {
                self.plan_rebalance(cx.now);
            }
        } else if let Some((near, hop_limit)) = self.neighbourhood.get(to).zip(hop_limit.checked_sub(1)) {
            self.send(cx, near.via, &Note::Gift { to, hop_limit, slot, at, binding });
        }
    }

    pub(in crate::fabric::geographic) fn give(
        &mut self,
        cx: &mut Context,
        to: NodeId,
        slot: Slot,
        at: Point,
        binding: Binding,
    ) {
        self.on_gift(cx, to, 4 * cx.config.geography.neighbourhood, slot, at, binding);
    }

    /// Brings an errand in the table up to date with what this node sees. Returns whether it has a new node to make for.
    fn home_in(&self, cx: &Context, errand: &mut Errand) -> bool {
        // A look-up ends at the first holder. Until then, the table may lie just beyond a wall.
        let (before, is_put) = (errand.node(), matches!(errand, Errand::Put(..)));
        let (Errand::Put(.., homing) | Errand::Get(_, homing)) = errand else { return false };
        let rank = |(node, at): (NodeId, Point)| (at.squared_distance(homing.point), node);
        // A best node that has moved since the scout saw it must not outbid itself.
        let seen = self.places(cx.me).min_by_key(|place| rank(*place));
        match seen.filter(|seen| rank(*seen) < rank(homing.best) || homing.best.0 == cx.me && homing.patience == 0) {
            Some(nearer) if homing.patience == 0 => homing.best = nearer,
            Some(nearer) => (homing.best, homing.patience) = (nearer, PATIENCE),
            None => homing.patience = homing.patience.saturating_sub(1),
        }
        if is_put && self.is_surely_at(cx, homing.best.1, homing.point) {
            homing.patience = 0;
        }
        errand.node() != before
    }

    /// Whether two places in sight are within half a radio range, by coordinates that can be trusted.
    fn is_surely_at(&self, cx: &Context, place: Point, goal: Point) -> bool {
        let anchors = self.neighbourhood.iter().filter(|(_, near)| near.place.is_some_and(|place| place.is_anchor));
        place.distance(goal) <= self.placement.range(cx) / 2.0 && anchors.count() >= SOUND_ANCHORS
    }

    fn send_on(&mut self, cx: &mut Context, mut scout: Scout, mut errand: Errand) {
        let here = self.here().unwrap_or(scout.goal);
        match (self.pathfinder.turn(&mut scout, here, &self.neighbourhood), &mut errand) {
            (Turn::Onward(next), _) => self.send(cx, next, &Note::Scout(scout, errand)),
            (Turn::Back(last), _) => self.send(cx, last, &Note::Backtrack(scout, errand)),
            (Turn::Nowhere, Errand::Put(.., homing) | Errand::Get(_, homing)) if homing.patience > 0 => {
                homing.patience = 0;
                scout.turn_to(cx.rng.u32(..), homing.best.1);
                self.on_scout(cx, None, scout, errand);
            }
            (Turn::Nowhere, _) => cx.count_drop(Reason::NoRoute),
        }
    }

    fn arrive(&mut self, cx: &mut Context, scout: Scout, errand: Errand) {
        match errand {
            Errand::Route { origin_at, .. } => {
                self.stamp.1 = self.stamp.1.wrapping_add(1);
                self.news.push_back(News::Visited { origin: scout.trail.origin(), at: origin_at });
                let route = Trodden {
                    node: cx.me,
                    at: self.here().unwrap_or(scout.goal),
                    stamp: self.stamp,
                    hops: 0,
                    weight: 0,
                };
                let detour = scout.was_blocked().then_some(scout.goal);
                self.on_report(cx, None, scout.trail, Finding::Route(route, detour));
            }
            Errand::Put(slot, binding, Homing { point, .. }) => {
                // This is where two claims to an address, a name or an identity meet.
                let is_rival = |held: &Binding| {
                    held.key != binding.key
                        || held.body != binding.body
                            && (held.version >= binding.version || held.author != binding.author)
                };
                let rivals: Vec<Binding> = self.table.get(cx.now, slot).filter(is_rival).take(MAX_RIVALS).collect();
                if !rivals.is_empty() {
                    self.report_bindings(cx, &scout.trail, slot, rivals);
                }
                let holders = table::holders(point, self.places(cx.me));
                holders.into_iter().for_each(|holder| self.give(cx, holder, slot, point, binding.clone()));
            }
            Errand::Get(slot, _) => {
                let bindings = self.table.get(cx.now, slot).take(MAX_ANSWERS).collect();
                self.report_bindings(cx, &scout.trail, slot, bindings);
            }
        }
    }

    fn report_bindings(&mut self, cx: &mut Context, trail: &Trail, slot: Slot, mut rest: Vec<Binding>) {
        loop {
            let sizes = rest.iter().scan(0, |sum, binding| {
                *sum += binding.body.len() + BINDING_BYTES;
                Some(*sum)
            });
            let count = sizes.take_while(|sum| *sum <= REPORT_BYTES).count().max(1).min(rest.len());
            let (bindings, is_last) = (rest.drain(..count).collect(), rest.is_empty());
            self.on_report(cx, None, trail.clone(), Finding::Bindings { slot, bindings, is_last });
            if is_last {
                return;
            }
        }
    }

    fn hold(&mut self, cx: &mut Context, slot: Slot, at: Point, binding: Binding, holders: Vec<NodeId>) {
        if !self.table.hold(cx.now, slot, at, binding, holders) {
            cx.count_drop(Reason::TableFull);
        }
    }
}

impl Errand {
    /// The holder that it makes for, once it has chosen one.
    fn target(&self) -> Option<(NodeId, Point)> {
        match self {
            Self::Put(.., homing) | Self::Get(_, homing) if homing.patience == 0 => Some(homing.best),
            _ => None,
        }
    }

    /// The node that it makes for, if it is not still looking for one.
    fn node(&self) -> Option<NodeId> {
        match self {
            Self::Route { node, .. } => Some(*node),
            _ => self.target().map(|(node, _)| node),
        }
    }
}
