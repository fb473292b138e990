//! Which node serves a client.
//!
//! Each access interface runs one [`HandoffMode`], and the [`Handoffs`] of a node hand each event to the modes. Nothing
//! outside this folder asks which mode runs: it reads the mode's [`AccessPolicy`].
//!
//! A new mode is a folder here, a variant of [`Handoff`], and a line in [`Handoff::implementation`].

mod association;
mod beacon;
mod context;
mod dispatch;
mod mode;
mod presence;
mod responder;
mod shared_switch;
mod steered;

pub use association::MissedPackets;
pub(crate) use context::HandoffContext;
pub(crate) use dispatch::Handoffs;
pub(crate) use mode::Activity;
use mode::{HandoffMode, Implementation};

use crate::{AccessPolicy, Handoff};

impl Handoff {
    /// The properties of this mode.
    pub fn policy(self) -> AccessPolicy {
        self.implementation().policy
    }

    fn implementation(self) -> Implementation {
        match self {
            Self::Association => Implementation::of::<association::Association>(),
            Self::Steered => Implementation::of::<steered::Steered>(),
            Self::Beacon => Implementation::of::<beacon::Beacon>(),
        }
    }
}
