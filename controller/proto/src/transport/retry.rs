//! The retransmission timer of one message.

use super::Backoff;
use crate::Instant;

/// Counts a message's tries, and says when the next is due. The owner drops it when the answer comes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retry {
    tries: u32,
    due: Instant,
}

impl Retry {
    /// The first try is due at `at`.
    pub fn new(at: Instant) -> Self {
        Self { tries: 0, due: at }
    }

    /// The first try has been made, and its wait ends at `overdue`.
    pub(super) fn sent_once(overdue: Instant) -> Self {
        Self { tries: 1, due: overdue }
    }

    /// Returns whether to send now. If so, the try is counted and its wait begins.
    pub fn poll(&mut self, now: Instant, backoff: Backoff) -> bool {
        let must_send = self.due <= now && backoff.allows_another(self.tries);
        if must_send {
            self.due = now + backoff.wait(self.tries);
            self.tries = self.tries.saturating_add(1);
        }
        must_send
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    pub(super) fn tries(&self) -> u32 {
        self.tries
    }

    /// Makes the next try due at once, and forgets every try but the first.
    pub(super) fn hurry(&mut self) {
        *self = Self { tries: self.tries.min(1), due: Instant::default() };
    }
}
