//! Where and when hellos go: to everyone on each backbone, and across the uplink to each gateway.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Endpoint, Instant,
    api::time::{millis, seconds},
    context::Context,
};

/// A new destination gets hellos quickly at first, so that links come up at once and have a quality to go by.
const FIRST_INTERVAL: Duration = millis(50);

/// The steady interval. It also keeps a provider's NAT mapping alive.
pub(super) const HELLO_INTERVAL: Duration = seconds(2);

#[derive(Debug, Default)]
pub(super) struct Discovery {
    schedules: BTreeMap<Endpoint, Schedule>,
}

#[derive(Debug)]
struct Schedule {
    due: Instant,
    interval: Duration,
    sequence: u16,
}

impl Discovery {
    /// Sends hellos to these destinations from now on, and to no others.
    pub fn set_destinations(&mut self, now: Instant, destinations: &[Endpoint]) {
        self.schedules.retain(|to, _| destinations.contains(to));
        for to in destinations {
            self.schedules.entry(*to).or_insert(Schedule { due: now, interval: FIRST_INTERVAL, sequence: 0 });
        }
    }

    /// Starts over with quick hellos across the uplink.
    pub fn restart_tunnels(&mut self, now: Instant) {
        for (_, schedule) in self.schedules.iter_mut().filter(|(to, _)| matches!(to, Endpoint::Wire(_))) {
            (schedule.due, schedule.interval) = (now, FIRST_INTERVAL);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.schedules.values().map(|schedule| schedule.due).fold(Instant::NEVER, Instant::min)
    }

    /// A destination whose hello is due, the sequence number, and the longest time until the next hello.
    pub fn pop_due(&mut self, cx: &mut Context) -> Option<(Endpoint, u16, Duration)> {
        let (to, schedule) = self.schedules.iter_mut().find(|(_, schedule)| schedule.due <= cx.now)?;
        let interval = schedule.interval;
        schedule.due = cx.now + (interval - cx.jitter(interval / 8));
        schedule.interval = HELLO_INTERVAL.min(interval * 3 / 2);
        schedule.sequence = schedule.sequence.wrapping_add(1);
        Some((*to, schedule.sequence, interval))
    }
}
