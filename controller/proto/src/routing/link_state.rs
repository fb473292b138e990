//! Link-state routing: every node's record, and the routes and gateways that follow from them.

use std::time::Duration;

use baton_schema::{Family, LinkKey, NodeId, PerFamily};
use rustc_hash::FxHashMap;

use super::{
    Cost, SourceTree,
    graph::{Graph, Path},
};
use crate::{
    Exit, Instant, LinkView, NodeView, Notice,
    context::Context,
    time::{millis, seconds},
    wire::{GatewayRecord, Health, NodeRecord},
};

/// After routes were computed, further changes gather for this long, and for longer in a larger mesh.
const REST: Duration = millis(5);
const REST_PER_NODE: Duration = Duration::from_micros(200);

/// Clients are on Ethernet or Wi-Fi, and IPv4 hosts need not cope with less than the lower bound.
const CLIENT_MTU: std::ops::RangeInclusive<u16> = 576..=1500;

/// After a link has failed, the routes that used it keep to loop-free alternatives for this long at most, while the news
/// spreads.
const DETOUR: Duration = millis(100);

/// Clients keep their default route through an outage this short.
const OUTAGE: Duration = seconds(5);

/// Sources whose trees are kept. Most clients of a node share a few gateways.
const MAX_TREES: usize = 16;

#[derive(Default)]
pub(crate) struct Topology {
    records: FxHashMap<NodeId, NodeRecord>,
    /// This node's best link to each neighbour.
    first_hops: FxHashMap<NodeId, LinkKey>,
    paths: FxHashMap<NodeId, Path>,
    /// The reachable nodes that have an uplink, whatever its health: the nearest first, and so this one if it has.
    gateways: Vec<(NodeId, GatewayRecord)>,
    nearest: PerFamily<Option<NodeId>>,
    /// When the last gateway of each family was lost.
    lost: PerFamily<Option<Instant>>,
    /// Every node's nearest gateway. Only gateways need it.
    catchments: PerFamily<FxHashMap<NodeId, NodeId>>,
    /// The trees of the sources that roams have needed since the last change.
    trees: FxHashMap<NodeId, SourceTree>,
    stale: bool,
    new_gateway: bool,
    rest_until: Instant,
    detour_until: Option<Instant>,
}

impl Topology {
    /// Takes a node's new record, and returns the neighbours that it has lost.
    pub fn set(&mut self, node: NodeId, record: Option<NodeRecord>) -> Vec<NodeId> {
        let old = self.records.remove(&node);
        self.stale |= old != record;
        self.new_gateway |= !self.reaches(node) && record.as_ref().is_some_and(|record| record.gateway.is_some());
        let is_kept = |peer: NodeId| record.iter().flat_map(|new| &new.links).any(|link| link.peer == peer);
        let lost = old.iter().flat_map(|old| &old.links).map(|link| link.peer).filter(|peer| !is_kept(*peer)).collect();
        self.records.extend(record.map(|record| (node, record)));
        lost
    }

    /// Takes this node's own links. Routes over one that has gone are replaced without a rest.
    pub fn set_first_hops(&mut self, now: Instant, first_hops: FxHashMap<NodeId, LinkKey>) {
        if self.first_hops.iter().any(|(peer, link)| first_hops.get(peer) != Some(link)) {
            (self.stale, self.rest_until) = (true, now);
        }
        self.first_hops = first_hops;
    }

    /// When [`Self::compute`] is due.
    pub fn deadline(&self) -> Instant {
        if self.stale { self.rest_until } else { self.detour_until.unwrap_or(Instant::NEVER) }
    }

    pub fn compute(&mut self, cx: &mut Context) {
        let graph = Graph::new(&self.records);
        self.trees.clear();
        let detours = self.detours(&graph, cx.me);
        self.detour_until = (!detours.is_empty()).then_some(cx.now + DETOUR);
        self.paths.clear();
        self.paths.extend(graph.paths_from(cx.me));
        cx.tables.routes.retain(|node, _| self.paths.contains_key(&node));
        for (node, path) in &self.paths {
            cx.tables.routes.set(*node, self.first_hops.get(detours.get(node).unwrap_or(&path.via)).copied());
        }
        self.paths.insert(cx.me, Path { weight: 0, via: cx.me, hops: 0 });

        let reachable = || self.records.iter().filter(|(node, _)| self.paths.contains_key(node));
        let mtu = reachable().map(|(_, record)| record.mtu).fold(*CLIENT_MTU.end(), u16::min).max(*CLIENT_MTU.start());
        self.gateways = reachable().filter_map(|(node, record)| Some((*node, record.gateway?))).collect();
        self.gateways.sort_by_key(|(node, _)| (self.paths[node].weight, *node));

        Family::ALL.into_iter().for_each(|family| self.choose_gateway(cx, &graph, family));
        let diverting = cx.tables.exit.get(&()).is_some_and(|exit| exit.diverting);
        cx.tables.exit.set((), Some(Exit { nearest_gateway: self.nearest, mtu, diverting, reports_misses: false }));
        self.new_gateway = false;
        (self.stale, self.rest_until) = (false, cx.now + REST + REST_PER_NODE * self.records.len() as u32);
    }

