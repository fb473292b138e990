//! When to ask a client that clings to its access point to move to a better one (802.11v BSS transition).

use std::time::Duration;

use crate::{Instant, api::time::seconds};

/// By how much the other access point must be better. Signals wander by half of this.
const MARGIN_DB: f32 = 8.0;

/// What each client of an access point takes from its score, and the most that they take together.
const LOAD_DB: f32 = 0.5;
const MAX_LOAD_DB: f32 = 12.0;

/// No load is a reason to move to a signal below this.
const USABLE_DBM: i8 = -75;

/// A client is not asked for this long after it has arrived, and after it was asked.
const QUIET_AFTER_ARRIVAL: Duration = seconds(10);
const QUIET_AFTER_REQUEST: Duration = seconds(60);

/// A client that has ignored so many requests is not asked again, like one that has refused.
const MAX_REQUESTS: u8 = 2;

/// How well an access point hears the client, in dBm, and how many other clients its node has.
type SignalAndLoad = (i8, usize);

#[derive(Debug)]
pub(super) struct BssTransition {
    quiet_until: Instant,
    requests: u8,
}

impl BssTransition {
    pub fn new(now: Instant) -> Self {
        Self { quiet_until: now + QUIET_AFTER_ARRIVAL, requests: 0 }
    }

    pub fn on_refusal(&mut self) {
        self.requests = MAX_REQUESTS;
    }

    /// Whether to send a request now. If so, it is counted as sent.
    pub fn should_ask(&mut self, now: Instant, here: SignalAndLoad, there: SignalAndLoad) -> bool {
        let asks = is_better(there, here) && now >= self.quiet_until && self.requests < MAX_REQUESTS;
        if asks {
            (self.quiet_until, self.requests) = (now + QUIET_AFTER_REQUEST, self.requests + 1);
        }
        asks
    }
}

fn is_better(there @ (their_dbm, _): SignalAndLoad, here @ (our_dbm, _): SignalAndLoad) -> bool {
    let score = |(dbm, load): SignalAndLoad| f32::from(dbm) - (load as f32 * LOAD_DB).min(MAX_LOAD_DB);
    their_dbm >= USABLE_DBM.min(our_dbm) && score(there) >= score(here) + MARGIN_DB
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: u64) -> Instant {
        Instant::default() + seconds(second)
    }

    #[test]
    fn it_takes_a_clear_gain_in_signal_or_load() {
        let asks = |here, there| BssTransition::new(at(0)).should_ask(at(20), here, there);
        assert!(!asks((-70, 0), (-63, 0)));
        assert!(asks((-70, 0), (-62, 0)));
        assert!(!asks((-70, 0), (-62, 10)));
        assert!(asks((-60, 30), (-62, 0)));
        assert!(!asks((-74, 30), (-77, 0)));
    }

    #[test]
    fn a_client_is_asked_twice_at_most_and_not_at_all_once_it_has_refused() {
        let mut ignoring = BssTransition::new(at(0));
        assert_eq!(
            [5, 10, 20, 70, 500].map(|second| ignoring.should_ask(at(second), (-80, 0), (-50, 0))),
            [false, true, false, true, false]
        );
        let mut refusing = BssTransition::new(at(0));
        refusing.on_refusal();
        assert!(!refusing.should_ask(at(500), (-80, 0), (-50, 0)));
    }
}
