//! Sends probes, and handles the probes and replies that pass through this node or end here.

use baton_schema::{NodeId, Reason};

use super::{Speaker, SpeakerEvent, bounds_step};
use crate::{
    Point,
    context::Context,
    fabric::geographic::{
        dht::{DhtKey, DhtRecord, Replica, Slot},
        message::{FoundRoute, HolderSearch, PeerMessage, ProbeKind, ProbeResult},
        probe::{NextHop, Probe, ReturnPath},
    },
};

/// The hops for which a probe goes on looking for a node nearer to a point of the DHT. They take it round a void or a
/// wall, and through all of a small mesh whose coordinates are folded.
const HOP_BUDGET: u8 = 100;

/// With this many anchors in the neighbourhood, the coordinates can be trusted.
const MIN_ANCHORS: usize = 3;

/// The room for records in one reply, and what each takes besides its body. The return path needs the rest of the
/// packet.
const REPLY_BYTES: usize = 600;
const RECORD_OVERHEAD_BYTES: usize = 32;

/// The most records that answer a lookup.
const MAX_ANSWERS: usize = 256;

/// The most rival records that the author of a new one is told of.
const MAX_RIVALS: usize = 4;

impl Speaker {
    /// Sends a probe for a route to a node that should be at `at`.
    pub fn probe_route(&mut self, cx: &mut Context, node: NodeId, at: Point, is_exhaustive: bool) {
        let origin_at = self.position().unwrap_or_default();
        self.originate(cx, at, ProbeKind::Route { node, origin_at, is_exhaustive });
    }

    /// Reads each of a key's slots.
    pub fn look_up(&mut self, cx: &mut Context, key: DhtKey) {
        for slot in key.slots() {
            self.get(cx, slot);
        }
    }

    /// The answer comes as [`SpeakerEvent::DhtRecords`].
    pub fn get(&mut self, cx: &mut Context, slot: Slot) {
        if let Some(search) = self.new_holder_search(cx, slot) {
            self.originate(cx, search.point, ProbeKind::Get(slot, search));
        }
    }

    pub(super) fn put(&mut self, cx: &mut Context, slot: Slot, record: DhtRecord) {
        if let Some(search) = self.new_holder_search(cx, slot) {
            self.originate(cx, search.point, ProbeKind::Put(slot, record, search));
        }
    }

    /// `from` is `None` where the probe's search begins.
    pub(super) fn on_probe(
        &mut self,
        cx: &mut Context,
        mut from: Option<NodeId>,
        mut probe: Probe,
        mut kind: ProbeKind,
    ) {
        if !probe.record_hop(cx.me, &self.neighbourhood) {
            return cx.count_drop(Reason::HopLimit);
        }
        let old_destination = kind.destination();
        self.advance_holder_search(cx, &mut kind);
        let destination = kind.destination();
        if destination != old_destination {
            probe.retarget(cx.rng.u32(..), kind.chosen_holder().map_or(probe.goal, |(_, at)| at));
            from = None;
        }

        let holds_answer = matches!(kind, ProbeKind::Get(slot, _) if self.dht.get(cx.now, slot).next().is_some());
        if destination == Some(cx.me) || holds_answer {
            return self.on_arrival(cx, probe, kind);
        }
        if let Some(route) = destination.and_then(|node| self.neighbourhood.get(node)) {
            return self.send(cx, route.via, &PeerMessage::Probe(probe, kind));
        }
        if matches!(kind, ProbeKind::Route { is_exhaustive: false, .. })
            && self.position().is_some_and(|here| self.is_surely_near(cx, here, probe.goal))
        {
            return cx.count_drop(Reason::NoRoute);
        }
        match (self.forwarder.enter(cx.now, &probe, from), from) {
            (true, _) => self.forward_probe(cx, probe, kind),
            (false, Some(from)) => self.send(cx, from, &PeerMessage::Backtrack(probe, kind)),
            (false, None) => cx.count_drop(Reason::TableFull),
        }
    }

    pub(super) fn on_backtrack(&mut self, cx: &mut Context, mut probe: Probe, kind: ProbeKind) {
        if probe.record_hop(cx.me, &self.neighbourhood) {
            self.forward_probe(cx, probe, kind);
        } else {
            cx.count_drop(Reason::HopLimit);
        }
    }

    /// `from` is `None` where the reply begins. A reply to a route probe leaves a route at every node that it passes.
    pub(super) fn on_reply(
        &mut self,
        cx: &mut Context,
        from: Option<NodeId>,
        mut return_path: ReturnPath,
        mut result: ProbeResult,
    ) {
        if let (ProbeResult::Route(route, blocked_goal), Some(from)) = (&mut result, from) {
            let Some(link) = self.neighbourhood.link(from).filter(|_| route.hops < u8::MAX) else { return };
            (route.hops, route.weight) = (route.hops + 1, route.weight.saturating_add(link.weight.into()));
            self.events.push_back(SpeakerEvent::RouteFound { route: *route, via: from });
            if let Some((here, goal)) = self.position().zip(*blocked_goal) {
                self.forwarder.learn_direction(cx.now, here, goal, from);
            }
        }
        if return_path.origin() != cx.me {
            match return_path.shorten(cx.me, &self.neighbourhood) {
                Some(next) => self.send(cx, next, &PeerMessage::ProbeReply(return_path, result)),
                None => cx.count_drop(Reason::NoRoute),
            }
        } else if let ProbeResult::Records { slot, records, is_last } = result {
            self.events.push_back(SpeakerEvent::DhtRecords { slot, records, is_last });
        }
    }

