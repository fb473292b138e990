//! Where a node is. An anchor is told; any other node hangs from its neighbours on springs, as in the paper.
//!
//! Two things are added. A mesh without anchors grows outward from one seed, its lowest id. And nodes that are several
//! hops apart push each other away, or else the springs would pull a mesh with few anchors into a heap.

use std::time::Duration;

use baton_schema::NodeId;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::neighbourhood::Neighbourhood;
use crate::{
    Instant, Point,
    api::time::{millis, seconds},
    context::Context,
};

/// The length of a spring at rest, and the least distance per hop between other nodes, in radio ranges.
const REST_LENGTH: f64 = 0.25;
const PER_HOP: f64 = 0.45;

/// Between steps. A node moves only if the springs pull it further than `LEAST_STEP` ranges, and each move raises that
/// bar by `STIFFENING` of itself, so every node comes to rest.
const STEP: Duration = millis(100);
const LEAST_STEP: f64 = 0.06;
const STIFFENING: f64 = 0.15;

/// The whole neighbourhood hears of a place once it has lasted this long, if it is this many ranges from the last.
const SETTLED: Duration = millis(500);
const WORTH_TELLING: f64 = 0.2;

/// A node waits this long for a place to reach it before it seeds one.
const SEED_AFTER: Duration = seconds(2);

/// The frame of the anchors. Any other is named after its seed, and gives way to a lower one.
const ANCHORED: NodeId = NodeId::NONE;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub frame: NodeId,
    pub at: Point,
}

/// What the neighbourhood knows of a node's position.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub at: Point,
    pub is_anchor: bool,
}

#[derive(Debug)]
pub(super) struct Placement {
    pub position: Option<Position>,
    pub published: Option<Place>,
    /// With whether a wire leads there, which says nothing of distance.
    neighbours: FxHashMap<NodeId, (Position, bool)>,
    moves: u32,
    moved: Instant,
    due: Instant,
}

impl Placement {
    pub fn new(now: Instant) -> Self {
        Self { position: None, published: None, neighbours: FxHashMap::default(), moves: 0, moved: now, due: now }
    }

    pub fn hear(&mut self, now: Instant, neighbour: NodeId, position: Position, is_wire: bool) {
        if self.neighbours.insert(neighbour, (position, is_wire)).is_none() {
            self.moves = 0;
        }
        self.wake(now);
    }

    pub fn forget(&mut self, neighbour: NodeId) {
        self.neighbours.remove(&neighbour);
    }

    pub fn wake(&mut self, now: Instant) {
        self.due = self.due.min(now.max(self.moved + STEP));
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// The node's position, unless it is still on the move.
    pub fn at_rest(&self) -> Option<Point> {
        self.position.map(|position| position.at).filter(|_| self.due == Instant::NEVER)
    }

    /// The radio range in the plane's metres.
    pub fn range(&self, cx: &Context) -> f64 {
        f64::from(cx.config.geography.range_m) * self.position.map_or(1.0, |position| position.at.scale())
    }

    /// Returns whether the node has moved.
    pub fn step(&mut self, cx: &mut Context, neighbourhood: &Neighbourhood) -> bool {
        let (old, anchor) = (self.position, cx.config.geography.position);
        self.position = anchor.map(|at| Position { frame: ANCHORED, at }).or_else(|| self.pulled(cx, neighbourhood));
        let has_moved = self.position != old;
        if has_moved {
            let is_same_frame = old.map(|old| old.frame) == self.position.map(|new| new.frame);
            (self.moved, self.moves) = (cx.now, if is_same_frame { self.moves + 1 } else { 0 });
        }
        let Some(Position { at, .. }) = self.position else {
            self.due = cx.now + SEED_AFTER / 4;
            return false;
        };
        let (place, settled) = (Place { at, is_anchor: anchor.is_some() }, self.moved + SETTLED);
        let is_news = self.published.is_none_or(|told| {
            told.is_anchor != place.is_anchor || told.at.distance(at) > WORTH_TELLING * self.range(cx)
        });
        if is_news && (place.is_anchor || settled <= cx.now) {
            self.published = Some(place);
        }
        self.due = match has_moved {
            true => cx.now + STEP,
            false if is_news && cx.now < settled => settled,
            false => Instant::NEVER,
        };
        has_moved
    }

    fn pulled(&self, cx: &mut Context, neighbourhood: &Neighbourhood) -> Option<Position> {
        let frames = self.neighbours.values().map(|(position, _)| *position).chain(self.position);
        let Some(frame) = frames.map(|position| position.frame).min() else {
            let is_seed = cx.now - self.moved >= SEED_AFTER && neighbourhood.iter().all(|(node, _)| node > cx.me);
            return is_seed.then_some(Position { frame: cx.me, at: Point::default() });
        };
        let in_frame = || self.neighbours.values().filter(|(position, _)| position.frame == frame);
        let springs: Vec<Point> = in_frame().filter(|(_, is_wire)| !is_wire).map(|(position, _)| position.at).collect();
        let Some(own) = self.position.filter(|own| own.frame == frame) else {
            let beside = in_frame().map(|(position, _)| position.at).take(usize::from(springs.is_empty()));
            let centre = mean(springs.iter().copied().chain(beside).map(|at| (at.exact(), 1.0)))?;
            let reach = f64::from(cx.config.geography.range_m) * Point::nearest(centre).scale();
            let at = Point::nearest(centre.map(|axis| axis + (cx.rng.f64() - 0.5) * reach / 2.0));
            return Some(Position { frame, at });
        };

        // Each term names the spot where it would be at rest. Their weighted mean lowers the potential, as in de Leeuw's
        // stress majorisation, which needs no line search.
        let range = self.range(cx);
        let pulls = springs.iter().map(|other| (towards(*other, own.at, REST_LENGTH * range), 1.0));
        let pushes = neighbourhood.iter().filter(|(_, near)| near.hops > 1).filter_map(|(_, near)| {
            let (other, hops) = (near.place?.at, f64::from(near.hops));
            let least = PER_HOP * hops * range;
            (other.distance(own.at) < least).then(|| (towards(other, own.at, least), 1.0 / hops))
        });
        let at = mean(pulls.chain(pushes)).map_or(own.at, Point::nearest);
        let bar = LEAST_STEP * range * (1.0 + STIFFENING * f64::from(self.moves));
        Some(if at.distance(own.at) > bar { Position { frame, at } } else { own })
    }
}

/// The spot at `length` from `from`, on the way to `to`.
fn towards(from: Point, to: Point, length: f64) -> [f64; 2] {
    let (share, [x, y], [to_x, to_y]) = (length / from.distance(to).max(1.0), from.exact(), to.exact());
    [x + (to_x - x) * share, y + (to_y - y) * share]
}

fn mean(spots: impl Iterator<Item = ([f64; 2], f64)>) -> Option<[f64; 2]> {
    let (x, y, total) =
        spots.fold((0.0, 0.0, 0.0), |sum, ([x, y], weight)| (sum.0 + x * weight, sum.1 + y * weight, sum.2 + weight));
    (total > 0.0).then(|| [x / total, y / total])
}
