//! Every protocol of Baton, as one state machine with no I/O and no clock.
//!
//! A [`Node`] takes [`Event`]s and the time. It yields [`Change`]s to the [`Tables`] that it wants its dataplane to
//! have, and [`Action`]s. The controller drives it from sockets and rings, and the simulator from a seeded queue.

#![forbid(unsafe_code)]

mod api;
mod clients;
mod compat;
mod context;
mod fabric;
mod gateway;
mod link;
mod node;
pub mod transport;
mod wire;

pub use api::{
    access::*, action::*, community::*, config::*, event::*, notice::*, point::Point, prefix::*,
    rate_limiter::RateLimiter, tables::*, time::Instant, view::*, why::Why,
};
pub use clients::handoff::MissedPackets;
#[allow(deprecated)]
pub use compat::*;
pub use fabric::SourceTree;
pub use node::Node;
