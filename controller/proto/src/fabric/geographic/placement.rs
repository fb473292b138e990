//! This node's coordinates. An anchor has them configured. Any other node finds them by the paper's spring model, in
//! which each radio link is a spring.
//!
//! Two things are added. A mesh without anchors grows outward from one seed, its lowest id. And nodes that are several
//! hops apart repel each other, or else the springs would pull a mesh with few anchors into a heap.

use std::time::Duration;

use baton_schema::NodeId;
use rustc_hash::FxHashMap;

use super::{
    neighbourhood::Neighbourhood,
    plane::{Coordinates, Position},
};
use crate::{
    Instant, Point,
    api::time::{millis, seconds},
    context::Context,
};

/// The length of a spring at rest, in radio ranges.
const REST_LENGTH: f64 = 0.25;

/// The distance per hop, in radio ranges, below which nodes that are not neighbours repel each other.
const MIN_DISTANCE_PER_HOP: f64 = 0.45;

/// The time between two steps of the model.
const STEP_INTERVAL: Duration = millis(100);

/// A node moves only if the springs pull it further than `MIN_MOVE` radio ranges. Each move raises that threshold by
/// the share `DAMPING` of it, so every node comes to rest.
const MIN_MOVE: f64 = 0.06;
const DAMPING: f64 = 0.15;

/// A position is published once it has lasted this long, if it is this many radio ranges from the last one published.
const PUBLISH_DELAY: Duration = millis(500);
const MIN_PUBLISHED_MOVE: f64 = 0.2;

/// A node waits this long for coordinates to reach it from a neighbour before it seeds a frame of its own.
const SEED_DELAY: Duration = seconds(2);

#[derive(Debug)]
pub(super) struct Placement {
    pub coordinates: Option<Coordinates>,
    pub published: Option<Position>,
    /// Each neighbour's coordinates, and whether a tunnel leads there, which says nothing of distance.
    neighbours: FxHashMap<NodeId, (Coordinates, bool)>,
    /// The moves since the last new neighbour or frame.
    moves: u32,
    last_move: Instant,
    due: Instant,
}

impl Placement {
    pub fn new(now: Instant) -> Self {
        let neighbours = FxHashMap::default();
        Self { coordinates: None, published: None, neighbours, moves: 0, last_move: now, due: now }
    }

    pub fn set_neighbour(&mut self, now: Instant, neighbour: NodeId, coordinates: Coordinates, is_tunnel: bool) {
        if self.neighbours.insert(neighbour, (coordinates, is_tunnel)).is_none() {
            self.moves = 0;
        }
        self.schedule_step(now);
    }

    pub fn remove_neighbour(&mut self, neighbour: NodeId) {
        self.neighbours.remove(&neighbour);
    }

