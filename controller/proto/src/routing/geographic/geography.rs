//! The layer that neighbours run together: places, the neighbourhood, gateways, scouts and the hash table. It knows nothing of
//! clients or of the kernel's tables.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use baton_schema::{NodeId, Reason};

use super::{
    Delivery,
    channel::Channel,
    gateways::Gateways,
    neighbourhood::{Advert, Hop, Near, Neighbourhood, Way},
    note::{Errand, Note, Parcel, Trodden},
    placement::{Placement, Position},
    plane::{Point, World},
    scout::{Pathfinder, Scout},
    table::{Binding, POINTS, Slot, Table, Topic},
};
use crate::{
    Instant,
    context::Context,
    time::{millis, seconds},
    wire::{self, NodeRecord},
};

/// Changes to the neighbourhood and to this node's position gather for this long before the neighbours are told.
const GATHER: Duration = millis(20);

/// An advert takes 100 bytes at most, so that this many fit a packet.
const ADVERTS_PER_NOTE: usize = 10;

/// What a restarted neighbour has not repeated after this long is forgotten.
const REPEAT_LIMIT: Duration = seconds(4);

/// Nothing is put into the table until the world has kept its size for this long, since every key moves with it.
const WORLD_SETTLES: Duration = millis(1500);

/// From a change in the neighbourhood until the table's holders are set right.
const REBALANCE_AFTER: Duration = millis(500);

/// Between looks at all that expires.
const SWEEP: Duration = seconds(10);

#[derive(Debug)]
pub(super) enum News {
    /// A node has entered or left the neighbourhood, or the way to it has changed.
    Near(NodeId),
    /// A scout's report has come from the neighbour `via`.
    Route {
        route: Trodden,
        via: NodeId,
    },
    /// A node has found its way here.
    Visited {
        origin: NodeId,
        at: Point,
    },
    /// The way to a gateway has changed, or its record.
    Gateway {
        node: NodeId,
        was_cut_off: bool,
    },
    Lost {
        node: NodeId,
        via: NodeId,
    },
    Found {
        slot: Slot,
        bindings: Vec<Binding>,
        is_last: bool,
    },
    Delivery(Delivery),
    /// The neighbourhood is told of a new place of this node.
    Moved,
}

pub(super) struct Geography {
    pub placement: Placement,
    pub neighbourhood: Neighbourhood,
    pub gateways: Gateways,
    pub pathfinder: Pathfinder,
    pub table: Table,
    pub stamp: (u32, u32),
    pub news: VecDeque<News>,
    /// This node's record without its links.
    described: Option<NodeRecord>,
    world: World,
    /// When the world last changed its size.
    resized: Instant,
    /// Counts the changes of this node's position and of its world.
    edition: u64,
    peers: BTreeMap<NodeId, Peer>,
    /// Until then, changes gather.
    gather_until: Instant,
    rebalance_at: Instant,
    sweep_at: Instant,
}

struct Peer {
    channel: Channel,
    told: u64,
    /// The nodes that it told of before it last started over, and when to give up on them.
    unrepeated: Option<(Instant, Vec<NodeId>)>,
}

impl Geography {
    pub fn new(cx: &mut Context) -> Self {
        let mut neighbourhood = Neighbourhood::default();
        neighbourhood.set_own(cx.me, &cx.config.name, None);
        Self {
            placement: Placement::new(cx.now),
            neighbourhood,
            pathfinder: Pathfinder::default(),
            table: Table::default(),
            stamp: (cx.dice.u32(..), 0),
            news: VecDeque::new(),
            described: None,
            gateways: Gateways::default(),
            world: World::default(),
            resized: cx.now,
            edition: 0,
            peers: BTreeMap::new(),
            gather_until: cx.now,
            rebalance_at: Instant::NEVER,
            sweep_at: cx.now + SWEEP,
        }
    }

    /// The place that others know this node by.
    pub fn here(&self) -> Option<Point> {
        self.placement.published.map(|place| place.at)
    }

    /// From when the table can be asked and told.
    pub fn settles_at(&self) -> Instant {
        self.here().map_or(Instant::NEVER, |_| self.resized + WORLD_SETTLES)
    }

    pub fn entries(&self) -> usize {
        self.neighbourhood.entries() + self.gateways.entries() + self.pathfinder.entries() + self.table.entries()
    }

