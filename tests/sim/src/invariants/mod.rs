//! The design's invariants, checked against the truth that only a simulator has.
//!
//! Those of `maps`, `service` and `flows` are the safety invariants. They hold at every instant, and are checked at
//! each write or packet that could break them. Those of `settled` hold after a quiet time.

mod coverage;
mod flows;
mod history;
mod maps;
mod service;
mod settled;

use std::time::Duration;

pub use coverage::{Cases, Coverage};
pub(crate) use history::History;
pub(crate) use service::Service;

use crate::seconds;

/// How long after a fault has ended the mesh may still act on it: the time for nodes to find each other again, and to
/// bring their state up to date. A safety invariant that the fault could explain is excused for so long.
pub(crate) const RECOVERY_TIME: Duration = seconds(15);
