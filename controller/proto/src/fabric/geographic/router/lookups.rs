//! This node's open questions to the hash table about clients.

use std::{collections::BTreeMap, time::Duration};

use crate::fabric::geographic::dht::{POINTS, Slot, Topic};
use crate::{Instant, api::time::millis, context::Timers, wire::Query};

/// The wait for answers after each time that the table is asked.
const WAITS: [Duration; 2] = [millis(500), millis(1000)];

/// The directory limits how many there are.
#[derive(Default)]
pub(super) struct Questions {
    /// How often each has been asked, and the slots that have yet to answer.
    open: BTreeMap<Query, (usize, Vec<Slot>)>,
    timers: Timers<Query>,
}

pub(super) enum Step {
    Ask(Vec<Slot>),
    Done(Query),
}

impl Questions {
    pub fn begin(&mut self, now: Instant, query: Query, topics: impl Iterator<Item = Topic>) {
        let slots = topics.flat_map(|topic| (0..POINTS).map(move |point| Slot { topic, point }));
        self.open.insert(query, (0, slots.collect()));
        self.timers.set(query, now);
    }

    pub fn end(&mut self, query: Query) {
        self.open.remove(&query);
        self.timers.cancel(query);
    }

    pub fn on_answer(&mut self, now: Instant, slot: Slot) {
        for (query, (_, slots)) in self.open.iter_mut().filter(|(_, (_, slots))| slots.contains(&slot)) {
            slots.retain(|awaited| *awaited != slot);
            if slots.is_empty() {
                self.timers.set(*query, now);
            }
        }
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Step> {
        let query = self.timers.pop_due(now)?;
        let (asked, slots) = self.open.remove(&query)?;
        let Some(wait) = WAITS.get(asked).filter(|_| !slots.is_empty()) else { return Some(Step::Done(query)) };
        self.timers.set(query, now + *wait);
        self.open.insert(query, (asked + 1, slots.clone()));
        Some(Step::Ask(slots))
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
