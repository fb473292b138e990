//! Where and when hellos go: to everyone on each backbone, and across the uplink to each gateway.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Endpoint, Instant,
    api::time::{millis, seconds},
    context::Context,
};

/// A new place is greeted quickly at first, so that links come up at once and have a quality to go by.
const FIRST_INTERVAL: Duration = millis(50);

/// The steady interval. It also keeps a provider's NAT mapping alive.
pub(super) const HELLO_INTERVAL: Duration = seconds(2);

#[derive(Debug, Default)]
pub(super) struct Discovery {
    places: BTreeMap<Endpoint, Schedule>,
}

#[derive(Debug)]
struct Schedule {
    due: Instant,
    interval: Duration,
    sequence: u16,
}

impl Discovery {
    /// Greets these places from now on, and no others.
    pub fn set_places(&mut self, now: Instant, places: &[Endpoint]) {
        self.places.retain(|place, _| places.contains(place));
        for place in places {
            self.places.entry(*place).or_insert(Schedule { due: now, interval: FIRST_INTERVAL, sequence: 0 });
        }
    }

    /// Starts over with quick hellos across the uplink.
    pub fn hurry_wires(&mut self, now: Instant) {
        for (_, schedule) in self.places.iter_mut().filter(|(place, _)| matches!(place, Endpoint::Wire(_))) {
            (schedule.due, schedule.interval) = (now, FIRST_INTERVAL);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.places.values().map(|schedule| schedule.due).fold(Instant::NEVER, Instant::min)
    }

    /// A place whose hello is due, its sequence number, and the most time until the next.
    pub fn pop_due(&mut self, cx: &mut Context) -> Option<(Endpoint, u16, Duration)> {
        let (place, schedule) = self.places.iter_mut().find(|(_, schedule)| schedule.due <= cx.now)?;
        let interval = schedule.interval;
        schedule.due = cx.now + (interval - cx.jitter(interval / 8));
        schedule.interval = HELLO_INTERVAL.min(interval * 3 / 2);
        schedule.sequence = schedule.sequence.wrapping_add(1);
        Some((*place, schedule.sequence, interval))
    }
}
