//! The read-only view of a fabric, which is all that handoff and flow ownership see of routing.

use std::time::Duration;

use baton_schema::{Family, LinkKey, NodeId, PerFamily};
use rustc_hash::FxHashMap;

use super::exits::Exits;
use crate::{
    Instant, LinkView, Point,
    api::time::seconds,
    wire::{GatewayRecord, NodeRecord},
};

/// This node's best link to each neighbour.
pub(crate) type FirstHops = FxHashMap<NodeId, LinkKey>;

/// The way to a node. Paths sort by weight, and then by the lowest first hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Path {
    pub weight: u64,
    /// The first hop. In a search from several nodes at once, it is the node that the path starts from.
    pub via: NodeId,
    pub hops: u8,
}

/// The ways in which routing modes differ for the other protocols. They never change while a node runs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FabricProperties {
    /// Every node knows every other node without asking.
    pub knows_all_nodes: bool,
    /// Every node gets every client's record without asking, so an address that it does not know is not in use.
    pub knows_all_clients: bool,
    /// How long a client's event may wait for the directory to look the client up.
    pub lookup_timeout: Duration,
    /// How long a node that has handed a client over goes on delivering to it.
    pub linger: Duration,
}

impl FabricProperties {
    /// After this long the client has asked again.
    pub(super) const USUAL_LOOKUP_TIMEOUT: Duration = seconds(2);

    /// After this long every source has learnt of the move.
    pub(super) const USUAL_LINGER: Duration = seconds(1);
}

/// What a node knows of the other nodes.
pub(crate) trait Topology {
    fn properties(&self) -> FabricProperties;

    fn record(&self, node: NodeId) -> Option<&NodeRecord>;

    /// The other nodes that are known to be reachable.
    fn paths(&self) -> Vec<(NodeId, Path)>;

    fn neighbours(&self) -> Vec<NodeId>;

    fn links(&self) -> Vec<LinkView>;

    fn exits(&self) -> &Exits;

    /// The gateway that `node` sends to. Only a gateway knows.
    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId>;

    /// Whether there is a path to `node`, as far as this node knows.
    fn reaches(&self, node: NodeId) -> bool;

    /// Whether a unicast message to `node` would pass live controllers only, as far as this node knows.
    fn can_send_to(&self, node: NodeId) -> bool;

    /// This node's coordinates, if it has any.
    fn coordinates(&self) -> Option<Point>;

    /// How many entries the router's tables hold.
    fn entries(&self) -> usize;

    /// A node's name, or its id if that is all that is known.
    fn name_of(&self, node: NodeId) -> String {
        self.record(node).map_or_else(|| node.to_string(), |record| record.name.to_string())
    }

    /// The reachable nodes that have an uplink, whatever its health. The nearest comes first, and that is this node if
    /// it is a gateway.
    fn gateways(&self) -> &[(NodeId, GatewayRecord)] {
        &self.exits().gateways
    }

    fn nearest_gateways(&self) -> PerFamily<Option<NodeId>> {
        self.exits().nearest
    }

    /// The nearest gateway for IPv4, or else for IPv6.
    fn any_gateway(&self) -> Option<NodeId> {
        self.nearest_gateways().0.into_iter().flatten().next()
    }

    /// Whether clients should be offered a default route in this family.
    fn offers(&self, family: Family, now: Instant) -> bool {
        self.exits().offers(family, now)
    }
}
