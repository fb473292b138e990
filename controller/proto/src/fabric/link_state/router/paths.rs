//! Every node's record, and the routes and gateway assignments that follow from them.

use std::time::Duration;

use baton_schema::{Family, NodeId, PerFamily};
use rustc_hash::FxHashMap;

use super::graph::Graph;
use crate::{
    Instant, LinkView,
    api::time::millis,
    fabric::{
        context::RouterContext,
        exits::Exits,
        source_tree::SourceTree,
        topology::{FirstHops, Path},
    },
    wire::{Cost, GatewayRecord, NodeRecord},
};

/// The least time between two computations of the routes. It grows with the mesh, as their cost does.
const HOLD_TIME: Duration = millis(5);
const HOLD_TIME_PER_NODE: Duration = Duration::from_micros(200);

/// After a link has failed, the routes that used it keep to loop-free alternates for this long at most, while the other
/// nodes hear of the failure.
const ALTERNATE_TIME: Duration = millis(100);

/// The most sources whose trees are cached. Most clients of a node share a few gateways.
const MAX_TREES: usize = 16;

#[derive(Default)]
pub(super) struct Paths {
    records: FxHashMap<NodeId, NodeRecord>,
    first_hops: FirstHops,
    paths: FxHashMap<NodeId, Path>,
    /// Every node's nearest gateway. Only a gateway works these out.
    gateway_assignments: PerFamily<FxHashMap<NodeId, NodeId>>,
    /// The trees of the sources that roams have needed since the last computation.
    trees: FxHashMap<NodeId, SourceTree>,
    is_stale: bool,
    has_new_gateway: bool,
    hold_until: Instant,
    /// By destination, the first hops that stand in for those of the shortest paths.
    alternates: FxHashMap<NodeId, NodeId>,
    alternates_until: Option<Instant>,
}

impl Paths {
    /// Takes a node's new record, and returns the neighbours that it has lost.
    pub fn set_record(&mut self, node: NodeId, record: Option<NodeRecord>) -> Vec<NodeId> {
        let old = self.records.remove(&node);
        self.is_stale |= old != record;
        self.has_new_gateway |= self.to(node).is_none() && record.as_ref().is_some_and(|new| new.gateway.is_some());
        let is_kept = |peer: NodeId| record.iter().flat_map(|new| &new.links).any(|link| link.peer == peer);
        let lost = old.iter().flat_map(|old| &old.links).map(|link| link.peer).filter(|peer| !is_kept(*peer)).collect();
        self.records.extend(record.map(|record| (node, record)));
        lost
    }

    /// Takes this node's own links. Routes over one that has gone are replaced without waiting for the hold time.
    pub fn set_first_hops(&mut self, now: Instant, first_hops: FirstHops) {
        if self.first_hops.iter().any(|(peer, link)| first_hops.get(peer) != Some(link)) {
            (self.is_stale, self.hold_until) = (true, now);
        }
        self.first_hops = first_hops;
    }

    /// When [`Self::compute`] is due.
    pub fn deadline(&self) -> Instant {
        if self.is_stale { self.hold_until } else { self.alternates_until.unwrap_or(Instant::NEVER) }
    }

    pub fn compute(&mut self, cx: &mut RouterContext<'_>, exits: &mut Exits) {
        let (now, me) = (cx.now, cx.me);
        let graph = Graph::new(&self.records);
        self.trees.clear();
        self.update_alternates(now, me, &graph);

        self.paths.clear();
        self.paths.extend(graph.paths_from(me));
        let routes = cx.routes.get(cx.base);
        routes.retain(|node, _| self.paths.contains_key(&node));
        for (node, path) in &self.paths {
            routes.set(*node, self.first_hops.get(self.alternates.get(node).unwrap_or(&path.via)).copied());
        }
        self.paths.insert(me, Path { weight: 0, via: me, hops: 0 });

        let nodes: Vec<_> =
            self.iter().filter_map(|(node, path)| Some((path.weight, node, self.record(node)?))).collect();
        // No record names the node of a silent client, so it has to be looked for when a packet comes for it.
        exits.choose(cx, &nodes, nodes.iter().any(|(.., record)| record.has_silent_clients));
        self.assign_gateways(me, &graph, exits);

        (self.is_stale, self.has_new_gateway) = (false, false);
        self.hold_until = now + HOLD_TIME + HOLD_TIME_PER_NODE * self.records.len() as u32;
    }

