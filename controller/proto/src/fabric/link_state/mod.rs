//! Link-state routing: every node floods its own record and its clients' records, and so knows the whole mesh.

mod directory;
mod router;

use baton_schema::{Mac, NodeId, limits::SERVING_SET};
use directory::FloodedDirectory;
use router::Router;

use super::{
    context::FabricContext,
    interface::{Fabric, FabricEvent, FabricInput, Pair},
    topology::FabricProperties,
};
use crate::{
    Instant, Missing,
    context::Context,
    wire::{Group, Query, Routed},
};

const PROPERTIES: FabricProperties = FabricProperties {
    knows_all_nodes: true,
    knows_all_clients: true,
    lookup_timeout: FabricProperties::USUAL_LOOKUP_TIMEOUT,
    linger: FabricProperties::USUAL_LINGER,
};

type LinkState = Pair<Router, FloodedDirectory>;

pub(super) fn new() -> impl Fabric + Send {
    LinkState::default()
}

impl Fabric for LinkState {
    fn handle(&mut self, cx: &mut FabricContext<'_>, input: FabricInput) {
        let Self { router, directory } = self;
        match input {
            FabricInput::LocalState { record, first_hops } => router.set_local_state(cx, record, first_hops),
            FabricInput::FloodedNode(node) => router.on_flooded_record(&mut cx.for_router(), node),
            FabricInput::FloodedClient(mac) => directory.on_flooded_record(&mut cx.for_directory(router), mac),
            FabricInput::DirectoryMessage { from, message } => {
                directory.on_message(&mut cx.for_directory(router), from, message);
            }
            FabricInput::Miss(Missing::Client(address)) => directory.on_miss(&mut cx.for_directory(router), address),
            FabricInput::NewIdentity { old } => router.on_new_identity(&mut cx.for_router(), old),
            // Every route is computed in advance from the flooded records, and stays whether or not it is used.
            FabricInput::RouteMessage { .. }
            | FabricInput::Miss(Missing::Route(_))
            | FabricInput::RouteActivity { .. }
            | FabricInput::Observe => {}
        }
    }

    fn forward(&mut self, cx: &mut FabricContext<'_>, routed: Routed) {
        self.router.forward(&mut cx.for_router(), routed);
    }

    fn publish(&mut self, cx: &mut FabricContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        self.directory.publish(&mut cx.for_directory(&mut self.router), mac, known);
    }

    fn is_informed(&mut self, _: &mut FabricContext<'_>, _: Query) -> bool {
        true
    }

    /// Every record is here already.
    fn fetch_group(&mut self, _: &mut FabricContext<'_>, _: Group) {}

    fn has_every_record(&self, _: &Context) -> bool {
        true
    }

    fn run_router(&mut self, cx: &mut FabricContext<'_>) {
        self.router.on_timer(&mut cx.for_router());
    }

    fn run_directory(&mut self, cx: &mut FabricContext<'_>) {
        self.directory.on_timer(&mut cx.for_directory(&mut self.router));
    }

    fn poll_event(&mut self, _: &mut FabricContext<'_>) -> Option<FabricEvent> {
        self.router.pop_event()
    }

    fn deadline(&self, cx: &Context) -> Instant {
        self.router.deadline(cx).min(self.directory.deadline())
    }

    fn has_resynchronized(&self, cx: &FabricContext<'_>) -> bool {
        self.router.has_resynchronized(cx, cx.neighbours, cx.database)
    }

    fn gateways_incomplete_until(&self) -> Option<Instant> {
        self.router.gateways_incomplete_until()
    }
}
