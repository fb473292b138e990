//! The topology as a link-state router sees it: the whole mesh.

use baton_schema::{Family, NodeId};

use super::Router;
use crate::{
    LinkView, Point,
    fabric::{
        exits::Exits,
        link_state::PROPERTIES,
        topology::{FabricProperties, Path, Topology},
    },
    wire::{Cost, NodeRecord},
};

impl Topology for Router {
    fn properties(&self) -> FabricProperties {
        PROPERTIES
    }

    fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        self.paths.record(node)
    }

    fn paths(&self) -> Vec<(NodeId, Path)> {
        self.paths.iter().filter(|(_, path)| path.hops > 0).collect()
    }

    fn neighbours(&self) -> Vec<NodeId> {
        self.paths.neighbours().collect()
    }

    fn links(&self) -> Vec<LinkView> {
        self.paths.links()
    }

    fn exits(&self) -> &Exits {
        &self.exits
    }

    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        self.paths.gateway_of(node, family)
    }

    fn reaches(&self, node: NodeId) -> bool {
        self.paths.to(node).is_some()
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        self.paths.to(node).is_some_and(|path| path.weight < Cost::MAX_METRIC.weight())
    }

    fn coordinates(&self) -> Option<Point> {
        None
    }

    fn entries(&self) -> usize {
        self.paths().len()
    }
}
