//! Which next hop leads to a node, and which gateway is nearest.
//!
//! A mode of routing is a [`Router`], which the node drives. Every other protocol sees only its [`Topology`].

mod directory;
mod exits;
mod geographic {
    mod channel;
    mod dht;
    pub(super) mod directory;
    mod gateways;
    mod message;
    mod neighbourhood;
    mod placement;
    mod plane;
    mod probe;
    pub(super) mod router;
    mod speaker;
    pub(crate) use dht::{Binding, Topic};
    pub(crate) use router::Delivery;
}
mod link_state {
    pub(super) mod directory;
    pub(super) mod router;
}
mod on_demand {
    pub(super) mod directory;
    pub(super) mod router;
}
mod source_tree;

use baton_schema::{Family, LinkKey, NodeId, PerFamily};
pub(crate) use directory::{Courier, DirectoryContext};
use exits::Exits;
pub(crate) use geographic::{Binding, Delivery, Topic, directory::Located, router::Geographic};
pub(crate) use link_state::{directory::Flooded, router::LinkState};
pub(crate) use on_demand::{directory::Sought, router::OnDemand};
use rustc_hash::FxHashMap;
pub use source_tree::SourceTree;

use crate::{
    Instant, LinkView, Point,
    context::{Context, TableWriter},
    link::{Database, Neighbours},
    wire::{GatewayRecord, NodeRecord, Query, RouteMessage, Routed},
};

/// The parts of a node that routing works with.
pub(crate) struct RoutingContext<'a> {
    pub base: &'a mut Context,
    pub neighbours: &'a mut Neighbours,
    /// What is written here is flooded.
    pub database: &'a mut Database,
    pub routes: &'a TableWriter<NodeId, LinkKey>,
}

impl std::ops::Deref for RoutingContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}

/// This node's best link to each neighbour.
pub(crate) type FirstHops = FxHashMap<NodeId, LinkKey>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Path {
    pub weight: u64,
    /// The first hop, or the start that a search came from.
    pub via: NodeId,
    pub hops: u8,
}

/// What routing has to tell the other protocols.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum News {
    /// Gateways, registrars or the reach of some node have changed.
    Routes,
    /// A live node has this one's id, and keeps it.
    Twin,
    /// A node, which may be this one, is searching for a client.
    Asked { by: NodeId, query: Query },
    /// A search of this node's has run its course.
    Unanswered(Query),
    /// Records have come for the directory.
    Delivery,
}

/// What a node knows of the others.
pub(crate) trait Topology {
    fn record(&self, node: NodeId) -> Option<&NodeRecord>;

    /// The other nodes that are known to be reachable.
    fn paths(&self) -> Vec<(NodeId, Path)>;

    fn neighbours(&self) -> Vec<NodeId>;

    fn links(&self) -> Vec<LinkView>;

    fn exits(&self) -> &Exits;

    /// The gateway that `node` sends to. Only a gateway knows.
    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId>;

    /// Whether there is a path to `node`, for all that this node knows.
    fn reaches(&self, node: NodeId) -> bool;

    /// Whether a unicast message to `node` would pass live controllers only, for all that this node knows.
    fn can_send_to(&self, node: NodeId) -> bool;

    /// The reachable nodes that have an uplink, whatever its health: the nearest first, and so this one if it has.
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

    /// Whether clients should count on a way out in this family.
    fn offers(&self, family: Family, now: Instant) -> bool {
        self.exits().offers(family, now)
    }

    /// This node's coordinates.
    fn place(&self) -> Option<Point> {
        None
    }

    fn name_of(&self, node: NodeId) -> String {
        self.record(node).map_or_else(|| node.to_string(), |record| record.name.to_string())
    }
}

/// A mode of routing. It writes the tables of routes and exits. What a mode has no use for, it leaves at the default.
pub(crate) trait Router: Topology {
    /// Takes this node's own record and links, at the start and on each change.
    fn describe(&mut self, cx: &mut RoutingContext<'_>, record: NodeRecord, first_hops: FirstHops);

    /// Passes a unicast message on, be it this node's or another's.
    fn send(&mut self, cx: &mut RoutingContext<'_>, routed: Routed);

    fn on_timer(&mut self, cx: &mut RoutingContext<'_>);

    fn deadline(&self, cx: &Context) -> Instant;

    fn pop_news(&mut self) -> Option<News>;

    /// Whether a restarted node knows enough to take over from its adopted maps.
    fn has_relearned(&self, cx: &RoutingContext<'_>) -> bool;

    /// This node has left the id `old` to its twin.
    fn on_new_identity(&mut self, cx: &mut RoutingContext<'_>, old: NodeId);

    /// Until when the list of gateways is known to lack one.
    fn incomplete_until(&self) -> Option<Instant> {
        None
    }

    /// The database has a newer record of a node, or none any more.
    fn on_record(&mut self, _cx: &mut RoutingContext<'_>, _node: NodeId) {}

    /// The last node that the paths from `source` to `old` and to `new` share.
    fn crossover(&mut self, _source: NodeId, _old: NodeId, _new: NodeId) -> Option<NodeId> {
        None
    }

    fn on_message(&mut self, _cx: &mut RoutingContext<'_>, _neighbour: NodeId, _message: RouteMessage) {}

    /// A packet waits for a route to `node`.
    fn on_miss(&mut self, _cx: &mut RoutingContext<'_>, _node: NodeId) {}

    /// Takes the dataplane's stamp of a route.
    fn on_activity(&mut self, _cx: &mut RoutingContext<'_>, _node: NodeId, _used: Option<Instant>) {}

    /// An operator wants to see the whole mesh.
    fn observe(&mut self, _cx: &Context) {}

    /// Whether packets have lately gone from or through here to `node`.
    fn carries_to(&self, _cx: &Context, _node: NodeId) -> bool {
        false
    }

    /// The reachable nodes, this one too, that want every client's record sent to them. Each comes with its instance.
    fn registrars(&self) -> &[(NodeId, u64)] {
        &[]
    }

    /// Asks ever more nodes about a client, until [`Self::end_search`] or [`News::Unanswered`].
    fn search(&mut self, _cx: &mut RoutingContext<'_>, _query: Query) {}

    fn end_search(&mut self, _query: Query) {}

    /// The hash table and the neighbourhood, on which that mode's directory is built.
    fn geographic(&mut self) -> Option<&mut Geographic> {
        None
    }

    /// How many things it remembers.
    fn entries(&self) -> usize {
        self.paths().len()
    }
}

/// Warns if another node's settings rule out working with it.
fn check_settings(cx: &mut Context, own: Option<&NodeRecord>, theirs: &NodeRecord) {
    if own.is_some_and(|own| own.prefixes != theirs.prefixes) {
        cx.warn(crate::Notice::OtherPrefix { node: theirs.name.to_string() });
    }
}
