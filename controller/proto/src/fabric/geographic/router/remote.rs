//! Nodes beyond the neighbourhood: where they are, the routes that scouts have laid to them, and the searches for both.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, Reason};

use super::message::Trodden;
use crate::{
    Instant, Point,
    api::time::{millis, seconds},
    context::{Context, Timers},
    wire::{Name, Routed},
};

/// A route is dropped when nothing has used it for this long. Its stamp is read this often.
pub(super) const ROUTE_LIFETIME: Duration = seconds(12);
pub(super) const CHECK: Duration = seconds(4);

/// Places are remembered for this long after their last use, and a failed search for this long.
const MEMORY: Duration = seconds(60);
const LOSS_LASTS: Duration = seconds(3);

/// The wait after each attempt of a search. Only the last goes on past the place where the node should be.
const WAITS: [Duration; 3] = [millis(500), millis(700), millis(1500)];

const MAX_SEARCHES: usize = 1024;

/// Unicast messages that wait for one route.
const MAX_WAITING: usize = 64;

#[derive(Default)]
pub(super) struct Far {
    nodes: BTreeMap<NodeId, Distant>,
    searches: BTreeMap<NodeId, Search>,
    pub attempts: Timers<NodeId>,
    pub checks: Timers<NodeId>,
}

#[derive(Default)]
pub(super) struct Distant {
    pub at: Option<Point>,
    pub name: Option<Name>,
    /// With the neighbour that it leads through.
    pub route: Option<(Trodden, NodeId)>,
    /// When it was last heard of or written to.
    pub touched: Instant,
    /// When the kernel last sent it a packet.
    pub carried: Option<Instant>,
    pub lost: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Search {
    attempts: usize,
    /// The table has been asked, and no scout has been sent since.
    pub awaits_place: bool,
    waiting: Vec<Routed>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Attempt {
    Scout(Point),
    LookUp,
    GiveUp,
}

impl Far {
    pub fn get(&self, node: NodeId) -> Option<&Distant> {
        self.nodes.get(&node)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &Distant)> {
        self.nodes.iter().map(|(node, distant)| (*node, distant))
    }

    /// `None` if there is no room.
    pub fn touch(&mut self, cx: &mut Context, node: NodeId) -> Option<&mut Distant> {
        if self.nodes.len() >= cx.config.max_nodes && !self.nodes.contains_key(&node) {
            cx.count_drop(Reason::TableFull);
            return None;
        }
        let distant = self.nodes.entry(node).or_default();
        distant.touched = cx.now;
        Some(distant)
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Distant> {
        self.nodes.get_mut(&node)
    }

    /// Takes a report's route, unless a later report has passed. Each report lays its route from the destination
    /// outward, so following the latest cannot lead in a circle.
    pub fn lay(&mut self, cx: &mut Context, route: Trodden, via: NodeId) {
        let Some(distant) = self.touch(cx, route.node) else { return };
        if distant.route.is_none_or(|(old, _)| old.stamp.0 != route.stamp.0 || old.stamp.1 < route.stamp.1) {
            (distant.route, distant.at, distant.lost) = (Some((route, via)), Some(route.at), None);
            self.checks.hasten(route.node, cx.now + CHECK);
        }
    }

    pub fn is_lost(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(|distant| distant.lost.is_some())
    }

    /// Starts a search unless one is running or has just failed, and has a unicast message wait for it.
    pub fn seek(&mut self, cx: &mut Context, node: NodeId, routed: Option<Routed>) {
        let may_begin =
            self.searches.len() < MAX_SEARCHES && !cx.within(LOSS_LASTS, self.get(node).and_then(|it| it.lost));
        if may_begin && !self.searches.contains_key(&node) {
            self.searches.insert(node, Search::default());
            self.attempts.set(node, cx.now);
        }
        match (self.searches.get_mut(&node).filter(|search| search.waiting.len() < MAX_WAITING), routed) {
            (Some(search), routed) => search.waiting.extend(routed),
            (None, Some(_)) => cx.count_drop(Reason::NoRoute),
            (None, None) => {}
        }
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(NodeId, Attempt)> {
        let node = self.attempts.pop_due(now)?;
        let search = self.searches.get_mut(&node)?;
        let Some(wait) = WAITS.get(search.attempts) else { return Some((node, Attempt::GiveUp)) };
        self.attempts.set(node, now + *wait);
        // A place that led nowhere may be out of date.
        let known = self.nodes.get(&node).and_then(|distant| distant.at).filter(|_| search.attempts == 0);
        (search.attempts, search.awaits_place) = (search.attempts + 1, known.is_none());
        Some((node, known.map_or(Attempt::LookUp, Attempt::Scout)))
    }

    /// Whether a search is waiting for a node's place, and if so whether its scout must be thorough.
    pub fn take_wait(&mut self, node: NodeId) -> Option<bool> {
        let search = self.searches.get_mut(&node)?;
        std::mem::take(&mut search.awaits_place).then_some(search.attempts == WAITS.len())
    }

    /// Returns the unicast messages that waited.
    pub fn end_search(&mut self, node: NodeId) -> Vec<Routed> {
        self.attempts.cancel(node);
        self.searches.remove(&node).map(|search| search.waiting).unwrap_or_default()
    }

    pub fn expire(&mut self, now: Instant) {
        self.nodes.retain(|_, distant| distant.route.is_some() || now - distant.touched < MEMORY);
    }

    pub fn entries(&self) -> usize {
        self.nodes.len()
    }
}
