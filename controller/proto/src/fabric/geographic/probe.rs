//! How a probe finds its way to coordinates beyond the neighbourhood. The paper calls this ballistic forwarding.
//!
//! Each hop aims at the node of its neighbourhood that is nearest to the goal. A node that knows none nearer than
//! itself is *blocked*, and its surroundings become a forbidden sector for that probe. A probe enters no node twice,
//! and backtracks when it has nowhere to go. That makes it a depth-first search, which arrives whatever the coordinates
//! are. They only put its choices in order.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::NodeId;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{neighbourhood::Neighbourhood, plane::SpatialPrefix};
use crate::{Instant, Point, api::time::seconds};

/// The lengths of a probe's lists, so that it fits a packet along with a record. Forgetting the oldest visited node or
/// forbidden sector only costs it time. A probe whose return path is too long is dropped.
const MAX_RECENT_NODES: usize = 16;
const MAX_FORBIDDEN_SECTORS: usize = 12;
const MAX_RETURN_PATH: usize = 80;

/// A search for a node that no longer exists ends after this many hops.
const MAX_HOPS: u16 = 8192;

/// The radius of a forbidden sector, as a share of the blocked node's distance to the edge of its neighbourhood.
const FORBIDDEN_SHARE: f64 = 0.7;

/// A node remembers a probe's visit for one to two periods of this length, and this many visits in each period.
const VISIT_PERIOD: Duration = seconds(10);
const MAX_VISITS: usize = 16_384;

/// How long, and for how many spatial prefixes, a node remembers the direction that leads round a void.
const DIRECTION_LIFETIME: Duration = seconds(300);
const MAX_DIRECTIONS: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Probe {
    pub id: u32,
    pub goal: Point,
    pub return_path: ReturnPath,
    hops: u16,
    recent: Vec<NodeId>,
    /// The centre and the radius of each forbidden sector.
    forbidden: Vec<(Point, u16)>,
}

/// A loose source route back to a probe's origin. The origin comes first, and each node is in the next one's
/// neighbourhood.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ReturnPath(Vec<NodeId>);

impl ReturnPath {
    pub fn origin(&self) -> NodeId {
        self.0.first().copied().unwrap_or_default()
    }

    /// Cuts off all that follows the earliest node in this node's neighbourhood, which takes out every detour.
    /// Returns the next hop to that node.
    pub fn shorten(&mut self, me: NodeId, neighbourhood: &Neighbourhood) -> Option<NodeId> {
        let earliest = self.0.iter().position(|node| *node == me || neighbourhood.get(*node).is_some())?;
        self.0.truncate(earliest + 1);
        Some(neighbourhood.get(*self.0.last()?)?.via)
    }
}

impl Probe {
    pub fn new(id: u32, goal: Point) -> Self {
        Self { id, goal, return_path: ReturnPath::default(), hops: 0, recent: Vec::new(), forbidden: Vec::new() }
    }

    /// Starts a new search from where the probe is, with the same return path.
    pub fn retarget(&mut self, id: u32, goal: Point) {
        *self = Self { return_path: std::mem::take(&mut self.return_path), hops: self.hops, ..Self::new(id, goal) };
    }

    /// Records that the probe is at this node. Returns false if it has gone too far.
    pub fn record_hop(&mut self, me: NodeId, neighbourhood: &Neighbourhood) -> bool {
        self.return_path.shorten(me, neighbourhood);
        if self.return_path.0.last() != Some(&me) {
            self.return_path.0.push(me);
        }
        push_bounded(&mut self.recent, me, MAX_RECENT_NODES);
        self.hops = self.hops.saturating_add(1);
        self.hops <= MAX_HOPS && self.return_path.0.len() <= MAX_RETURN_PATH
    }

    pub fn was_blocked(&self) -> bool {
        !self.forbidden.is_empty()
    }

    fn key(&self) -> ProbeKey {
        (self.return_path.origin(), self.id)
    }

    fn rank(&self, at: Point) -> Rank {
        let contains = |(centre, radius): &(Point, u16)| centre.squared_distance(at) <= u64::from(*radius).pow(2);
        Rank { is_forbidden: self.forbidden.iter().any(contains), squared_distance: at.squared_distance(self.goal) }
    }

    /// The next hop to the best node of the neighbourhood. If none beats `here`, this node is blocked.
    fn greedy_hop(&mut self, here: Point, neighbourhood: &Neighbourhood) -> Option<NodeId> {
        let positioned = || neighbourhood.iter().filter_map(|(_, route)| Some((route.position?.at, route)));
        let best = positioned().map(|(at, route)| (self.rank(at), route.weight, route.via)).min();
        let own = self.rank(here);
        let next = best.filter(|(rank, ..)| *rank < own).map(|(.., via)| via);
        if next.is_none() && !own.is_forbidden {
            let width = positioned().map(|(at, _)| at.distance(here)).fold(0.0, f64::max);
            push_bounded(&mut self.forbidden, (here, (width * FORBIDDEN_SHARE) as u16), MAX_FORBIDDEN_SECTORS);
        }
        next
    }

