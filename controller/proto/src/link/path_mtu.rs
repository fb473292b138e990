//! The largest packet that crosses a tunnel, found with padded echoes, since ICMP errors are often filtered.

use std::time::Duration;

use crate::{
    Instant,
    api::time::{millis, seconds},
};

/// The sizes that a search tries: what PPPoE and the usual encapsulations leave.
const COMMON_MTUS: [u16; 12] = [1500, 1492, 1480, 1460, 1440, 1420, 1400, 1360, 1320, 1280, 1200, 1000];

/// How long an echo may take, beyond the link's round trip.
const ECHO_TIMEOUT: Duration = millis(200);

/// Between checks that the size still passes, on a link with traffic and on one without.
const BUSY_CHECK: Duration = seconds(2);
const IDLE_CHECK: Duration = seconds(60);

/// Between searches for a larger size.
const SEARCH_INTERVAL: Duration = seconds(300);

#[derive(Debug, Default)]
pub(super) struct PathMtu {
    found: Option<u16>,
    phase: Phase,
    since: Instant,
    searched: Option<Instant>,
    /// The largest echo that came back in this phase.
    largest: u16,
}

#[derive(Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Idle,
    Checking,
    Searching,
}

impl PathMtu {
    /// `ceiling` is what the interfaces at both ends take.
    pub fn get(&self, ceiling: u16) -> u16 {
        self.found.map_or(ceiling, |found| found.min(ceiling))
    }

    pub fn on_echo(&mut self, size: u16) {
        self.largest = self.largest.max(size);
    }

    /// The sizes of the echoes to send now.
    pub fn poll(&mut self, now: Instant, ceiling: u16, round_trip: Duration, busy: bool) -> Vec<u16> {
        let mtu = self.get(ceiling);
        let wants_search = self.searched.is_none_or(|at| mtu < ceiling && now - at > SEARCH_INTERVAL);
        let next = match self.phase {
            Phase::Idle if wants_search => Phase::Searching,
            Phase::Idle if now - self.since > if busy { BUSY_CHECK } else { IDLE_CHECK } => Phase::Checking,
            Phase::Idle => return Vec::new(),
            _ if now - self.since < ECHO_TIMEOUT + round_trip => return Vec::new(),
            Phase::Checking if self.largest < mtu => Phase::Searching,
            Phase::Checking => Phase::Idle,
            Phase::Searching => {
                self.found = Some(self.largest).filter(|size| *size > 0).or(self.found);
                Phase::Idle
            }
        };
        (self.phase, self.since, self.largest) = (next, now, 0);
        match self.phase {
            Phase::Idle => Vec::new(),
            Phase::Checking => vec![mtu],
            Phase::Searching => {
                self.searched = Some(now);
                // Each size goes twice, so that one lost packet does not shrink the link.
                let sizes = COMMON_MTUS.into_iter().filter(|size| *size < ceiling).chain([ceiling]);
                sizes.clone().chain(sizes).collect()
            }
        }
    }
}