    /// For each destination whose first hop has just gone, a neighbour that will not send the packet back even before it
    /// has heard of the loss: the loop-free alternate of RFC 5286.
    fn detours(&self, graph: &Graph, me: NodeId) -> FxHashMap<NodeId, NodeId> {
        let is_cut = |path: &Path| path.hops > 0 && !self.first_hops.contains_key(&path.via);
        if !self.paths.values().any(is_cut) {
            return FxHashMap::default();
        }
        // A neighbour is safe if its own way is shorter than the old way through this node. Starting each one ahead by
        // its distance from here, one search finds the safest for every destination.
        let ahead = Cost::SHUNNED.weight();
        let starts =
            self.neighbours().filter_map(|peer| Some((peer, ahead.checked_sub(self.paths.get(&peer)?.weight)?)));
        let is_safe = |(node, way): &(NodeId, Path)| {
            self.paths.get(node).is_some_and(|old| is_cut(old) && way.weight < ahead + old.weight)
        };
        graph.nearest_of(starts, Some(me)).filter(is_safe).map(|(node, way)| (node, way.via)).collect()
    }

    fn choose_gateway(&mut self, cx: &mut Context, graph: &Graph, family: Family) {
        let healths = || self.gateways.iter().map(|(node, gateway)| (*node, gateway.health[family]));
        let best = healths().map(|(_, health)| health).min().filter(|best| *best != Health::Down);
        let usable = || healths().filter(|(_, health)| Some(*health) == best).map(|(node, _)| node);
        let nearest = usable().next();
        self.catchments[family].clear();
        if self.gateways.first().is_some_and(|(node, _)| *node == cx.me) {
            let paths = graph.nearest_of(usable().map(|node| (node, 0)), None);
            self.catchments[family].extend(paths.map(|(node, path)| (node, path.via)));
        }
        if std::mem::replace(&mut self.nearest[family], nearest) != nearest {
            self.lost[family] = nearest.is_none().then_some(cx.now);
            cx.notify(Notice::Gateway { family, nearest: nearest.map(|node| self.name_of(node)) });
        }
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

    pub fn gateways(&self) -> &[(NodeId, GatewayRecord)] {
        &self.gateways
    }

    pub fn nearest_gateways(&self) -> PerFamily<Option<NodeId>> {
        self.nearest
    }

    /// The nearest gateway for IPv4, or else for IPv6.
    pub fn any_gateway(&self) -> Option<NodeId> {
        self.nearest.0.into_iter().flatten().next()
    }

    /// Whether clients should count on a way out in this family.
    pub fn offers(&self, family: Family, now: Instant) -> bool {
        self.nearest[family].is_some() || self.lost[family].is_some_and(|at| now - at < OUTAGE)
    }

    /// The gateway that `node` sends to. Only a gateway knows.
    pub fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        self.catchments[family].get(&node).copied()
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.first_hops.keys().copied()
    }

    pub fn reaches(&self, node: NodeId) -> bool {
        self.paths.contains_key(&node)
    }

    /// Whether a letter to `node` would pass live controllers only.
    pub fn can_mail(&self, node: NodeId) -> bool {
        self.paths.get(&node).is_some_and(|path| path.weight < Cost::SHUNNED.weight())
    }

    pub fn reachable_count(&self) -> usize {
        self.paths.len().max(1)
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.record(node).map_or_else(|| node.to_string(), |record| record.name.to_string())
    }

    pub fn links(&self) -> Vec<LinkView> {
        let graph = Graph::new(&self.records);
        let view = |(ends, weight): ([NodeId; 2], u64)| {
            let shunned = weight >= Cost::SHUNNED.weight();
            LinkView { ends, etx: Cost::transmissions(weight % Cost::SHUNNED.weight()), shunned }
        };
        let mut views: Vec<LinkView> = graph.links().filter(|([end, _], _)| self.reaches(*end)).map(view).collect();
        views.sort_by_key(|view| view.ends);
        views
    }

    pub fn views(&self) -> Vec<NodeView> {
        let view = |(node, path): (&NodeId, &Path)| NodeView {
            name: self.name_of(*node),
            id: *node,
            hops: path.hops,
            next_hop: self.name_of(path.via),
            etx: Cost::transmissions(path.weight),
            gateway: PerFamily::from_fn(|family| {
                self.record(*node).and_then(|it| it.gateway).is_some_and(|it| it.health[family] == Health::Working)
            }),
            addresses: PerFamily::default(),
        };
        let mut views: Vec<NodeView> = self.paths.iter().filter(|(_, path)| path.hops > 0).map(view).collect();
        views.sort_by(|a, b| (a.hops, &a.name).cmp(&(b.hops, &b.name)));
        views
    }
}
