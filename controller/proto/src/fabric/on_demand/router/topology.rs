//! What a node knows of the others when it has only asked about some.

use std::collections::BTreeMap;

use baton_schema::{Family, NodeId};

use super::OnDemand;
use crate::{
    LinkView,
    fabric::{Exits, Path, Topology},
    wire::{Cost, NodeRecord, Role},
};

impl Topology for OnDemand {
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

    /// A node that nobody has sought may well be there.
    fn reaches(&self, node: NodeId) -> bool {
        self.table.get(node).is_none_or(|entry| !entry.is_lost)
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        let is_shunned = self.table.route(node).zip(self.table.advert(node)).is_some_and(|(route, advert)| {
            let mut links = self.own.iter().flat_map(|own| &own.links);
            links.any(|link| link.peer == route.via && link.cost == Cost::MAX_METRIC)
                || advert.weight >= Cost::MAX_METRIC.weight()
        });
        self.reaches(node) && !is_shunned
    }
}
