//! The nodes that want to be sent a client's record when it changes.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::NodeId;

use super::lookups::LookupKey;
use crate::Instant;

/// A subscription beyond this many is ignored. Subscribers ask again every few seconds.
const MAX_SUBSCRIPTIONS: usize = 65_536;

/// When each subscription ends.
#[derive(Default)]
pub(in crate::fabric) struct Subscribers(BTreeMap<(LookupKey, NodeId), Instant>);

impl Subscribers {
    /// Starts a subscription or extends it.
    pub fn add(&mut self, now: Instant, key: LookupKey, node: NodeId, duration: Duration) {
        if self.0.len() < MAX_SUBSCRIPTIONS {
            let until = self.0.entry((key, node)).or_default();
            *until = (now + duration).max(*until);
        }
    }

    pub fn of(&self, now: Instant, key: LookupKey) -> impl Iterator<Item = NodeId> {
        let all = self.0.range((key, NodeId::NONE)..=(key, NodeId(u32::MAX)));
        all.filter(move |(_, until)| now < **until).map(|((_, node), _)| *node)
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, until| now < *until);
    }
}