    fn originate(&mut self, cx: &mut Context, goal: Point, kind: ProbeKind) {
        let probe = Probe::new(cx.rng.u32(..), goal);
        self.on_probe(cx, None, probe, kind);
    }

    /// `None` while this node has no position.
    fn new_holder_search(&self, cx: &Context, slot: Slot) -> Option<HolderSearch> {
        let point = self.bounds.point(slot.hash(), bounds_step(cx));
        Some(HolderSearch { point, best: (cx.me, self.position()?), hop_budget: HOP_BUDGET })
    }

    /// Brings a probe's search for a holder up to date with this node's neighbourhood.
    fn advance_holder_search(&self, cx: &Context, kind: &mut ProbeKind) {
        let is_put = matches!(kind, ProbeKind::Put(..));
        let Some(search) = kind.holder_search() else { return };
        let rank = |(node, at): (NodeId, Point)| (at.squared_distance(search.point), node);
        let nearest = self.positions(cx.me).min_by_key(|candidate| rank(*candidate));
        // The chosen holder may have moved since the probe heard of it, so it chooses again by its present position.
        let is_chosen = search.best.0 == cx.me && search.hop_budget == 0;
        match nearest.filter(|nearest| rank(*nearest) < rank(search.best) || is_chosen) {
            Some(nearer) if search.hop_budget == 0 => search.best = nearer,
            Some(nearer) => (search.best, search.hop_budget) = (nearer, HOP_BUDGET),
            None => search.hop_budget = search.hop_budget.saturating_sub(1),
        }
        // A lookup does not settle for a near node. It ends at the first holder, and that may lie just beyond a wall.
        if is_put && self.is_surely_near(cx, search.best.1, search.point) {
            search.hop_budget = 0;
        }
    }

    /// Whether two points are within half a radio range of each other, by coordinates that can be trusted.
    fn is_surely_near(&self, cx: &Context, at: Point, goal: Point) -> bool {
        let anchors = self.neighbourhood.iter().filter(|(_, route)| route.position.is_some_and(|it| it.is_anchor));
        at.distance(goal) <= self.placement.range(cx) / 2.0 && anchors.count() >= MIN_ANCHORS
    }

    fn forward_probe(&mut self, cx: &mut Context, mut probe: Probe, mut kind: ProbeKind) {
        let here = self.position().unwrap_or(probe.goal);
        match self.forwarder.next_hop(&mut probe, here, &self.neighbourhood) {
            NextHop::Forward(next) => self.send(cx, next, &PeerMessage::Probe(probe, kind)),
            NextHop::Backtrack(previous) => self.send(cx, previous, &PeerMessage::Backtrack(probe, kind)),
            NextHop::Exhausted => match kind.holder_search().filter(|search| search.hop_budget > 0) {
                // The probe has seen every node, so the best so far is the holder.
                Some(search) => {
                    search.hop_budget = 0;
                    probe.retarget(cx.rng.u32(..), search.best.1);
                    self.on_probe(cx, None, probe, kind);
                }
                None => cx.count_drop(Reason::NoRoute),
            },
        }
    }

    fn on_arrival(&mut self, cx: &mut Context, probe: Probe, kind: ProbeKind) {
        match kind {
            ProbeKind::Route { origin_at, .. } => {
                self.last_reply.count = self.last_reply.count.wrapping_add(1);
                self.events.push_back(SpeakerEvent::ProbedBy { origin: probe.return_path.origin(), at: origin_at });
                let at = self.position().unwrap_or(probe.goal);
                let route = FoundRoute { node: cx.me, at, serial: self.last_reply, hops: 0, weight: 0 };
                let blocked_goal = probe.was_blocked().then_some(probe.goal);
                self.on_reply(cx, None, probe.return_path, ProbeResult::Route(route, blocked_goal));
            }
            ProbeKind::Put(slot, record, HolderSearch { point, .. }) => {
                // This is where two claims to an address, a name or a node's id meet.
                let is_rival = |held: &DhtRecord| {
                    held.key != record.key
                        || held.body != record.body && (held.version >= record.version || held.author != record.author)
                };
                let rivals: Vec<DhtRecord> = self.dht.get(cx.now, slot).filter(is_rival).take(MAX_RIVALS).collect();
                if !rivals.is_empty() {
                    self.reply_with_records(cx, &probe.return_path, slot, rivals);
                }
                self.replicate(cx, &Replica { slot, at: point, record });
            }
            ProbeKind::Get(slot, _) => {
                let records = self.dht.get(cx.now, slot).take(MAX_ANSWERS).collect();
                self.reply_with_records(cx, &probe.return_path, slot, records);
            }
        }
    }

    /// Splits the records over as many replies as they need, and sends one reply even if there are none.
    fn reply_with_records(&mut self, cx: &mut Context, return_path: &ReturnPath, slot: Slot, mut rest: Vec<DhtRecord>) {
        loop {
            let sizes = rest.iter().scan(0, |sum, record| {
                *sum += record.body.len() + RECORD_OVERHEAD_BYTES;
                Some(*sum)
            });
            let count = sizes.take_while(|sum| *sum <= REPLY_BYTES).count().max(1).min(rest.len());
            let (records, is_last) = (rest.drain(..count).collect(), rest.is_empty());
            self.on_reply(cx, None, return_path.clone(), ProbeResult::Records { slot, records, is_last });
            if is_last {
                return;
            }
        }
    }
}