    /// Takes this node's record and links. Returns whether more than its links has changed.
    pub fn describe(&mut self, cx: &mut Context, record: &NodeRecord, hops: &BTreeMap<NodeId, Hop>) -> bool {
        for (gone, _) in self.peers.extract_if(.., |peer, _| !hops.contains_key(peer)) {
            self.neighbourhood.set_hop(gone, None);
            self.gateways.set_hop(gone, None);
            self.placement.forget(gone);
            self.gather_until = cx.now;
        }
        for (neighbour, hop) in hops {
            let old = self.neighbourhood.hop(*neighbour);
            if old != Some(*hop) {
                self.neighbourhood.set_hop(*neighbour, Some(*hop));
                self.gateways.set_hop(*neighbour, Some(hop.weight));
            }
            // What a neighbour tells over a wire is ignored, so a change to radio needs it all again.
            if old.map(|old| old.is_wire) != Some(hop.is_wire) {
                self.peers.entry(*neighbour).or_insert_with(|| Peer {
                    channel: Channel::new(cx.dice.u32(..)),
                    told: 0,
                    unrepeated: None,
                });
                self.send(cx, *neighbour, &Note::Greeting);
            }
        }
        let gist = Some(NodeRecord { links: Vec::new(), ..record.clone() });
        let is_changed = std::mem::replace(&mut self.described, gist) != self.described;
        if is_changed {
            self.gateways.touch(record.gateway.is_some());
        }
        is_changed
    }

