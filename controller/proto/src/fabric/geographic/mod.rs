//! Geographic routing, after Rousseau and others, "An Architecture for Seamless Mobility in Spontaneous Wireless Mesh
//! Networks". However large the mesh is, a node knows only its neighbourhood, the gateways, and the nodes that it
//! carries packets to.
//!
//! The modules, from the bottom up:
//!
//! | Module | Owns |
//! | --- | --- |
//! | `plane` | Positions, and the box around all nodes |
//! | `neighbourhood`, `gateways` | The two distance vectors |
//! | `placement` | This node's coordinates |
//! | `probe` | How a probe finds its way to distant coordinates |
//! | `dht` | This node's share of the distributed hash table |
//! | `message`, `channel` | What neighbours send each other, and its reliable delivery |
//! | `speaker` | The protocol that runs all of the above with the neighbours |
//! | `router` | The dataplane's routes, and lookups in the DHT |
//! | `directory` | Clients' records |

mod channel;
mod dht;
mod directory;
mod gateways;
mod message;
mod neighbourhood;
mod placement;
mod plane;
mod probe;
mod router;
mod speaker;

use baton_schema::{Mac, NodeId, limits::SERVING_SET};
use directory::DhtDirectory;
use router::{Router, RouterEvent};

use super::{
    context::FabricContext,
    interface::{Fabric, FabricEvent, FabricInput, Pair},
    topology::FabricProperties,
};
use crate::{
    Instant, Missing,
    api::time::{millis, seconds},
    context::Context,
    wire::{Group, Query, Routed},
};

const PROPERTIES: FabricProperties = FabricProperties {
    knows_all_nodes: false,
    knows_all_clients: false,
    // The DHT of a mesh that has just started takes seconds, and a client with a fixed address may not speak again.
    lookup_timeout: seconds(8),
    // The sources are not told of a short move, and relays divert their packets. Delivering at the old node too would
    // duplicate each packet, so it covers only the time in which routes to the new node are found.
    linger: millis(80),
};

type Geographic = Pair<Router, DhtDirectory>;

pub(super) fn new(cx: &mut Context) -> impl Fabric + Send + use<> {
    Geographic { router: Router::new(cx), directory: DhtDirectory::default() }
}

impl Fabric for Geographic {
    fn handle(&mut self, cx: &mut FabricContext<'_>, input: FabricInput) {
        let Self { router, directory } = self;
        match input {
            FabricInput::LocalState { record, first_hops } => {
                router.set_local_state(&mut cx.for_router(), record, first_hops);
            }
            FabricInput::RouteMessage { from, message } => router.on_message(&mut cx.for_router(), from, message),
            FabricInput::DirectoryMessage { from, message } => {
                directory.on_message(&mut cx.for_directory(router), from, message);
            }
            FabricInput::Miss(Missing::Route(node)) => router.on_miss(cx.base, node),
            FabricInput::Miss(Missing::Client(address)) => directory.on_miss(&mut cx.for_directory(router), address),
            FabricInput::RouteActivity { node, used } => router.on_route_activity(&mut cx.for_router(), node, used),
            FabricInput::NewIdentity { .. } => router.on_new_identity(&mut cx.for_router()),
            // This mode floods no records, and its meshes are too large for one node to see whole.
            FabricInput::FloodedNode(_) | FabricInput::FloodedClient(_) | FabricInput::Observe => {}
        }
    }

    fn forward(&mut self, cx: &mut FabricContext<'_>, routed: Routed) {
        self.router.forward(&mut cx.for_router(), routed);
    }

    fn publish(&mut self, cx: &mut FabricContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        self.directory.publish(&mut cx.for_directory(&mut self.router), mac, known);
    }

    fn is_informed(&mut self, cx: &mut FabricContext<'_>, query: Query) -> bool {
        self.directory.is_informed(&mut cx.for_directory(&mut self.router), query)
    }

    fn fetch_group(&mut self, cx: &mut FabricContext<'_>, group: Group) {
        self.directory.fetch_group(&mut cx.for_directory(&mut self.router), group);
    }

    fn has_every_record(&self, _: &Context) -> bool {
        false
    }

    fn run_router(&mut self, cx: &mut FabricContext<'_>) {
        self.router.on_timer(&mut cx.for_router());
    }

    fn run_directory(&mut self, cx: &mut FabricContext<'_>) {
        self.directory.on_timer(&mut cx.for_directory(&mut self.router));
    }

    fn poll_event(&mut self, cx: &mut FabricContext<'_>) -> Option<FabricEvent> {
        let event = self.router.pop_event()?;
        self.directory.on_router_event(&mut cx.for_directory(&mut self.router), event);
        Some(match event {
            RouterEvent::RoutesChanged => FabricEvent::RoutesChanged,
            RouterEvent::DuplicateId => FabricEvent::DuplicateId,
            RouterEvent::LookupEnded(_) | RouterEvent::Deliveries => FabricEvent::LookupProgress,
        })
    }

    fn deadline(&self, _: &Context) -> Instant {
        self.router.deadline().min(self.directory.deadline())
    }

    fn has_resynchronized(&self, cx: &FabricContext<'_>) -> bool {
        self.router.has_resynchronized(cx.now)
    }

    fn gateways_incomplete_until(&self) -> Option<Instant> {
        self.router.gateways_incomplete_until()
    }
}
