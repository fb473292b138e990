//! How long a sender waits for an acknowledgement, and when it gives up.

use std::{iter, time::Duration};

/// A series of waits that grows to a ceiling. It has no end unless [`give_up_after`](Self::give_up_after) gives it one.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    /// Each wait is this many halves of the one before.
    growth_halves: u32,
    max_tries: Option<u32>,
}

impl Backoff {
    pub const fn constant(wait: Duration) -> Self {
        Self::doubling(wait, 0)
    }

    /// Starts at `first`, and doubles `times` times.
    pub const fn doubling(first: Duration, times: u32) -> Self {
        Self { first, longest: first.saturating_mul(1 << times), growth_halves: 4, max_tries: None }
    }

    pub const fn growing_by_half(first: Duration, longest: Duration) -> Self {
        Self { first, longest, growth_halves: 3, max_tries: None }
    }

    /// Ends the series when the wait after so many tries is over.
    pub const fn give_up_after(self, tries: u32) -> Self {
        Self { max_tries: Some(tries), ..self }
    }

    /// The wait after each try, for a caller that can sleep.
    pub fn waits(self) -> impl Iterator<Item = Duration> {
        iter::successors(Some(0u32), |tries| Some(tries.saturating_add(1)))
            .take_while(move |tries| self.allows_another(*tries))
            .map(move |tries| self.wait(tries))
    }

    /// The wait after a try that had `earlier_tries` before it.
    pub(crate) fn wait(self, earlier_tries: u32) -> Duration {
        let mut wait = self.first;
        for _ in 0..earlier_tries {
            if wait >= self.longest {
                break;
            }
            wait = wait * self.growth_halves / 2;
        }
        wait.min(self.longest)
    }

    pub(super) fn allows_another(self, tries: u32) -> bool {
        self.max_tries.is_none_or(|most| tries < most)
    }
}