    fn assign_gateways(&mut self, me: NodeId, graph: &Graph, exits: &Exits) {
        for family in Family::ALL {
            self.gateway_assignments[family].clear();
            if exits.has(me) {
                let paths = graph.nearest_of(exits.usable(family).map(|node| (node, 0)), None);
                self.gateway_assignments[family].extend(paths.map(|(node, path)| (node, path.via)));
            }
        }
    }

    /// An alternate outlasts later computations. The record from the failed link's other end comes within milliseconds,
    /// and must not end the alternate before the neighbours have heard of the failure.
    fn update_alternates(&mut self, now: Instant, me: NodeId, graph: &Graph) {
        self.alternates_until.take_if(|until| *until <= now);
        self.alternates.retain(|_, via| self.alternates_until.is_some() && self.first_hops.contains_key(via));
        let found = self.find_alternates(graph, me);
        if !found.is_empty() {
            self.alternates_until = Some(now + ALTERNATE_TIME);
        }
        self.alternates.extend(found);
    }

    /// For each destination whose first hop has just gone, finds a neighbour that will not send the packet back even
    /// before it has heard of the loss. That is the loop-free alternate of RFC 5286.
    fn find_alternates(&self, graph: &Graph, me: NodeId) -> FxHashMap<NodeId, NodeId> {
        // The link's other end may be the first to know that it has failed.
        let names_me = |peer: NodeId| self.record(peer).is_some_and(|it| it.links.iter().any(|link| link.peer == me));
        let peers: Vec<NodeId> = self.neighbours().filter(|peer| names_me(*peer)).collect();
        let is_cut = |path: &Path| path.hops > 0 && !peers.contains(&path.via);
        if !self.paths.values().any(is_cut) {
            return FxHashMap::default();
        }
        // A neighbour is safe if its own path is shorter than its old path through this node. If each neighbour gets a
        // head start of its distance from here, one search finds the safest for every destination. The offset keeps
        // the starting weights above zero.
        let offset = Cost::MAX_METRIC.weight();
        let starts = peers.iter().filter_map(|&peer| Some((peer, offset.checked_sub(self.paths.get(&peer)?.weight)?)));
        let is_safe = |(node, new): &(NodeId, Path)| {
            self.paths.get(node).is_some_and(|old| is_cut(old) && new.weight < offset + old.weight)
        };
        graph.nearest_of(starts, Some(me)).filter(is_safe).map(|(node, path)| (node, path.via)).collect()
    }

    pub fn tree_of(&mut self, source: NodeId) -> &SourceTree {
        if self.trees.len() >= MAX_TREES && !self.trees.contains_key(&source) {
            self.trees.clear();
        }
        self.trees.entry(source).or_insert_with(|| Graph::new(&self.records).tree_of(source))
    }

    pub fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        self.records.get(&node)
    }

    /// The gateways that have a record, reachable or not.
    pub fn all_gateways(&self) -> impl Iterator<Item = (NodeId, GatewayRecord)> {
        self.records.iter().filter_map(|(node, record)| Some((*node, record.gateway.clone()?)))
    }

    /// Whether a gateway that the last computation did not reach has been heard of since.
    pub fn has_new_gateway(&self) -> bool {
        self.has_new_gateway
    }

    pub fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        self.gateway_assignments[family].get(&node).copied()
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.first_hops.keys().copied()
    }

    pub fn to(&self, node: NodeId) -> Option<Path> {
        self.paths.get(&node).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Path)> {
        self.paths.iter().map(|(node, path)| (*node, *path))
    }

    pub fn links(&self) -> Vec<LinkView> {
        let graph = Graph::new(&self.records);
        let reachable = graph.links().filter(|([end, _], _)| self.to(*end).is_some());
        let mut views: Vec<LinkView> = reachable.map(|(ends, weight)| Cost::view(ends, weight)).collect();
        views.sort_by_key(|view| view.ends);
        views
    }
}
