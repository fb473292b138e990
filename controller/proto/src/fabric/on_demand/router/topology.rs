//! The topology as an on-demand router sees it: the neighbours, the registrars, and the nodes that it has routes to.

use std::collections::BTreeMap;

use baton_schema::{Family, NodeId};

use super::Router;
use crate::{
    LinkView, Point,
    fabric::{
        exits::Exits,
        on_demand::PROPERTIES,
        topology::{FabricProperties, Path, Topology},
    },
    wire::{Cost, NodeRecord, Role},
};

impl Topology for Router {
    fn properties(&self) -> FabricProperties {
        PROPERTIES
    }

    fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        if node == self.me { self.own.as_ref() } else { self.table.advert(node).map(|advert| &advert.record) }
    }

    /// Neighbours are reachable with or without a route.
    fn paths(&self) -> Vec<(NodeId, Path)> {
        let links = self.own.iter().flat_map(|own| &own.links).filter(|link| self.table.route(link.peer).is_none());
        let direct = links.map(|link| (link.peer, Path { weight: link.cost.weight(), via: link.peer, hops: 1 }));
        self.table.paths().chain(direct).collect()
    }

    fn neighbours(&self) -> Vec<NodeId> {
        self.first_hops.keys().copied().collect()
    }

    /// Only an observer is told of the other nodes' links.
    fn links(&self) -> Vec<LinkView> {
        let known: Vec<NodeId> = self.paths().into_iter().map(|(node, _)| node).chain([self.me]).collect();
        let mut costs: BTreeMap<[NodeId; 2], Cost> = BTreeMap::new();
        for node in known.iter().filter(|node| **node == self.me || self.announcer.role() == Role::Observer) {
            for link in self.record(*node).iter().flat_map(|it| &it.links).filter(|it| known.contains(&it.peer)) {
                let cost = costs.entry([link.peer.min(*node), link.peer.max(*node)]).or_insert(link.cost);
                *cost = link.cost.max(*cost);
            }
        }
        costs.into_iter().map(|(ends, cost)| Cost::view(ends, cost.weight())).collect()
    }

    fn exits(&self) -> &Exits {
        &self.exits
    }

    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        if node == self.me {
            return self.exits.nearest[family];
        }
        self.table.advert(node).filter(|_| self.reaches(node))?.nearest_gateways[family]
    }

    /// A node counts as reachable until a discovery has failed.
    fn reaches(&self, node: NodeId) -> bool {
        !self.table.is_unreachable(node)
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        let has_max_metric = self.table.route(node).zip(self.table.advert(node)).is_some_and(|(route, advert)| {
            let mut links = self.own.iter().flat_map(|own| &own.links);
            links.any(|link| link.peer == route.via && link.cost == Cost::MAX_METRIC)
                || advert.weight >= Cost::MAX_METRIC.weight()
        });
        self.reaches(node) && !has_max_metric
    }

    fn coordinates(&self) -> Option<Point> {
        None
    }

    fn entries(&self) -> usize {
        self.paths().len()
    }
}
