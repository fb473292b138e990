//! What a node knows of the others when it sees only its neighbourhood.

use std::collections::BTreeMap;

use baton_schema::{Family, NodeId};

use super::Geographic;
use crate::{
    LinkView, Point,
    fabric::{Exits, Path, Topology},
    wire::{Cost, Name, NodeRecord},
};

impl Geographic {
    fn path(&self, node: NodeId) -> Option<Path> {
        let near = || {
            self.geography.neighbourhood.get(node).map(|it| Path {
                weight: it.weight.into(),
                via: it.via,
                hops: it.hops,
            })
        };
        let far = || self.far.get(node)?.route.map(|(route, via)| Path { weight: route.weight, via, hops: route.hops });
        self.geography.gateways.get(node).map(|(path, _)| path).or_else(near).or_else(far)
    }
}

impl Topology for Geographic {
    fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        if node == self.me { self.own.as_ref() } else { self.geography.gateways.get(node).map(|(_, record)| record) }
    }

    fn paths(&self) -> Vec<(NodeId, Path)> {
        let gateways = self.geography.gateways.iter().map(|(node, ..)| node);
        let near = self.geography.neighbourhood.iter().map(|(node, _)| node);
        let mut nodes: Vec<NodeId> = gateways.chain(near).chain(self.far.iter().map(|(node, _)| node)).collect();
        nodes.sort();
        nodes.dedup();
        nodes.into_iter().filter(|node| *node != self.me).filter_map(|node| Some((node, self.path(node)?))).collect()
    }

    fn neighbours(&self) -> Vec<NodeId> {
        self.first_hops.keys().copied().collect()
    }

    /// This node's own links, and its neighbours'.
    fn links(&self) -> Vec<LinkView> {
        let mut weights = BTreeMap::new();
        for (neighbour, hop, ways) in self.geography.neighbourhood.onward() {
            let theirs = ways.filter(|(_, way)| way.hops == 1).map(|(node, way)| (node, way.weight));
            for (node, weight) in theirs.chain([(self.me, hop.weight)]) {
                weights.insert([node.min(neighbour), node.max(neighbour)], weight);
            }
        }
        weights.into_iter().map(|(ends, weight)| Cost::view(ends, weight.into())).collect()
    }

    fn exits(&self) -> &Exits {
        &self.exits
    }

    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        let nearest = if node == self.me { self.exits.nearest } else { self.catchments.get(&node)?.0 };
        // A gateway that is cut off from every neighbour is cut off from their clients too.
        nearest[family].filter(|_| self.reaches(node) && (node == self.me || !self.first_hops.is_empty()))
    }

    /// A node that nobody has sought may well be there.
    fn reaches(&self, node: NodeId) -> bool {
        node == self.me
            || self.path(node).is_some()
            || !self.far.is_lost(node) && !self.geography.gateways.is_lost(node)
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        self.reaches(node) && self.path(node).is_none_or(|path| path.weight < Cost::MAX_METRIC.weight())
    }

    fn name_of(&self, node: NodeId) -> String {
        let name = self.record(node).map(|record| &record.name).or(self.geography.neighbourhood.name_of(node));
        name.or(self.far.get(node).and_then(|it| it.name.as_ref())).map_or_else(|| node.to_string(), Name::to_string)
    }

    fn place(&self) -> Option<Point> {
        self.geography.here()
    }
}
