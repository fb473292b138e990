//! This node's open lookups of clients in the DHT, and their retries.

use std::collections::BTreeMap;

use crate::{
    Instant,
    api::time::millis,
    context::Timers,
    fabric::{
        directory::LookupKey,
        geographic::dht::{DhtKey, Slot},
    },
    transport::{Backoff, Retry},
    wire::Query,
};

/// Two attempts, with half a second and then a second for their answers.
const BACKOFF: Backoff = Backoff::doubling(millis(500), 1).give_up_after(2);

/// The directory limits how many are open.
#[derive(Default)]
pub(super) struct DhtLookups {
    open: BTreeMap<Query, Lookup>,
    timers: Timers<Query>,
}

struct Lookup {
    retry: Retry,
    unanswered: Vec<Slot>,
}

pub(super) enum LookupStep {
    Read(Vec<Slot>),
    /// Every slot has answered, or the last wait is over.
    End(Query),
}

impl DhtLookups {
    pub fn begin(&mut self, now: Instant, query: Query) {
        let unanswered = LookupKey::all_in(query).map(DhtKey::of_client).flat_map(DhtKey::slots).collect();
        self.open.insert(query, Lookup { retry: Retry::new(now), unanswered });
        self.timers.set(query, now);
    }

    pub fn end(&mut self, query: Query) {
        self.open.remove(&query);
        self.timers.cancel(query);
    }

    pub fn on_answer(&mut self, now: Instant, slot: Slot) {
        for (query, lookup) in self.open.iter_mut().filter(|(_, lookup)| lookup.unanswered.contains(&slot)) {
            lookup.unanswered.retain(|awaited| *awaited != slot);
            if lookup.unanswered.is_empty() {
                self.timers.set(*query, now);
            }
        }
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<LookupStep> {
        let query = self.timers.pop_due(now)?;
        let lookup = self.open.get_mut(&query)?;
        if lookup.unanswered.is_empty() || !lookup.retry.poll(now, BACKOFF) {
            self.open.remove(&query);
            return Some(LookupStep::End(query));
        }
        self.timers.set(query, lookup.retry.deadline());
        Some(LookupStep::Read(lookup.unanswered.clone()))
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
