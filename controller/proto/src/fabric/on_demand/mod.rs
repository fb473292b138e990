//! On-demand routing: a node looks for a route or a client's record when it needs one, and drops it when it is unused.

mod directory;
mod router;

use baton_schema::{Mac, NodeId, limits::SERVING_SET};
use directory::OnDemandDirectory;
use router::{Router, RouterEvent};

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
    knows_all_nodes: false,
    knows_all_clients: false,
    lookup_timeout: FabricProperties::USUAL_LOOKUP_TIMEOUT,
    linger: FabricProperties::USUAL_LINGER,
};

type OnDemand = Pair<Router, OnDemandDirectory>;

pub(super) fn new() -> impl Fabric + Send {
    OnDemand::default()
}

impl Fabric for OnDemand {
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
            FabricInput::Observe => router.observe(cx.now),
            FabricInput::NewIdentity { .. } => router.on_new_identity(&mut cx.for_router()),
            // This mode floods no records.
            FabricInput::FloodedNode(_) | FabricInput::FloodedClient(_) => {}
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

    fn has_every_record(&self, cx: &Context) -> bool {
        self.directory.is_registrar(cx.me)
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
            RouterEvent::ClientSearch { query, .. } => FabricEvent::ClientSearch(query),
            RouterEvent::Unanswered(_) => FabricEvent::LookupProgress,
        })
    }

    fn deadline(&self, _: &Context) -> Instant {
        self.router.deadline().min(self.directory.deadline())
    }

    fn has_resynchronized(&self, cx: &FabricContext<'_>) -> bool {
        self.router.has_resynchronized(cx.now) && self.directory.has_resynchronized()
    }

    fn gateways_incomplete_until(&self) -> Option<Instant> {
        self.router.gateways_incomplete_until()
    }
}