    pub fn schedule_step(&mut self, now: Instant) {
        self.due = self.due.min(now.max(self.last_move + STEP_INTERVAL));
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    pub fn frame(&self) -> Option<NodeId> {
        self.coordinates.map(|own| own.frame)
    }

    /// Where the node is, unless it is still on the move.
    pub fn at_rest(&self) -> Option<Point> {
        self.coordinates.map(|own| own.at).filter(|_| self.due == Instant::NEVER)
    }

    /// The radio range in the plane's metres.
    pub fn range(&self, cx: &Context) -> f64 {
        f64::from(cx.config.geography.range_m) * self.coordinates.map_or(1.0, |own| own.at.scale())
    }

    /// Returns whether the node has moved.
    pub fn step(&mut self, cx: &mut Context, neighbourhood: &Neighbourhood) -> bool {
        let (old, old_frame, anchor) = (self.coordinates, self.frame(), cx.config.geography.position);
        self.coordinates = match anchor {
            Some(at) => Some(Coordinates { frame: Coordinates::ANCHORED, at }),
            None => self.next_coordinates(cx, neighbourhood),
        };
        let has_moved = self.coordinates != old;
        if has_moved {
            (self.last_move, self.moves) = (cx.now, if self.frame() == old_frame { self.moves + 1 } else { 0 });
        }
        let Some(Coordinates { at, .. }) = self.coordinates else {
            self.due = cx.now + SEED_DELAY / 4;
            return false;
        };
        let (position, settled) = (Position { at, is_anchor: anchor.is_some() }, self.last_move + PUBLISH_DELAY);
        let is_worth_publishing = self.published.is_none_or(|old| {
            old.is_anchor != position.is_anchor || old.at.distance(at) > MIN_PUBLISHED_MOVE * self.range(cx)
        });
        if is_worth_publishing && (position.is_anchor || settled <= cx.now) {
            self.published = Some(position);
        }
        self.due = if has_moved {
            cx.now + STEP_INTERVAL
        } else if is_worth_publishing && cx.now < settled {
            settled
        } else {
            Instant::NEVER
        };
        has_moved
    }

    /// Seeds a frame, joins the lowest frame that a neighbour has, or moves within it.
    fn next_coordinates(&self, cx: &mut Context, neighbourhood: &Neighbourhood) -> Option<Coordinates> {
        let Some(frame) = self.neighbours.values().map(|(theirs, _)| theirs.frame).chain(self.frame()).min() else {
            let is_seed = cx.now - self.last_move >= SEED_DELAY && neighbourhood.iter().all(|(node, _)| node > cx.me);
            return is_seed.then_some(Coordinates { frame: cx.me, at: Point::default() });
        };
        let in_frame = || self.neighbours.values().filter(|(theirs, _)| theirs.frame == frame);
        let springs: Vec<Point> = in_frame().filter(|(_, is_tunnel)| !is_tunnel).map(|(theirs, _)| theirs.at).collect();
        if let Some(own) = self.coordinates.filter(|own| own.frame == frame) {
            return Some(Coordinates { frame, at: self.relax(cx, own.at, &springs, neighbourhood) });
        }
        // The node starts at random near its radio neighbours, or near the far end of a tunnel if it has none.
        let fallback = in_frame().map(|(theirs, _)| theirs.at).next().filter(|_| springs.is_empty());
        let centre = weighted_mean(springs.iter().copied().chain(fallback).map(|at| (at.exact(), 1.0)))?;
        let range = f64::from(cx.config.geography.range_m) * Point::nearest(centre).scale();
        Some(Coordinates { frame, at: Point::nearest(centre.map(|axis| axis + (cx.rng.f64() - 0.5) * range / 2.0)) })
    }

    /// Each force names the spot where it would be at rest. Their weighted mean lowers the potential, as in de Leeuw's
    /// stress majorisation, which needs no line search.
    fn relax(&self, cx: &Context, here: Point, springs: &[Point], neighbourhood: &Neighbourhood) -> Point {
        let range = self.range(cx);
        let pulls = springs.iter().map(|other| (towards(*other, here, REST_LENGTH * range), 1.0));
        let pushes = neighbourhood.iter().filter(|(_, route)| route.hops > 1).filter_map(|(_, route)| {
            let (other, hops) = (route.position?.at, f64::from(route.hops));
            let least = MIN_DISTANCE_PER_HOP * hops * range;
            (other.distance(here) < least).then(|| (towards(other, here, least), 1.0 / hops))
        });
        let balance = weighted_mean(pulls.chain(pushes)).map_or(here, Point::nearest);
        let threshold = MIN_MOVE * range * (1.0 + DAMPING * f64::from(self.moves));
        if balance.distance(here) > threshold { balance } else { here }
    }
}

/// The spot at `length` from `from`, on the way to `to`.
fn towards(from: Point, to: Point, length: f64) -> [f64; 2] {
    let (share, [x, y], [to_x, to_y]) = (length / from.distance(to).max(1.0), from.exact(), to.exact());
    [x + (to_x - x) * share, y + (to_y - y) * share]
}

fn weighted_mean(spots: impl Iterator<Item = ([f64; 2], f64)>) -> Option<[f64; 2]> {
    let (x, y, total) =
        spots.fold((0.0, 0.0, 0.0), |sum, ([x, y], weight)| (sum.0 + x * weight, sum.1 + y * weight, sum.2 + weight));
    (total > 0.0).then(|| [x / total, y / total])
}
