//! Compares the maps with the wanted tables in full, a batch at a time, and repairs what differs: an entry that
//! another program has changed, or that a bug has left behind.

use std::time::Duration;

use baton_proto::Instant;
use tracing::warn;

use super::{
    retry::Retrier,
    store::{Cursor, Key, Map, Store},
};
use crate::kernel::scan::{BATCH_ENTRIES, BATCH_PAUSE};

/// From the end of one audit to the start of the next. With the default limits, an audit of full maps takes about ten
/// thousand system calls, so this keeps it to a thousandth of a core.
pub const INTERVAL: Duration = Duration::from_secs(10);

pub struct Audit {
    /// The steps that this audit has still to do, the next one last. Empty between two audits.
    steps: Vec<Step>,
    deadline: Instant,
    /// The entries that differed: in this audit, and in all.
    found: usize,
    total: u64,
}

enum Step {
    /// List the keys that a map should have.
    List(Map),
    /// Write those of these entries that are missing or wrong.
    Check(Vec<Key>),
    /// Remove the entries that are not wanted, from here on.
    Prune(Map, Cursor),
}

impl Default for Audit {
    fn default() -> Self {
        Self { steps: Vec::new(), deadline: Instant::NEVER, found: 0, total: 0 }
    }
}

impl Audit {
    /// No audit runs until this is called.
    pub fn enable(&mut self, now: Instant) {
        self.deadline = self.deadline.min(now + INTERVAL);
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn repairs(&self) -> u64 {
        self.total
    }

    /// Compares one batch. Every change of the tables must have been written, or it would count as a difference.
    pub fn on_timer(&mut self, now: Instant, store: &mut impl Store, retrier: &mut Retrier) {
        if now < self.deadline {
            return;
        }
        if self.steps.is_empty() {
            // An entry is written after those that it points at, and removed before them.
            self.steps.extend(Map::ALL.map(|map| Step::Prune(map, None)));
            self.steps.extend(Map::ALL.map(Step::List).into_iter().rev());
        }
        let mut batch = self.next_batch(store);
        batch.retain(|key| !retrier.is_dirty(*key));
        let differed = retrier.write(now, store, batch).differed;
        self.found += differed;
        self.total += differed as u64;
        self.deadline = now + if self.steps.is_empty() { INTERVAL } else { BATCH_PAUSE };
        if self.steps.is_empty() && self.found > 0 {
            let found = std::mem::take(&mut self.found);
            warn!(
                "repaired {found} map entries that differed from the node's tables; does another program write them?"
            );
        }
    }

    fn next_batch(&mut self, store: &impl Store) -> Vec<Key> {
        let mut keys = match self.steps.pop() {
            Some(Step::List(map)) => store.wanted_keys(map),
            Some(Step::Check(keys)) => keys,
            Some(Step::Prune(map, start)) => {
                let (mut keys, next) = store.stored_keys(map, start);
                if next.is_some() {
                    self.steps.push(Step::Prune(map, next));
                }
                keys.retain(|key| !store.is_wanted(*key));
                return keys;
            }
            None => Vec::new(),
        };
        let batch = keys.split_off(keys.len().saturating_sub(BATCH_ENTRIES));
        if !keys.is_empty() {
            self.steps.push(Step::Check(keys));
        }
        batch
    }
}