    /// Of the neighbours that `is_open` allows, the one that has the best node in its own neighbourhood.
    fn best_neighbour(&self, neighbourhood: &Neighbourhood, is_open: impl Fn(&NodeId) -> bool) -> Option<NodeId> {
        let open = neighbourhood.peers().filter(|(neighbour, ..)| is_open(neighbour));
        let ranked = open.map(|(neighbour, link, distances)| {
            let ranks = distances
                .filter_map(|(_, it)| Some((self.rank(it.position?.at), it.weight.saturating_add(link.weight))));
            (ranks.min().unwrap_or((Rank::WORST, 0)), neighbour)
        });
        ranked.min().map(|(_, neighbour)| neighbour)
    }
}

/// A probe's origin and its id.
type ProbeKey = (NodeId, u32);

/// How good a spot is for a probe. Lower is better: outside the forbidden sectors first, and then nearer to the goal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_forbidden: bool,
    squared_distance: u64,
}

impl Rank {
    const WORST: Self = Self { is_forbidden: true, squared_distance: u64::MAX };
}

#[derive(Debug, PartialEq)]
pub(super) enum NextHop {
    Forward(NodeId),
    Backtrack(NodeId),
    /// The probe is back where its search began, and has been everywhere.
    Exhausted,
}

/// One node's state of the searches that pass through it.
#[derive(Debug, Default)]
pub(super) struct ProbeForwarder {
    /// The visits of the present period, and those of the one before.
    visits: [FxHashMap<ProbeKey, Visit>; 2],
    period_ends: Instant,
    /// The neighbour that led round a void to each spatial prefix, and when that is forgotten.
    directions: BTreeMap<SpatialPrefix, (NodeId, Instant)>,
}

#[derive(Debug)]
struct Visit {
    came_from: Option<NodeId>,
    tried: Vec<NodeId>,
}

impl ProbeForwarder {
    /// Returns false if the probe has been here before, or there is no room to remember it.
    pub fn enter(&mut self, now: Instant, probe: &Probe, came_from: Option<NodeId>) -> bool {
        self.expire(now);
        let key = probe.key();
        let is_new = self.visits.iter().all(|visits| !visits.contains_key(&key)) && self.visits[0].len() < MAX_VISITS;
        if is_new {
            self.visits[0].insert(key, Visit { came_from, tried: Vec::new() });
        }
        is_new
    }

    /// Where a probe goes that has entered this node or has backtracked to it. A learnt direction comes first, then the
    /// greedy choice, and then any neighbour that has not been tried.
    pub fn next_hop(&mut self, probe: &mut Probe, here: Point, neighbourhood: &Neighbourhood) -> NextHop {
        let key = probe.key();
        let Some(visit) = self.visits.iter_mut().find_map(|visits| visits.get_mut(&key)) else {
            return NextHop::Exhausted;
        };
        let prefix = SpatialPrefix::seen_from(here, probe.goal);
        let learnt = self.directions.get(&prefix).map(|(neighbour, _)| *neighbour);
        if learnt.is_some_and(|neighbour| visit.tried.contains(&neighbour) || neighbourhood.link(neighbour).is_none()) {
            self.directions.remove(&prefix);
        }
        let greedy = probe.greedy_hop(here, neighbourhood);
        let is_open = |neighbour: &NodeId| {
            // A link with the maximum metric has no controller at its far end to pass the probe on.
            neighbourhood.link(*neighbour).is_some_and(|link| link.weight < u32::MAX)
                && Some(*neighbour) != visit.came_from
                && !visit.tried.contains(neighbour)
                && !probe.recent.contains(neighbour)
        };
        match learnt.filter(is_open).or(greedy.filter(is_open)).or_else(|| probe.best_neighbour(neighbourhood, is_open))
        {
            Some(neighbour) => {
                visit.tried.push(neighbour);
                NextHop::Forward(neighbour)
            }
            None => visit.came_from.map_or(NextHop::Exhausted, NextHop::Backtrack),
        }
    }

    /// The reply to a probe that was blocked on its way to `goal` has come from `neighbour`.
    pub fn learn_direction(&mut self, now: Instant, here: Point, goal: Point, neighbour: NodeId) {
        let prefix = SpatialPrefix::seen_from(here, goal);
        if self.directions.len() < MAX_DIRECTIONS || self.directions.contains_key(&prefix) {
            self.directions.insert(prefix, (neighbour, now + DIRECTION_LIFETIME));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        if self.period_ends <= now {
            self.period_ends = now + VISIT_PERIOD;
            self.visits[1] = std::mem::take(&mut self.visits[0]);
            self.directions.retain(|_, (_, until)| now < *until);
        }
    }

    pub fn entries(&self) -> usize {
        self.directions.len() + self.visits.iter().map(FxHashMap::len).sum::<usize>()
    }
}

/// Appends an item, and drops the oldest ones beyond the limit.
fn push_bounded<T>(list: &mut Vec<T>, item: T, limit: usize) {
    list.drain(..(list.len() + 1).saturating_sub(limit));
    list.push(item);
}
