//! Limits how much a node does in a second for each client, and for all together.

use std::{collections::BTreeMap, time::Duration};

use crate::Instant;

const PERIOD: Duration = Duration::from_secs(1);

/// A budget for each second. It remembers no more clients than `in_all`, since each use costs at least one.
pub struct RateLimiter<K> {
    per_client: u32,
    in_all: u32,
    ends: Instant,
    used: u32,
    used_by_client: BTreeMap<K, u32>,
}

impl<K: Ord> RateLimiter<K> {
    pub fn new(per_client: u32, in_all: u32) -> Self {
        Self { per_client, in_all, ends: Instant::default(), used: 0, used_by_client: BTreeMap::new() }
    }

    /// The last thing that is allowed in a second may cost more than was left.
    pub fn allows(&mut self, now: Instant, client: K, cost: u32) -> bool {
        if now >= self.ends {
            *self = Self { ends: now + PERIOD, ..Self::new(self.per_client, self.in_all) };
        }
        if self.used >= self.in_all || self.used_by_client.get(&client).is_some_and(|used| *used >= self.per_client) {
            return false;
        }
        self.used += cost.max(1);
        *self.used_by_client.entry(client).or_default() += cost.max(1);
        true
    }
}
