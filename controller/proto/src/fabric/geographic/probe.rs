//! Ballistic forwarding: how a scout finds its way to a place beyond the neighbourhood.
//!
//! Each hop aims at the node in sight that is nearest to the goal. A node that sees none nearer than itself is blocked,
//! and its surroundings are forbidden from then on. A scout enters no node twice, and one with nowhere to go backtracks.
//! That makes it a depth-first search, which arrives whatever the coordinates are; they only put its choices in order.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::NodeId;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{neighbourhood::Neighbourhood, plane::SpatialPrefix};
use crate::{Instant, Point, api::time::seconds};

/// What a scout carries, so that it fits a packet along with a record. Forgetting the oldest only costs it time.
const MAX_RECENT: usize = 16;
const MAX_FORBIDDEN: usize = 12;
const MAX_TRAIL: usize = 80;

/// A search for a node that no longer exists ends after this many hops.
const MAX_STEPS: u16 = 8192;

/// The share of the neighbourhood's width that a blocked node forbids.
const FORBIDDEN_SHARE: f64 = 0.7;

const MARK_LASTS: Duration = seconds(10);
const MAX_MARKS: usize = 16_384;

/// How long, and for how many spatial prefixes, a node remembers the way round a void.
const DIRECTION_LASTS: Duration = seconds(300);
const MAX_DIRECTIONS: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scout {
    pub id: u32,
    pub goal: Point,
    pub trail: Trail,
    steps: u16,
    recent: Vec<NodeId>,
    /// Around each blocked node: a centre and a radius.
    forbidden: Vec<(Point, u16)>,
}

/// A way home: nodes from the origin on, each within the neighbourhood of the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trail(Vec<NodeId>);

impl Trail {
    pub fn origin(&self) -> NodeId {
        self.0.first().copied().unwrap_or_default()
    }

    /// Cuts off all that follows the earliest node in sight, which takes out every detour. Returns the next hop to it.
    pub(super) fn shorten(&mut self, me: NodeId, neighbourhood: &Neighbourhood) -> Option<NodeId> {
        let earliest = self.0.iter().position(|node| *node == me || neighbourhood.get(*node).is_some())?;
        self.0.truncate(earliest + 1);
        Some(neighbourhood.get(self.0[earliest])?.via)
    }
}

impl Scout {
    pub fn new(id: u32, goal: Point) -> Self {
        Self { id, goal, trail: Trail::default(), steps: 0, recent: Vec::new(), forbidden: Vec::new() }
    }

    /// Starts a new search from here, with the same way home.
    pub fn turn_to(&mut self, id: u32, goal: Point) {
        *self = Self { trail: std::mem::take(&mut self.trail), steps: self.steps, ..Self::new(id, goal) };
    }

    /// Notes that the scout is here. Returns false if it has gone too far.
    pub(super) fn visit(&mut self, me: NodeId, neighbourhood: &Neighbourhood) -> bool {
        self.trail.shorten(me, neighbourhood);
        if self.trail.0.last() != Some(&me) {
            self.trail.0.push(me);
        }
        push_bounded(&mut self.recent, me, MAX_RECENT);
        self.steps = self.steps.saturating_add(1);
        self.steps <= MAX_STEPS && self.trail.0.len() <= MAX_TRAIL
    }

    pub fn was_blocked(&self) -> bool {
        !self.forbidden.is_empty()
    }

