//! How many records this node creates, and how fast, so that made-up MACs cannot fill every node's directory at once.

use std::time::Duration;

use baton_schema::Reason;

use crate::{Instant, api::time::millis, context::Context};

/// The steady rate is one new client in this time, which is 20 a second.
const INTERVAL: Duration = millis(50);

/// New clients that may come at once, as when an access point is switched on in a full room.
const BURST: u32 = 256;

/// A token bucket, kept as the time at which it will be full again.
#[derive(Debug, Default)]
pub(super) struct Quota {
    full_at: Instant,
}

impl Quota {
    /// Takes the token for one more record in a directory that has so many, or counts a drop.
    pub fn take(&mut self, cx: &mut Context, records: usize) -> bool {
        if records >= cx.config.max_clients {
            cx.count_drop(Reason::TableFull);
            return false;
        }
        if self.full_at - cx.now > INTERVAL * BURST {
            cx.count_drop(Reason::RateLimited);
            return false;
        }
        self.full_at = self.full_at.max(cx.now) + INTERVAL;
        true
    }
}
