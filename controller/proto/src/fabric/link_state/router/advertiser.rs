//! When this node's own record is flooded.

use std::time::Duration;

use crate::{Instant, api::time::millis, wire::RecordKind};

/// An unchanged record is flooded again at half of this.
const LIFETIME: Duration = RecordKind::Node.rules().lifetime;

/// Changes that follow each other more closely than this are flooded together.
const MIN_INTERVAL: Duration = millis(30);

#[derive(Debug, Default)]
pub(super) struct Advertiser {
    published: Option<Instant>,
    is_stale: bool,
}

impl Advertiser {
    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    pub fn deadline(&self) -> Instant {
        self.published.map_or(Instant::default(), |at| at + if self.is_stale { MIN_INTERVAL } else { LIFETIME / 2 })
    }

    /// The lifetime to publish the record with, if it is time to.
    pub fn poll(&mut self, now: Instant) -> Option<Duration> {
        (self.deadline() <= now).then(|| {
            (self.published, self.is_stale) = (Some(now), false);
            LIFETIME
        })
    }
}
