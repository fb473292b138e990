//! The interface through which a node drives its fabric, whichever mode that is.

use baton_schema::{Family, Mac, NodeId, limits::SERVING_SET};

use super::{
    context::FabricContext,
    exits::Exits,
    topology::{FabricProperties, FirstHops, Path, Topology},
};
use crate::{
    Instant, LinkView, Missing, Point,
    context::Context,
    wire::{DirectoryMessage, Group, NodeRecord, Query, RouteMessage, Routed},
};

/// What happens to a fabric. Each mode matches on all of these, so it has to say which it has no use for.
pub(crate) enum FabricInput {
    /// This node's own record and links, at the start and after each change.
    LocalState { record: NodeRecord, first_hops: FirstHops },
    /// The flooded database has a newer record of this node, or has none any more.
    FloodedNode(NodeId),
    /// The same for a client.
    FloodedClient(Mac),
    /// From a neighbour's router.
    RouteMessage { from: NodeId, message: RouteMessage },
    /// From any node's directory backend.
    DirectoryMessage { from: NodeId, message: DirectoryMessage },
    /// A packet is held because the dataplane lacks this entry.
    Miss(Missing),
    /// When the dataplane last used the route to a node, in answer to [`Action::ReadRoute`](crate::Action::ReadRoute).
    RouteActivity { node: NodeId, used: Option<Instant> },
    /// An operator wants to see the whole mesh.
    Observe,
    /// This node has given up the id `old`, because another node has it too.
    NewIdentity { old: NodeId },
}

/// What a fabric has to tell the other protocols.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FabricEvent {
    /// The gateways have changed, or whether some node is reachable.
    RoutesChanged,
    /// Another live node has this node's id, and keeps it.
    DuplicateId,
    /// Some node, which may be this one, is searching for a client.
    ClientSearch(Query),
    /// A lookup has been answered or has timed out, so [`Fabric::is_informed`] may answer differently.
    LookupProgress,
}

/// A routing mode: a router together with its directory backend. It writes the route table.
pub(crate) trait Fabric: Topology {
    fn handle(&mut self, cx: &mut FabricContext<'_>, input: FabricInput);

    /// Sends a unicast message one hop further, whether it is this node's or another's.
    fn forward(&mut self, cx: &mut FabricContext<'_>, routed: Routed);

    /// Distributes a client's record that was changed here. `known` is the serving set that other nodes still know.
    fn publish(&mut self, cx: &mut FabricContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]);

    /// Whether the local records can be trusted to answer a query, if only to say that there is no such client.
    /// If they cannot, this starts a lookup.
    fn is_informed(&mut self, cx: &mut FabricContext<'_>, query: Query) -> bool;

    /// Fetches the records of a group of clients, and keeps them for a few seconds.
    fn fetch_group(&mut self, cx: &mut FabricContext<'_>, group: Group);

    /// Whether this node is being sent every client's record at present.
    fn has_every_record(&self, cx: &Context) -> bool;

    /// Does what is due in the router. The node calls it before the protocols that read the routes.
    fn run_router(&mut self, cx: &mut FabricContext<'_>);

    /// Does what is due in the directory backend. The node calls it after the protocols that change clients' records.
    fn run_directory(&mut self, cx: &mut FabricContext<'_>);

    /// The next event. The directory backend has already reacted to it.
    fn poll_event(&mut self, cx: &mut FabricContext<'_>) -> Option<FabricEvent>;

    /// When the router or the directory backend next has something to do.
    fn deadline(&self, cx: &Context) -> Instant;

    /// Whether a restarted node has learnt enough to take over from the maps that it adopted.
    fn has_resynchronized(&self, cx: &FabricContext<'_>) -> bool;

    /// Until when the list of gateways may be lacking one that is reachable.
    fn gateways_incomplete_until(&self) -> Option<Instant>;
}

/// The two halves of a fabric. Each mode implements [`Fabric`] for its own pair, and the topology is the router's.
#[derive(Default)]
pub(super) struct Pair<R, D> {
    pub router: R,
    pub directory: D,
}

impl<R: Topology, D> Topology for Pair<R, D> {
    fn properties(&self) -> FabricProperties {
        self.router.properties()
    }

    fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        self.router.record(node)
    }

    fn paths(&self) -> Vec<(NodeId, Path)> {
        self.router.paths()
    }

    fn neighbours(&self) -> Vec<NodeId> {
        self.router.neighbours()
    }

    fn links(&self) -> Vec<LinkView> {
        self.router.links()
    }

    fn exits(&self) -> &Exits {
        self.router.exits()
    }

    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        self.router.gateway_of(node, family)
    }

    fn reaches(&self, node: NodeId) -> bool {
        self.router.reaches(node)
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        self.router.can_send_to(node)
    }

    fn coordinates(&self) -> Option<Point> {
        self.router.coordinates()
    }

    fn entries(&self) -> usize {
        self.router.entries()
    }

    fn name_of(&self, node: NodeId) -> String {
        self.router.name_of(node)
    }
}
