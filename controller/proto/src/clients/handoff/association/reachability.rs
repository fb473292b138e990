//! The last step of a roam: finding the moment at which the client can receive.
//!
//! An access point has a client's keys a moment before the client has installed them, and what it sends in that moment
//! is lost. So a node probes by ARP, and goes on buffering until the client answers.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::Mac;

use crate::{Instant, PortId, api::time::millis, context::Timers};

/// The wait after each probe. A client that answers none is served all the same, 150 ms after it was authorised.
const WAITS_MS: [u64; 9] = [2, 3, 5, 5, 5, 10, 20, 40, 60];

/// Direct delivery starts this long after the replay of what was held, so that they are written out in that order.
const REPLAY_LEAD: Duration = Duration::from_micros(1);

/// There is one attempt at most for each client of the directory.
#[derive(Default)]
pub(super) struct ReachabilityProbes {
    attempts: BTreeMap<Mac, Attempt>,
    timers: Timers<Mac>,
}

struct Attempt {
    port: PortId,
    /// When the client was last known to be there.
    seen: Instant,
    probes: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Due {
    Probe,
    Serve { seen: Instant },
}

impl ReachabilityProbes {
    pub fn begin(&mut self, now: Instant, port: PortId, mac: Mac) {
        if self.attempts.get(&mac).is_none_or(|attempt| attempt.port != port) {
            self.attempts.insert(mac, Attempt { port, seen: now, probes: 0 });
            self.timers.set(mac, now);
        }
    }

    /// The client has spoken, whether or not it was probed.
    pub fn on_answer(&mut self, now: Instant, port: PortId, mac: Mac) {
        self.attempts.insert(mac, Attempt { port, seen: now, probes: WAITS_MS.len() });
        self.timers.set(mac, now + REPLAY_LEAD);
    }

    pub fn cancel(&mut self, mac: Mac) {
        self.attempts.remove(&mac);
        self.timers.cancel(mac);
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(PortId, Mac, Due)> {
        let mac = self.timers.pop_due(now)?;
        let Attempt { port, seen, probes } = self.attempts.remove(&mac)?;
        let Some(wait) = WAITS_MS.get(probes) else { return Some((port, mac, Due::Serve { seen })) };
        self.attempts.insert(mac, Attempt { port, seen, probes: probes + 1 });
        self.timers.set(mac, now + millis(*wait));
        Some((port, mac, Due::Probe))
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_that_never_answers_is_served_in_time_however_often_it_is_reported() {
        let (mut probes, start, mac) = (ReachabilityProbes::default(), Instant::default(), Mac([2, 0, 0, 0, 0, 1]));
        let mut now = start;
        for _ in WAITS_MS {
            probes.begin(now, PortId(1), mac);
            assert_eq!(probes.pop_due(now), Some((PortId(1), mac, Due::Probe)));
            now = probes.deadline();
        }
        assert_eq!(probes.pop_due(now), Some((PortId(1), mac, Due::Serve { seen: start })));
        assert_eq!((now - start, probes.deadline()), (millis(150), Instant::NEVER));
    }
}
