//! Reliable delivery over anything that may lose a message: acknowledgement, retry with back-off, giving up, and
//! segmentation.
//!
//! This module has no messages of its own. Each protocol says what identifies a message, what it keeps while it waits,
//! and how it spells an acknowledgement. The module says when to send.
//!
//! | Type | Use it for |
//! | --- | --- |
//! | [`Backoff`] | The policy: how long to wait after each try, and how often to try |
//! | `Retry` | The timer of one message |
//! | `Reliable` | A bounded set of unacknowledged messages, each with its own timer |
//! | [`Segment`], [`Reassembly`] | A message that is too long for one packet |

#![cfg_attr(not(test), deny(clippy::indexing_slicing))]

mod backoff;
mod reliable;
mod retry;
mod segment;
#[cfg(test)]
mod tests;

pub use backoff::Backoff;
pub(crate) use reliable::{Due, Reliable};
pub(crate) use retry::Retry;
pub use segment::{Reassembly, Segment};
