//! This node's open lookups of clients in the DHT, and their retries.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Instant,
    api::time::millis,
    context::Timers,
    fabric::{
        directory::LookupKey,
        geographic::dht::{DhtKey, Slot},
    },
    wire::Query,
};

/// The wait for answers after each attempt.
const WAITS: [Duration; 2] = [millis(500), millis(1000)];

/// The directory limits how many are open.
#[derive(Default)]
pub(super) struct DhtLookups {
    open: BTreeMap<Query, Lookup>,
    timers: Timers<Query>,
}

struct Lookup {
    attempts: usize,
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
        self.open.insert(query, Lookup { attempts: 0, unanswered });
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
        let Some(wait) = WAITS.get(lookup.attempts).filter(|_| !lookup.unanswered.is_empty()) else {
            self.open.remove(&query);
            return Some(LookupStep::End(query));
        };
        lookup.attempts += 1;
        self.timers.set(query, now + *wait);
        Some(LookupStep::Read(lookup.unanswered.clone()))
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
