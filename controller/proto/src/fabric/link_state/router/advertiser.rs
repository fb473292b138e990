//! When this node's own record is flooded, and what it means when another turns up under its id.

use std::time::Duration;

use crate::{
    Instant,
    api::time::{millis, seconds},
    wire::NodeRecord,
};

/// A record is flooded only when it changes, or at half of this, which clears away nodes that are gone for good.
const LIFETIME: Duration = seconds(7200);

/// Changes that follow each other more closely than this go out together.
const REST: Duration = millis(30);

#[derive(Debug, Default)]
pub(super) struct Advertiser {
    pub outbid: Option<u64>,
    published: Option<Instant>,
    stale: bool,
}

impl Advertiser {
    pub fn mark_stale(&mut self) {
        self.stale = true;
    }

    /// The mesh holds a newer record under this node's id. Returns whether this node must find another id.
    ///
    /// It usually comes from an earlier run, and is simply outbid. But only a live twin can outbid this very run in
    /// turn. The newcomer is the first to outbid, so it is the first to know, and it yields.
    pub fn is_twin(&mut self, instance: u64, theirs: &NodeRecord) -> bool {
        self.stale = true;
        let twin = theirs.superseded == Some(instance) && self.outbid == Some(theirs.instance);
        self.outbid = Some(theirs.instance);
        twin
    }

    pub fn deadline(&self) -> Instant {
        self.published.map_or(Instant::default(), |at| at + if self.stale { REST } else { LIFETIME / 2 })
    }

    /// The lifetime to publish with, if it is time.
    pub fn poll(&mut self, now: Instant) -> Option<Duration> {
        (self.deadline() <= now).then(|| {
            (self.published, self.stale) = (Some(now), false);
            LIFETIME
        })
    }
}
