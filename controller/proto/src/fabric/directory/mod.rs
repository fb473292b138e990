//! The building blocks that the directory backends share.
//!
//! The flooded backend needs only `records`. The other two hold just some of the records, so they also look clients
//! up, keep track of subscribers, and retransmit what they send.

mod lookups;
mod outbox;
mod records;
mod subscribers;

pub(super) use lookups::{ANSWER_WINDOW, ClientSearch, LookupKey, Lookups};
pub(super) use outbox::{Item, Outbox};
pub(super) use records::{NEW_BASE_STEP, learn, load, save, version_step};
pub(super) use subscribers::Subscribers;