    /// Lower is better: outside the forbidden sectors first, and then nearer to the goal.
    fn rank(&self, at: Point) -> (bool, u64) {
        let is_inside = |(centre, radius): &(Point, u16)| centre.squared_distance(at) <= u64::from(*radius).pow(2);
        (self.forbidden.iter().any(is_inside), at.squared_distance(self.goal))
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Turn {
    Onward(NodeId),
    Back(NodeId),
    /// The scout is where it began, and has been everywhere.
    Nowhere,
}

#[derive(Debug, Default)]
pub(super) struct Pathfinder {
    /// The scouts that have been here: the present ones, and those of the period before.
    marks: [FxHashMap<(NodeId, u32), Mark>; 2],
    period_ends: Instant,
    directions: BTreeMap<SpatialPrefix, (NodeId, Instant)>,
}

#[derive(Debug)]
struct Mark {
    came_from: Option<NodeId>,
    tried: Vec<NodeId>,
}

impl Pathfinder {
    /// Returns false if the scout has been here before, or there is no room to note it.
    pub fn enter(&mut self, now: Instant, scout: &Scout, came_from: Option<NodeId>) -> bool {
        self.expire(now);
        let key = (scout.trail.origin(), scout.id);
        let is_new = self.marks.iter().all(|marks| !marks.contains_key(&key)) && self.marks[0].len() < MAX_MARKS;
        if is_new {
            self.marks[0].insert(key, Mark { came_from, tried: Vec::new() });
        }
        is_new
    }

    /// Where a scout that has entered here, or has come back, goes next.
    pub fn turn(&mut self, scout: &mut Scout, here: Point, neighbourhood: &Neighbourhood) -> Turn {
        let key = (scout.trail.origin(), scout.id);
        let Some(mark) = self.marks.iter_mut().find_map(|marks| marks.get_mut(&key)) else { return Turn::Nowhere };
        let prefix = SpatialPrefix::seen_from(here, scout.goal);
        let learnt = self.directions.get(&prefix).map(|(neighbour, _)| *neighbour);
        if learnt.is_some_and(|neighbour| mark.tried.contains(&neighbour) || neighbourhood.hop(neighbour).is_none()) {
            self.directions.remove(&prefix);
        }

        let placed = || neighbourhood.iter().filter_map(|(_, near)| Some((near.place?.at, near)));
        let best = placed().map(|(at, near)| (scout.rank(at), near.weight, near.via)).min();
        let own = scout.rank(here);
        let ahead = best.filter(|(rank, ..)| *rank < own).map(|(.., via)| via);
        if ahead.is_none() && !own.0 {
            let width = placed().map(|(at, _)| at.distance(here)).fold(0.0, f64::max);
            push_bounded(&mut scout.forbidden, (here, (width * FORBIDDEN_SHARE) as u16), MAX_FORBIDDEN);
        }

        let is_open = |neighbour: &NodeId| {
            // A shunned neighbour has no controller to pass the scout on.
            neighbourhood.hop(*neighbour).is_some_and(|hop| hop.weight < u32::MAX)
                && Some(*neighbour) != mark.came_from
                && !mark.tried.contains(neighbour)
                && !scout.recent.contains(neighbour)
        };
        let any_other = || {
            let open = neighbourhood.onward().filter(|(neighbour, ..)| is_open(neighbour));
            let ranked = open.map(|(neighbour, hop, ways)| {
                let best = ways
                    .filter_map(|(_, way)| Some((scout.rank(way.place?.at), way.weight.saturating_add(hop.weight))));
                (best.min().unwrap_or(((true, u64::MAX), 0)), neighbour)
            });
            ranked.min().map(|(_, neighbour)| neighbour)
        };
        match learnt.filter(is_open).or(ahead.filter(is_open)).or_else(any_other) {
            Some(neighbour) => {
                mark.tried.push(neighbour);
                Turn::Onward(neighbour)
            }
            None => mark.came_from.map_or(Turn::Nowhere, Turn::Back),
        }
    }

    /// A scout that was blocked on its way to `goal` has come home past here, from `neighbour`.
    pub fn learn(&mut self, now: Instant, here: Point, goal: Point, neighbour: NodeId) {
        let prefix = SpatialPrefix::seen_from(here, goal);
        if self.directions.len() < MAX_DIRECTIONS || self.directions.contains_key(&prefix) {
            self.directions.insert(prefix, (neighbour, now + DIRECTION_LASTS));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        if self.period_ends <= now {
            self.period_ends = now + MARK_LASTS;
            self.marks[1] = std::mem::take(&mut self.marks[0]);
            self.directions.retain(|_, (_, until)| now < *until);
        }
    }

    pub fn entries(&self) -> usize {
        self.directions.len() + self.marks.iter().map(FxHashMap::len).sum::<usize>()
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, limit: usize) {
    list.drain(..(list.len() + 1).saturating_sub(limit));
    list.push(item);
}
