//! Bounds on what strangers can cause: anyone in range can probe and authenticate, under any number of addresses.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_proto::PortId;
use baton_schema::Mac;
use tokio::time::Instant;

/// In each period, one probe is reported of each station, and of so many stations.
const PROBE_PERIOD: Duration = Duration::from_secs(1);
pub const PROBERS_PER_PERIOD: usize = 64;

/// Stations whose authorisation is awaited at once. The one that has waited longest makes room.
pub const MAX_PENDING: usize = 64;

/// The pause between two polls of such a station is a fraction of its wait so far, and no less than the shortest.
const MIN_PAUSE: Duration = Duration::from_millis(2);
const PAUSES_PER_WAIT: u32 = 8;

/// Long enough for 802.1X with a distant server.
pub const MAX_WAIT: Duration = Duration::from_secs(10);

type Station = (PortId, Mac);

#[derive(Default)]
pub struct ProbeLimiter {
    period_ends: Option<Instant>,
    reported: BTreeSet<Station>,
}

impl ProbeLimiter {
    pub fn admit(&mut self, now: Instant, station: Station) -> bool {
        if self.period_ends.is_none_or(|end| end <= now) {
            *self = Self { period_ends: Some(now + PROBE_PERIOD), reported: BTreeSet::new() };
        }
        self.reported.len() < PROBERS_PER_PERIOD && self.reported.insert(station)
    }
}

/// The kernel has no event for the moment that it begins to pass a station's data, so it is asked until it does.
#[derive(Default)]
pub struct PendingStations(BTreeMap<Station, Wait>);

struct Wait {
    since: Instant,
    next_poll: Instant,
}

impl PendingStations {
    pub fn begin(&mut self, now: Instant, station: Station) {
        self.0.insert(station, Wait { since: now, next_poll: now });
        if self.0.len() > MAX_PENDING {
            let others = self.0.iter().filter(|(other, _)| **other != station);
            let oldest = others.min_by_key(|(_, wait)| wait.since).map(|(oldest, _)| *oldest);
            self.0.retain(|station, _| Some(*station) != oldest);
        }
    }

    pub fn end(&mut self, station: Station) {
        self.0.remove(&station);
    }

    /// The stations to poll now.
    pub fn take_due(&mut self, now: Instant) -> Vec<Station> {
        self.0.retain(|_, wait| now - wait.since < MAX_WAIT);
        let due = self.0.iter_mut().filter(|(_, wait)| wait.next_poll <= now);
        due.map(|(station, wait)| {
            wait.next_poll = now + MIN_PAUSE.max((now - wait.since) / PAUSES_PER_WAIT);
            *station
        })
        .collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().map(|wait| wait.next_poll).min()
    }
}
