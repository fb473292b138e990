//! The last step of a roam. An access point has a client's keys a moment before the client has installed them, and what
//! it sends in that moment is lost. So a node knocks, with ARP probes, and goes on holding until the client answers.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::Mac;

use crate::{Instant, PortId, api::time::millis, context::Timers};

/// The wait after each knock. A client that answers none is served all the same, 150 ms after it was authorised.
const WAITS_MS: [u64; 9] = [2, 3, 5, 5, 5, 10, 20, 40, 60];

/// Between the replay of what was held and the start of direct delivery, so that they are written out in that order.
const REPLAY_FIRST: Duration = Duration::from_micros(1);

/// There is one entry at most for each client of the directory.
#[derive(Default)]
pub(super) struct Knocks {
    doors: BTreeMap<Mac, Door>,
    timers: Timers<Mac>,
}

struct Door {
    port: PortId,
    /// When the client was last known to be there.
    seen: Instant,
    knocks: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    Knock,
    Enter { seen: Instant },
}

impl Knocks {
    pub fn begin(&mut self, now: Instant, port: PortId, mac: Mac) {
        if self.doors.get(&mac).is_none_or(|door| door.port != port) {
            self.doors.insert(mac, Door { port, seen: now, knocks: 0 });
            self.timers.set(mac, now);
        }
    }

    /// The client has spoken, whether or not it was asked to.
    pub fn answered(&mut self, now: Instant, port: PortId, mac: Mac) {
        self.doors.insert(mac, Door { port, seen: now, knocks: WAITS_MS.len() });
        self.timers.set(mac, now + REPLAY_FIRST);
    }

    pub fn end(&mut self, mac: Mac) {
        self.doors.remove(&mac);
        self.timers.cancel(mac);
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(PortId, Mac, Step)> {
        let mac = self.timers.pop_due(now)?;
        let Door { port, seen, knocks } = self.doors.remove(&mac)?;
        let Some(wait) = WAITS_MS.get(knocks) else { return Some((port, mac, Step::Enter { seen })) };
        self.doors.insert(mac, Door { port, seen, knocks: knocks + 1 });
        self.timers.set(mac, now + millis(*wait));
        Some((port, mac, Step::Knock))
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
        let (mut knocks, start, mac) = (Knocks::default(), Instant::default(), Mac([2, 0, 0, 0, 0, 1]));
        let mut now = start;
        for _ in WAITS_MS {
            knocks.begin(now, PortId(1), mac);
            assert_eq!(knocks.pop_due(now), Some((PortId(1), mac, Step::Knock)));
            now = knocks.deadline();
        }
        assert_eq!(knocks.pop_due(now), Some((PortId(1), mac, Step::Enter { seen: start })));
        assert_eq!((now - start, knocks.deadline()), (millis(150), Instant::NEVER));
    }
}
