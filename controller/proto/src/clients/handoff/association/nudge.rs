//! When to ask a client that clings to its access point to move to a better one (802.11v).

use std::time::Duration;

use crate::{Instant, api::time::seconds};

/// By how much the other access point must be better. Signals wander by half of this.
const MARGIN_DB: f32 = 8.0;

/// What each client of an access point takes from its worth, and the most that they take together.
const LOAD_DB: f32 = 0.5;
const MAX_LOAD_DB: f32 = 12.0;

/// No load is worth a signal below this.
const USABLE_DBM: i8 = -75;

/// A client is left in peace for this long after it has arrived, and after it was asked.
const AFTER_ARRIVAL: Duration = seconds(10);
const AFTER_ASKING: Duration = seconds(60);

/// One that has ignored so many requests is not asked again, like one that has refused.
const MAX_REQUESTS: u8 = 2;

#[derive(Debug)]
pub(super) struct Nudge {
    pub signal_dbm: Option<i8>,
    quiet_until: Instant,
    requests: u8,
}

impl Nudge {
    pub fn new(now: Instant) -> Self {
        Self { signal_dbm: None, quiet_until: now + AFTER_ARRIVAL, requests: 0 }
    }

    pub fn refused(&mut self) {
        self.requests = MAX_REQUESTS;
    }

    /// Whether to ask now. The loads count the other clients of this node and of the candidate.
    pub fn asks(&mut self, now: Instant, load: usize, their_signal_dbm: i8, their_load: usize) -> bool {
        let worth = |signal: i8, load: usize| f32::from(signal) - (load as f32 * LOAD_DB).min(MAX_LOAD_DB);
        let is_better = self.signal_dbm.is_some_and(|ours| {
            their_signal_dbm >= USABLE_DBM.min(ours)
                && worth(their_signal_dbm, their_load) >= worth(ours, load) + MARGIN_DB
        });
        let asks = is_better && now >= self.quiet_until && self.requests < MAX_REQUESTS;
        if asks {
            (self.quiet_until, self.requests) = (now + AFTER_ASKING, self.requests + 1);
        }
        asks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: u64) -> Instant {
        Instant::default() + seconds(second)
    }

    fn client_at(signal_dbm: i8) -> Nudge {
        Nudge { signal_dbm: Some(signal_dbm), ..Nudge::new(at(0)) }
    }

    #[test]
    fn it_takes_a_clear_gain_in_signal_or_load() {
        assert!(!client_at(-70).asks(at(20), 0, -63, 0));
        assert!(client_at(-70).asks(at(20), 0, -62, 0));
        assert!(!client_at(-70).asks(at(20), 0, -62, 10));
        assert!(client_at(-60).asks(at(20), 30, -62, 0));
        assert!(!client_at(-74).asks(at(20), 30, -77, 0));
    }

    #[test]
    fn a_client_is_asked_twice_at_most_and_not_at_all_once_it_has_refused() {
        let mut deaf = client_at(-80);
        assert_eq!(
            [5, 10, 20, 70, 500].map(|second| deaf.asks(at(second), 0, -50, 0)),
            [false, true, false, true, false]
        );
        let mut unwilling = client_at(-80);
        unwilling.refused();
        assert!(!unwilling.asks(at(500), 0, -50, 0));
    }
}
