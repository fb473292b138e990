//! Every node's record, and the routes and catchments that follow from them.

use std::time::Duration;

use baton_schema::{Family, NodeId, PerFamily};
use rustc_hash::FxHashMap;

use super::graph::Graph;
use crate::{
    Instant, LinkView,
    api::time::millis,
    fabric::{Exits, FirstHops, Path, RoutingContext, SourceTree},
    wire::{Cost, GatewayRecord, NodeRecord},
};

/// After routes were computed, further changes gather for this long, and for longer in a larger mesh.
const REST: Duration = millis(5);
const REST_PER_NODE: Duration = Duration::from_micros(200);

/// After a link has failed, the routes that used it keep to loop-free alternatives for this long at most, while the news
/// spreads.
const DETOUR: Duration = millis(100);

/// Sources whose trees are kept. Most clients of a node share a few gateways.
const MAX_TREES: usize = 16;

#[derive(Default)]
pub(super) struct Paths {
    records: FxHashMap<NodeId, NodeRecord>,
    first_hops: FirstHops,
    paths: FxHashMap<NodeId, Path>,
    /// Every node's nearest gateway. Only gateways need it.
    catchments: PerFamily<FxHashMap<NodeId, NodeId>>,
    /// The trees of the sources that roams have needed since the last change.
    trees: FxHashMap<NodeId, SourceTree>,
    stale: bool,
    new_gateway: bool,
    rest_until: Instant,
    /// First hops that stand in for those of the shortest paths.
    detours: FxHashMap<NodeId, NodeId>,
    detour_until: Option<Instant>,
}

impl Paths {
    /// Takes a node's new record, and returns the neighbours that it has lost.
    pub fn set(&mut self, node: NodeId, record: Option<NodeRecord>) -> Vec<NodeId> {
        let old = self.records.remove(&node);
        self.stale |= old != record;
        self.new_gateway |= self.to(node).is_none() && record.as_ref().is_some_and(|record| record.gateway.is_some());
        let is_kept = |peer: NodeId| record.iter().flat_map(|new| &new.links).any(|link| link.peer == peer);
        let lost = old.iter().flat_map(|old| &old.links).map(|link| link.peer).filter(|peer| !is_kept(*peer)).collect();
        self.records.extend(record.map(|record| (node, record)));
        lost
    }

    /// Takes this node's own links. Routes over one that has gone are replaced without a rest.
    pub fn set_first_hops(&mut self, now: Instant, first_hops: FirstHops) {
        if self.first_hops.iter().any(|(peer, link)| first_hops.get(peer) != Some(link)) {
            (self.stale, self.rest_until) = (true, now);
        }
        self.first_hops = first_hops;
    }

    /// When [`Self::compute`] is due.
    pub fn deadline(&self) -> Instant {
        if self.stale { self.rest_until } else { self.detour_until.unwrap_or(Instant::NEVER) }
    }

    pub fn compute(&mut self, cx: &mut RoutingContext<'_>, exits: &mut Exits) {
        let base = &mut *cx.base;
        let graph = Graph::new(&self.records);
        self.trees.clear();
        // The other end's record comes within milliseconds, and must not end a detour before the neighbours know.
        self.detour_until.take_if(|until| *until <= base.now);
        self.detours.retain(|_, via| self.detour_until.is_some() && self.first_hops.contains_key(via));
        let detours = self.find_detours(&graph, base.me);
        self.detour_until = (!detours.is_empty()).then_some(base.now + DETOUR).or(self.detour_until);
        self.detours.extend(detours);
        self.paths.clear();
        self.paths.extend(graph.paths_from(base.me));
        cx.routes.get(base).retain(|node, _| self.paths.contains_key(&node));
        for (node, path) in &self.paths {
            cx.routes.get(base).set(*node, self.first_hops.get(self.detours.get(node).unwrap_or(&path.via)).copied());
        }
        self.paths.insert(base.me, Path { weight: 0, via: base.me, hops: 0 });

        let (now, me) = (base.now, base.me);
        let nodes: Vec<_> =
            self.iter().filter_map(|(node, path)| Some((path.weight, node, self.record(node)?))).collect();
        // A silent client of a `beacon` node is listed nowhere, and must be looked for when a packet comes.
        exits.choose(cx, &nodes, nodes.iter().any(|(.., record)| record.beacons));
        for family in Family::ALL {
            self.catchments[family].clear();
            if exits.gateways.first().is_some_and(|(node, _)| *node == me) {
                let paths = graph.nearest_of(exits.usable(family).map(|node| (node, 0)), None);
                self.catchments[family].extend(paths.map(|(node, path)| (node, path.via)));
            }
        }
        self.new_gateway = false;
        (self.stale, self.rest_until) = (false, now + REST + REST_PER_NODE * self.records.len() as u32);
    }

    /// For each destination whose first hop has just gone, a neighbour that will not send the packet back even before it
    /// has heard of the loss: the loop-free alternate of RFC 5286.
    fn find_detours(&self, graph: &Graph, me: NodeId) -> FxHashMap<NodeId, NodeId> {
        // The other end may be the first to know.
        let names_me = |peer: NodeId| self.record(peer).is_some_and(|it| it.links.iter().any(|link| link.peer == me));
        let peers: Vec<NodeId> = self.neighbours().filter(|peer| names_me(*peer)).collect();
        let is_cut = |path: &Path| path.hops > 0 && !peers.contains(&path.via);
        if !self.paths.values().any(is_cut) {
            return FxHashMap::default();
        }
        // A neighbour is safe if its own way is shorter than the old way through this node. Starting each one ahead by
        // its distance from here, one search finds the safest for every destination.
        let ahead = Cost::MAX_METRIC.weight();
        let starts = peers.iter().filter_map(|&peer| Some((peer, ahead.checked_sub(self.paths.get(&peer)?.weight)?)));
        let is_safe = |(node, way): &(NodeId, Path)| {
            self.paths.get(node).is_some_and(|old| is_cut(old) && way.weight < ahead + old.weight)
        };
        graph.nearest_of(starts, Some(me)).filter(is_safe).map(|(node, way)| (node, way.via)).collect()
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
        self.records.iter().filter_map(|(node, record)| Some((*node, record.gateway?)))
    }

    /// Whether a gateway that the last computation did not reach has been heard of since.
    pub fn has_new_gateway(&self) -> bool {
        self.new_gateway
    }

    /// The gateway that `node` sends to. Only a gateway knows.
    pub fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        self.catchments[family].get(&node).copied()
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
