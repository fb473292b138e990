//! The layer that neighbours run together: places, the neighbourhood, gateways, scouts and the hash table. It knows nothing of
//! clients or of the kernel's tables.

mod peers;
mod probes;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use baton_schema::NodeId;

use super::{
    Delivery,
    dht::{Binding, POINTS, Slot, Table, Topic},
    gateways::Gateways,
    message::{Errand, Note, Trodden},
    neighbourhood::{Near, Neighbourhood},
    placement::Placement,
    plane::World,
    probe::{Pathfinder, Scout},
};
use crate::{
    Instant, Point,
    api::time::{millis, seconds},
    context::Context,
    wire::NodeRecord,
};
use peers::Peer;

/// Changes to the neighbourhood and to this node's position gather for this long before the neighbours are told.
const GATHER: Duration = millis(20);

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
    pub described: Option<NodeRecord>,
    pub world: World,
    /// When the world last changed its size.
    resized: Instant,
    /// Counts the changes of this node's position and of its world.
    pub edition: u64,
    pub peers: BTreeMap<NodeId, Peer>,
    /// Until then, changes gather.
    pub gather_until: Instant,
    rebalance_at: Instant,
    pub sweep_at: Instant,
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
            stamp: (cx.rng.u32(..), 0),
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

    pub fn seek_route(&mut self, cx: &mut Context, node: NodeId, at: Point, is_thorough: bool) {
        let (scout, origin_at) = (Scout::new(cx.rng.u32(..), at), self.here().unwrap_or_default());
        self.on_scout(cx, None, scout, Errand::Route { node, origin_at, is_thorough });
    }

    /// Asks at both of a topic's points. Each answers with [`News::Found`].
    pub fn look_up(&mut self, cx: &mut Context, topic: Topic) {
        (0..POINTS).for_each(|point| self.seek_slot(cx, Slot { topic, point }, None));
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

    pub fn deadline(&self) -> Instant {
        let gathered = if self.has_gathered(Instant::default()) {
            self.gather_until
        } else {
            self.gateways.deadline().max(self.gather_until)
        };
        let own = [self.placement.deadline(), gathered, self.rebalance_at, self.sweep_at];
        let channels = self.peers.values().map(Peer::deadline);
        channels.chain(own).fold(self.table.deadline().max(self.settles_at()), Instant::min)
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

    pub(super) fn on_note(&mut self, cx: &mut Context, from: NodeId, note: Note) {
        match note {
            Note::Greeting => self.on_greeting(cx, from),
            Note::Adverts(adverts) => self.on_adverts(cx, from, adverts),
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
        let (step, world) = (world_step(cx), self.world);
        let is_in_place = cx.now - self.resized < SWEEP || cx.now - self.resized > 3 * SWEEP;
        self.table.retain(cx.now, |slot, at| is_in_place || at == world.point(slot.topic.hash(slot.point), step));
        self.forget_unrepeated(cx);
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
}

fn world_step(cx: &Context) -> i32 {
    2 * i32::from(cx.config.geography.range_m)
}
