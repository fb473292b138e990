//! Every protocol of Baton, as one state machine with no I/O and no clock.
//!
//! A [`Node`] takes [`Event`]s and the time. It yields [`Change`]s to the [`Tables`] that it wants its dataplane to
//! have, and [`Action`]s. The controller drives it from sockets and rings, and the simulator from a seeded queue.

mod action;
mod config;
mod context;
mod directory;
mod event;
mod handoff;
mod host;
mod leases;
mod node;
mod notice;
mod overlay;
mod ownership;
mod prefix;
mod routing;
mod services;
mod slaac;
mod tables;
mod time;
mod timers;
mod uplink;
mod view;
mod why;
mod wire;

pub use action::*;
pub use config::*;
pub use event::*;
pub use node::Node;
pub use notice::*;
pub use prefix::*;
pub use routing::{Point, SourceTree};
pub use services::{Community, CommunityError, Named, Subject};
pub use tables::*;
pub use time::Instant;
pub use view::*;
pub use why::Why;
