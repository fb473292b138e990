//! Writes entries, and keeps those that a map refused dirty until it takes them or they are no longer wanted.

use std::{collections::BTreeSet, time::Duration};

use baton_proto::Instant;
use baton_schema::{FlowKey, Ip};

use super::store::{Key, Map, Store};
use crate::kernel::{
    entry::{Full, Update},
    scan::{BATCH_ENTRIES, BATCH_PAUSE},
};

/// The pause before a pass over the dirty keys starts short, for a passing lack of memory, and doubles with each pass,
/// for a map that stays full.
const MIN_BACKOFF: Duration = Duration::from_millis(10);
pub const MAX_BACKOFF: Duration = Duration::from_secs(2);

pub struct Retrier {
    /// By map, the keys whose entries are not as wanted. The wanted tables' own limits bound them.
    dirty: [BTreeSet<Key>; Map::ALL.len()],
    /// By map, whether something that stood in the way of its dirty keys has gone during this write.
    has_room: [bool; Map::ALL.len()],
    /// What the present pass has still to try, the next key last.
    pass: Vec<Key>,
    backoff: Duration,
    deadline: Instant,
}

impl Default for Retrier {
    fn default() -> Self {
        let (dirty, has_room) = Default::default();
        Self { dirty, has_room, pass: Vec::new(), backoff: MIN_BACKOFF, deadline: Instant::NEVER }
    }
}

/// What came of one [`Retrier::write`].
#[derive(Default)]
pub struct Written {
    /// The entries that were not as wanted.
    pub differed: usize,
    /// Those of them that a map has refused, which stay dirty.
    pub refused: Vec<Key>,
}

impl Retrier {
    /// Writes the entries in their order, and then the dirty ones for which that has made room.
    pub fn write(&mut self, now: Instant, store: &mut impl Store, keys: impl IntoIterator<Item = Key>) -> Written {
        let mut written = Written::default();
        for key in keys {
            match self.attempt(store, key) {
                Some(Ok(Update::None)) | None => continue,
                Some(Ok(_)) => {}
                Some(Err(Full)) => written.refused.push(key),
            }
            written.differed += 1;
        }
        self.fill_room(store);
        written.refused.retain(|key| self.is_dirty(*key));
        if self.dirty_count() == 0 {
            *self = Self::default();
        } else if self.deadline == Instant::NEVER {
            self.deadline = now + self.backoff;
        }
        written
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Tries one batch of the dirty keys again.
    pub fn on_timer(&mut self, now: Instant, store: &mut impl Store) {
        if now < self.deadline {
            return;
        }
        if self.pass.is_empty() {
            self.pass = self.dirty.iter().flatten().rev().copied().collect();
            self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
        }
        let mut batch = self.pass.split_off(self.pass.len().saturating_sub(BATCH_ENTRIES));
        batch.retain(|key| self.is_dirty(*key));
        self.deadline = now + if self.pass.is_empty() { self.backoff } else { BATCH_PAUSE };
        self.write(now, store, batch.into_iter().rev());
    }

    pub fn is_dirty(&self, key: Key) -> bool {
        self.dirty[key.map() as usize].contains(&key)
    }

    pub fn dirty_count(&self) -> usize {
        self.dirty.iter().map(BTreeSet::len).sum()
    }

    /// `None` for a home that is withheld. At home, the programs claim every flow that has no entry, so they would take
    /// the flow of a missing redirect from its owner.
    fn attempt(&mut self, store: &mut impl Store, key: Key) -> Option<Result<Update, Full>> {
        let map = key.map() as usize;
        if let Key::Home(client) = key
            && self.lacks_redirects(client)
            && store.is_wanted(key)
        {
            if self.dirty[map].insert(key) {
                store.withdraw_home(client);
            }
            return None;
        }
        let result = store.sync(key);
        match result {
            Ok(update) => {
                let was_dirty = self.dirty[map].remove(&key);
                self.has_room[map] |= update == Update::Removed;
                self.has_room[Map::Homes as usize] |= was_dirty && key.map() == Map::Redirects;
            }
            Err(Full) => {
                if self.dirty[map].insert(key)
                    && let Key::Redirect(flow) = key
                {
                    self.attempt(store, Key::Home(flow.client));
                }
            }
        }
        Some(result)
    }

    /// Stops in each map at the first refusal, so that a map that stays full costs one failed write.
    fn fill_room(&mut self, store: &mut impl Store) {
        for map in Map::ALL.map(|map| map as usize) {
            let mut next = self.dirty[map].first().copied().filter(|_| self.has_room[map]);
            while let Some(key) = next
                && !matches!(self.attempt(store, key), Some(Err(Full)))
            {
                next = self.dirty[map].range(key..).copied().find(|later| *later != key);
            }
            self.has_room[map] = false;
        }
    }

    fn lacks_redirects(&self, client: Ip) -> bool {
        // Flow keys sort by their client first.
        let lowest = Key::Redirect(FlowKey { client, ..FlowKey::default() });
        let first = self.dirty[Map::Redirects as usize].range(lowest..).next();
        matches!(first, Some(Key::Redirect(flow)) if flow.client == client)
    }
}
