//! The topology as a geographic router sees it: the neighbourhood, the gateways, and the nodes that it has routes to.

use std::collections::{BTreeMap, BTreeSet};

use baton_schema::{Family, NodeId};

use super::Router;
use crate::{
    LinkView, Point,
    fabric::{
        exits::Exits,
        geographic::PROPERTIES,
        topology::{FabricProperties, Path, Topology},
    },
    wire::{Cost, Name, NodeRecord},
};

impl Router {
    fn path(&self, node: NodeId) -> Option<Path> {
        let local = || {
            let route = self.speaker.neighbourhood().get(node)?;
            Some(Path { weight: route.weight.into(), via: route.via, hops: route.hops })
        };
        let remote =
            || self.remote.route(node).map(|(route, via)| Path { weight: route.weight, via, hops: route.hops });
        self.speaker.gateways().get(node).map(|(path, _)| path).or_else(local).or_else(remote)
    }
}

impl Topology for Router {
    fn properties(&self) -> FabricProperties {
        PROPERTIES
    }

    /// Only the gateways' records are known.
    fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        if node == self.me { self.own.as_ref() } else { self.speaker.gateways().get(node).map(|(_, record)| record) }
    }

    fn paths(&self) -> Vec<(NodeId, Path)> {
        let gateways = self.speaker.gateways().iter().map(|(node, ..)| node);
        let local = self.speaker.neighbourhood().iter().map(|(node, _)| node);
        let nodes: BTreeSet<NodeId> = gateways.chain(local).chain(self.remote.ids()).collect();
        nodes.into_iter().filter(|node| *node != self.me).filter_map(|node| Some((node, self.path(node)?))).collect()
    }

    fn neighbours(&self) -> Vec<NodeId> {
        self.first_hops.keys().copied().collect()
    }

    /// This node's own links, and its neighbours'.
    fn links(&self) -> Vec<LinkView> {
        let mut weights = BTreeMap::new();
        for (neighbour, link, distances) in self.speaker.neighbourhood().peers() {
            let theirs = distances.filter(|(_, it)| it.hops == 1).map(|(node, it)| (node, it.weight));
            for (node, weight) in theirs.chain([(self.me, link.weight)]) {
                weights.insert([node.min(neighbour), node.max(neighbour)], weight);
            }
        }
        weights.into_iter().map(|(ends, weight)| Cost::view(ends, weight.into())).collect()
    }

    fn exits(&self) -> &Exits {
        &self.exits
    }

    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        let nearest = if node == self.me { self.exits.nearest } else { self.gateway_assignments.get(&node)?.0 };
        // A gateway that is cut off from every neighbour is cut off from their clients too.
        nearest[family].filter(|_| self.reaches(node) && (node == self.me || !self.first_hops.is_empty()))
    }

    /// A node counts as reachable until a discovery has failed.
    fn reaches(&self, node: NodeId) -> bool {
        node == self.me
            || self.path(node).is_some()
            || !self.remote.is_unreachable(node) && !self.speaker.gateways().is_unreachable(node)
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        self.reaches(node) && self.path(node).is_none_or(|path| path.weight < Cost::MAX_METRIC.weight())
    }

    fn coordinates(&self) -> Option<Point> {
        self.speaker.position()
    }

    fn entries(&self) -> usize {
        self.speaker.entries() + self.remote.entries() + self.gateway_assignments.len()
    }

    fn name_of(&self, node: NodeId) -> String {
        let name = self.record(node).map(|record| &record.name).or(self.speaker.neighbourhood().name_of(node));
        name.or(self.remote.get(node).and_then(|it| it.name.as_ref())).map_or_else(|| node.to_string(), Name::to_string)
    }
}