    /// Returns the answer. A neighbour whose link is not up at this end gets none, and tries again.
    pub fn receive(&mut self, cx: &mut Context, from: NodeId, parcel: Parcel<'_>) -> Option<Parcel<'static>> {
        let channel = &mut self.peers.get_mut(&from)?.channel;
        match parcel {
            Parcel::Ack { number } => {
                channel.acknowledge(number);
                None
            }
            Parcel::Notes { number, notes } => {
                if channel.receive(number) {
                    notes.into_iter().filter_map(wire::decode).for_each(|note| self.on_note(cx, from, note));
                }
                Some(Parcel::Ack { number })
            }
        }
    }

    pub fn seek_route(&mut self, cx: &mut Context, node: NodeId, at: Point, is_thorough: bool) {
        let (scout, origin_at) = (Scout::new(cx.dice.u32(..), at), self.here().unwrap_or_default());
        self.on_scout(cx, None, scout, Errand::Route { node, origin_at, is_thorough });
    }

    /// Asks at both of a topic's points. Each answers with [`News::Found`].
    pub fn look_up(&mut self, cx: &mut Context, topic: Topic) {
        (0..POINTS).for_each(|point| self.seek_slot(cx, Slot { topic, point }, None));
    }

    pub fn spread(&mut self, cx: &mut Context, to: Option<NodeId>, origin: NodeId, reach: u8, binding: Binding) {
        let [by_radio, by_wire] =
            [reach, 0].map(|reach| wire::encode(&Note::Rumour { origin, reach, binding: binding.clone() }));
        for (neighbour, peer) in &mut self.peers {
            // The far end of a wire is on the border of this node's neighbourhood, and of no other's.
            let is_wire = self.neighbourhood.hop(*neighbour).is_some_and(|hop| hop.is_wire);
            let is_outward =
                || if is_wire { origin == cx.me } else { self.neighbourhood.is_further(*neighbour, origin) };
            if to.map_or_else(is_outward, |to| to == *neighbour)
                && !peer.channel.send(if is_wire { &by_wire } else { &by_radio }.clone())
            {
                cx.count_drop(Reason::TableFull);
            }
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context, own: &NodeRecord) {
        if self.placement.deadline() <= cx.now {
            self.place(cx);
        }
        if self.sweep_at <= cx.now {
            self.sweep(cx);
        }
        if self.gather_until <= cx.now && self.has_gathered(cx.now) {
            self.gather_until = cx.now + GATHER;
            let changed = self.gateways.update(cx.now, cx.me, own).into_iter();
            self.news.extend(changed.map(|(node, was_cut_off)| News::Gateway { node, was_cut_off }));
            self.update_neighbourhood(cx);
            self.tell_neighbours(cx);
        }
        for (neighbour, gateway, sequence) in std::mem::take(&mut self.gateways.requests) {
            self.send(cx, neighbour, &Note::Renew(gateway, sequence));
        }
        if self.rebalance_at <= cx.now {
            self.rebalance_at = Instant::NEVER;
            let places: Vec<_> = self.places(cx.me).collect();
            for (to, slot, at, binding) in self.table.rebalance(cx.now, cx.me, &places) {
                self.give(cx, to, slot, at, binding);
            }
        }
        while let Some((topic, binding)) = (self.settles_at() <= cx.now).then(|| self.table.pop_due(cx.now)).flatten() {
            (0..POINTS).for_each(|point| self.seek_slot(cx, Slot { topic, point }, Some(binding.clone())));
        }
    }

    /// Hands over each parcel that is due, with the neighbour that it is for and whether it is a repeat.
    pub fn transmit(&mut self, now: Instant, mut send: impl FnMut(NodeId, Parcel<'_>, bool)) {
        for (neighbour, peer) in &mut self.peers {
            peer.channel
                .poll(now)
                .into_iter()
                .for_each(|(number, is_repeat, notes)| send(*neighbour, Parcel::Notes { number, notes }, is_repeat));
        }
    }

    pub fn deadline(&self) -> Instant {
        let gathered = if self.has_gathered(Instant::default()) {
            self.gather_until
        } else {
            self.gateways.deadline().max(self.gather_until)
        };
        let own = [self.placement.deadline(), gathered, self.rebalance_at, self.sweep_at];
        let channels = self.peers.values().map(|peer| peer.channel.deadline());
        channels.chain(own).fold(self.table.deadline().max(self.settles_at()), Instant::min)
    }

    pub(super) fn send(&mut self, cx: &mut Context, neighbour: NodeId, note: &Note) {
        match self.peers.get_mut(&neighbour).map(|peer| peer.channel.send(wire::encode(note))) {
            Some(true) => {}
            Some(false) => cx.count_drop(Reason::TableFull),
            None => cx.count_drop(Reason::NoRoute),
        }
    }

    /// Every node in sight that has a place, this one included.
    pub(super) fn places(&self, me: NodeId) -> impl Iterator<Item = (NodeId, Point)> {
        let others = self.neighbourhood.iter().filter_map(|(node, near)| Some((node, near.place?.at)));
        others.chain(self.here().map(|at| (me, at)))
    }

    pub(super) fn point_of(&self, cx: &Context, slot: Slot) -> Point {
        self.world.point(slot.topic.hash(slot.point), world_step(cx))
    }

    pub(super) fn plan_rebalance(&mut self, now: Instant) {
        self.rebalance_at = self.rebalance_at.min(now + REBALANCE_AFTER);
    }

    fn on_note(&mut self, cx: &mut Context, from: NodeId, note: Note) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        match note {
            Note::Greeting => {
                self.gateways.start_over(from);
                self.table.forget_holder(from);
                self.rebalance_at = self.rebalance_at.min(cx.now + REBALANCE_AFTER);
                self.news.push_back(News::Delivery(Delivery::Newcomer(from)));
                let known = self.neighbourhood.start_over(from);
                (peer.told, peer.unrepeated) = (0, (!known.is_empty()).then(|| (cx.now + REPEAT_LIMIT, known)));
                self.sweep_at = peer.unrepeated.as_ref().map_or(self.sweep_at, |(due, _)| self.sweep_at.min(*due));
            }
            Note::Adverts(adverts) => {
                if let Some((_, nodes)) = &mut peer.unrepeated {
                    nodes.retain(|node| adverts.iter().all(|advert| advert.node != *node));
                }
                let radius = cx.config.geography.neighbourhood;
                adverts.into_iter().for_each(|advert| self.neighbourhood.hear(radius, from, advert));
            }
            Note::Here { position, world } => {
                let is_wire = self.neighbourhood.hop(from).is_some_and(|hop| hop.is_wire);
                self.placement.hear(cx.now, from, position, is_wire);
                // A better frame comes with its own world, so the node joins it before it takes that in.
                if self.placement.position.is_none_or(|own| position.frame < own.frame) {
                    self.place(cx);
                }
                if self.placement.position.is_some_and(|own| own.frame == position.frame) {
                    self.change_world(cx, |ours, now| ours.merge(now, world));
                }
            }
            Note::Scout(scout, errand) => self.on_scout(cx, Some(from), scout, errand),
            Note::Backtrack(scout, errand) => self.on_backtrack(cx, scout, errand),
            Note::Report(trail, finding) => self.on_report(cx, Some(from), trail, finding),
            Note::Gift { to, hop_limit, slot, at, binding } => self.on_gift(cx, to, hop_limit, slot, at, binding),
            Note::Rumour { origin, reach, binding } => {
                self.news.push_back(News::Delivery(Delivery::Rumour { origin, reach, binding }))
            }
            Note::Gateway(node, approach) => self.gateways.hear(cx.me, from, node, approach),
            Note::Renew(node, sequence) => self.gateways.on_request(cx.now, cx.me, node, sequence),
            Note::Lost(node) => self.news.push_back(News::Lost { node, via: from }),
        }
    }

    fn place(&mut self, cx: &mut Context) {
        let (frame, told) = (self.placement.position.map(|old| old.frame), self.placement.published);
        self.edition += u64::from(self.placement.step(cx, &self.neighbourhood));
        if self.placement.position.map(|new| new.frame) != frame {
            self.change_world(cx, |world, _| {
                *world = World::default();
                true
            });
        }
        if let Some(place) = self.placement.published.filter(|place| Some(*place) != told) {
            self.neighbourhood.set_own(cx.me, &cx.config.name, Some(place));
            self.news.push_back(News::Moved);
            self.plan_rebalance(cx.now);
        }
        self.include_own_place(cx);
    }

    fn include_own_place(&mut self, cx: &mut Context) {
        if let Some(at) = self.placement.at_rest() {
            let step = world_step(cx);
            self.change_world(cx, |world, now| world.include(now, at, step));
        }
    }

    fn change_world(&mut self, cx: &mut Context, change: impl FnOnce(&mut World, Instant) -> bool) {
        let reach = self.world.reach();
        self.edition += u64::from(change(&mut self.world, cx.now));
        if self.world.reach() != reach {
            self.resized = cx.now;
            self.table.publish_all_again(cx.now);
        }
    }

    fn sweep(&mut self, cx: &mut Context) {
        self.sweep_at = cx.now + SWEEP;
        self.pathfinder.expire(cx.now);
        self.include_own_place(cx);
        let (radius, step, world) = (cx.config.geography.neighbourhood, world_step(cx), self.world);
        let is_in_place = cx.now - self.resized < SWEEP || cx.now - self.resized > 3 * SWEEP;
        self.table.retain(cx.now, |slot, at| is_in_place || at == world.point(slot.topic.hash(slot.point), step));
        for (neighbour, peer) in &mut self.peers {
            for node in peer.unrepeated.take_if(|(due, _)| *due <= cx.now).into_iter().flat_map(|(_, nodes)| nodes) {
                self.neighbourhood.hear(radius, *neighbour, Advert { node, way: Way::WITHDRAWN, name: None });
            }
            self.sweep_at = peer.unrepeated.as_ref().map_or(self.sweep_at, |(due, _)| self.sweep_at.min(*due));
        }
    }

    /// A neighbour that has yet to acknowledge is told later, and then only of the latest.
    fn has_gathered(&self, now: Instant) -> bool {
        let is_owed = |(neighbour, peer): (&NodeId, &Peer)| {
            peer.channel.is_idle()
                && (peer.told < self.edition || self.neighbourhood.owes(*neighbour) || self.gateways.owes(*neighbour))
        };
        self.neighbourhood.is_stale() || self.gateways.is_stale(now) || self.peers.iter().any(is_owed)
    }

    fn update_neighbourhood(&mut self, cx: &mut Context) {
        for (node, old) in self.neighbourhood.update(cx.me, cx.config.geography.neighbourhood) {
            let new = self.neighbourhood.get(node);
            if old.map(|near| near.via) != new.map(|near| near.via) {
                self.news.push_back(News::Near(node));
            }
            let place = |near: Option<Near>| near?.place;
            if place(old) != place(new) {
                self.plan_rebalance(cx.now);
                self.placement.wake(cx.now);
            }
        }
    }

    fn tell_neighbours(&mut self, cx: &mut Context) {
        let here = |position: Position| wire::encode(&Note::Here { position, world: self.world.edges(cx.now) });
        for (neighbour, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.channel.is_idle()) {
            let is_behind = std::mem::replace(&mut peer.told, self.edition) < self.edition;
            let adverts = self.neighbourhood.news_for(cx.me, *neighbour);
            let adverts = adverts.chunks(ADVERTS_PER_NOTE).map(|some| wire::encode(&Note::Adverts(some.to_vec())));
            let gateways = self
                .gateways
                .news_for(*neighbour)
                .into_iter()
                .map(|(node, way)| wire::encode(&Note::Gateway(node, way)));
            for note in gateways.chain(self.placement.position.filter(|_| is_behind).map(here)).chain(adverts) {
                peer.channel.send(note);
            }
        }
    }
}

fn world_step(cx: &Context) -> i32 {
    2 * i32::from(cx.config.geography.range_m)
}
