//! The newest record for each key, whatever its kind.

use std::time::Duration;

use baton_schema::NodeId;
use rustc_hash::FxHashMap;

use crate::{
    Config, Instant,
    api::time::seconds,
    wire::{Key, Record, Summary},
};

/// Records of kinds that only later releases understand.
const MAX_UNKNOWN: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct Database {
    entries: FxHashMap<Key, Entry>,
    /// How many are about nodes, about clients, and of unknown kinds.
    counts: [usize; 3],
    summary: Summary,
    changes: u64,
}

#[derive(Debug)]
struct Entry {
    version: u64,
    author: NodeId,
    digest: u32,
    expires: Instant,
    body: Box<[u8]>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Merged {
    Newer,
    Same,
    Older,
    NoRoom,
}

impl Database {
    pub fn get(&self, now: Instant, key: Key) -> Option<Record<'_>> {
        let entry = self.entries.get(&key)?;
        let lifetime_s = (entry.expires - now).as_secs().try_into().unwrap_or(u32::MAX);
        Some(Record { key, version: entry.version, author: entry.author, lifetime_s, body: &entry.body })
    }

    /// Writes a record `step` versions on. Of two that are written at once, the longer step wins.
    pub fn write(&mut self, now: Instant, key: Key, step: u64, author: NodeId, lifetime: Duration, body: &[u8]) {
        let version = self.entries.get(&key).map_or(0, |entry| entry.version).saturating_add(step);
        let lifetime_s = lifetime.as_secs().try_into().unwrap_or(u32::MAX);
        self.store(now, Record { key, version, author, lifetime_s, body });
    }

    pub(crate) fn merge(&mut self, now: Instant, config: &Config, record: Record<'_>) -> Merged {
        let class = class(record.key);
        let limit = [config.max_nodes, config.max_clients, MAX_UNKNOWN][class];
        let merged = match self.entries.get(&record.key) {
            _ if record.body.len() > Record::MAX_BODY_BYTES => Merged::NoRoom,
            // Dropping what has run out keeps nodes whose sweeps differ from handing it back and forth.
            None if record.lifetime_s == 0 => Merged::Same,
            None if self.counts[class] >= limit => Merged::NoRoom,
            None => Merged::Newer,
            Some(ours) => {
                match (record.version, record.author, record.body).cmp(&(ours.version, ours.author, &ours.body)) {
                    std::cmp::Ordering::Greater => Merged::Newer,
                    std::cmp::Ordering::Equal => Merged::Same,
                    // Versions start again once a record has expired elsewhere.
                    std::cmp::Ordering::Less if ours.expires - now < seconds(1) && record.lifetime_s > 0 => {
                        Merged::Newer
                    }
                    std::cmp::Ordering::Less => Merged::Older,
                }
            }
        };
        if merged == Merged::Newer {
            self.store(now, record);
        }
        merged
    }

    /// Removes the records whose lifetime has ended, and returns their keys.
    pub fn expire(&mut self, now: Instant) -> Vec<Key> {
        let expired = self.entries.iter().filter(|(_, entry)| entry.expires <= now);
        let keys: Vec<Key> = expired.map(|(key, _)| *key).collect();
        keys.iter().for_each(|key| _ = self.remove(*key));
        keys
    }

    /// Returns whether there was such a record.
    pub fn remove(&mut self, key: Key) -> bool {
        let Some(entry) = self.entries.remove(&key) else { return false };
        self.counts[class(key)] -= 1;
        self.summary[bucket(key)] ^= entry.digest;
        true
    }

    /// How many records have been stored so far.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub(super) fn summary(&self) -> Summary {
        self.summary
    }

    /// The keys that a neighbour with this summary may lack.
    pub(super) fn differing(&self, theirs: Summary) -> impl Iterator<Item = Key> {
        self.entries.keys().copied().filter(move |key| theirs[bucket(*key)] != self.summary[bucket(*key)])
    }

    fn store(&mut self, now: Instant, record: Record<'_>) {
        let Record { key, version, author, lifetime_s, body } = record;
        let mut hasher = crc32fast::Hasher::new();
        [&key.0[..], &version.to_be_bytes(), &author.0.to_be_bytes(), body].iter().for_each(|part| hasher.update(part));
        // A CRC is linear, so like changes to two records would cancel out in the summary; the product breaks that.
        let digest = ((u64::from(hasher.finalize()) * 0x9e37_79b9) >> 16) as u32;
        let entry = Entry { version, author, digest, expires: now + seconds(lifetime_s.into()), body: body.into() };
        let old = self.entries.insert(key, entry);
        self.changes += 1;
        self.counts[class(key)] += usize::from(old.is_none());
        self.summary[bucket(key)] ^= digest ^ old.map_or(0, |old| old.digest);
    }
}

fn class(key: Key) -> usize {
    match (key.as_node(), key.as_client()) {
        (Some(_), _) => 0,
        (_, Some(_)) => 1,
        _ => 2,
    }
}

fn bucket(key: Key) -> usize {
    usize::from(key.0.into_iter().fold(0, |sum, byte| sum ^ byte)) % Summary::default().len()
}
