//! Routing between nodes, and the distribution of clients' records over those routes.
//!
//! Each value of `mesh.routing` is a [`Fabric`]: a router together with the directory backend that is built on it.
//! The node drives the fabric. Every other protocol sees only its [`Topology`], and asks for a property, never for
//! the mode.
//!
//! The three modes' folders mirror each other. `mod.rs` implements [`Fabric`], `router` finds the next hops, and
//! `directory` gets each client's record to the nodes that need it.

mod context;
mod directory;
mod duplicate_id;
mod exits;
mod geographic;
mod interface;
mod link_state;
mod merge_window;
mod on_demand;
mod source_tree;
mod store;
mod topology;

pub(crate) use context::FabricContext;
pub(crate) use interface::{Fabric, FabricEvent, FabricInput};
pub use source_tree::SourceTree;
pub(crate) use store::ClientStore;
pub(crate) use topology::{Path, Topology};

use crate::{Routing, context::Context};

/// Makes the fabric that the config asks for. This is the only place that chooses by the mode.
pub(crate) fn new(cx: &mut Context) -> Box<dyn Fabric + Send> {
    match cx.config.routing {
        Routing::LinkState => Box::new(link_state::new()),
        Routing::OnDemand => Box::new(on_demand::new()),
        Routing::Geographic => Box::new(geographic::new(cx)),
    }
}
