//! The newest record for each key, whatever its kind. Bodies are opaque here.

use std::{cmp::Ordering, collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, Reason};
use rustc_hash::FxHashMap;

use crate::{
    Config, Instant, Notice,
    api::time::seconds,
    context::Context,
    wire::{Key, Record, RecordKind, Summary},
};

#[derive(Debug, Default)]
pub(crate) struct Database {
    entries: FxHashMap<Key, Entry>,
    counts: BTreeMap<RecordKind, usize>,
    summary: Summary,
    changes: u64,
}

#[derive(Debug)]
struct Entry {
    version: u64,
    author: NodeId,
    /// The record's share of the summary.
    digest: u32,
    expires: Instant,
    body: Box<[u8]>,
}

/// How a received record compares with the stored one.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Merged {
    /// It has been stored.
    Newer,
    Same,
    Older,
    /// It is too large, or its kind is at its limit.
    NoRoom,
}

impl Database {
    pub fn get(&self, now: Instant, key: Key) -> Option<Record<'_>> {
        let entry = self.entries.get(&key)?;
        let lifetime_s = (entry.expires - now).as_secs().try_into().unwrap_or(u32::MAX);
        Some(Record { key, version: entry.version, author: entry.author, lifetime_s, body: &entry.body })
    }

    /// Writes this node's record for a key, `step` versions on. Of two that are written at once, the longer step wins.
    ///
    /// A body that would not fit a packet is refused and reported, and the earlier record stays. Returns whether the
    /// record was written.
    pub fn write(&mut self, cx: &mut Context, key: Key, step: u64, lifetime: Duration, body: &[u8]) -> bool {
        let rules = key.kind().rules();
        if body.len() > Record::MAX_BODY_BYTES {
            cx.count_drop(Reason::TooBig);
            cx.warn(Notice::RecordTooLarge { kind: rules.name });
            return false;
        }
        let version = self.entries.get(&key).map_or(0, |entry| entry.version).saturating_add(step);
        let lifetime_s = lifetime.min(rules.lifetime).as_secs().try_into().unwrap_or(u32::MAX);
        self.store(cx.now, Record { key, version, author: cx.me, lifetime_s, body });
        true
    }

    /// Takes another node's record if it is newer than the stored one.
    pub fn merge(&mut self, now: Instant, config: &Config, record: Record<'_>) -> Merged {
        let kind = record.key.kind();
        let is_full = || self.counts.get(&kind).copied().unwrap_or(0) >= (kind.rules().limit)(config);
        let merged = match self.entries.get(&record.key) {
            _ if record.body.len() > Record::MAX_BODY_BYTES => Merged::NoRoom,
            // Dropping what has run out keeps nodes whose sweeps differ from handing it back and forth.
            None if record.lifetime_s == 0 => Merged::Same,
            None if is_full() => Merged::NoRoom,
            None => Merged::Newer,
            Some(ours) => {
                match (record.version, record.author, record.body).cmp(&(ours.version, ours.author, &ours.body)) {
                    Ordering::Greater => Merged::Newer,
                    Ordering::Equal => Merged::Same,
                    // Versions start again once a record has expired elsewhere.
                    Ordering::Less if ours.expires - now < seconds(1) && record.lifetime_s > 0 => Merged::Newer,
                    Ordering::Less => Merged::Older,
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
        for key in &keys {
            self.remove(*key);
        }
        keys
    }

    /// Returns whether there was such a record.
    pub fn remove(&mut self, key: Key) -> bool {
        let Some(entry) = self.entries.remove(&key) else { return false };
        self.counts.entry(key.kind()).and_modify(|count| *count -= 1);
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
        for part in [&key.0[..], &version.to_be_bytes(), &author.0.to_be_bytes(), body] {
            hasher.update(part);
        }
        // A CRC is linear, so like changes to two records would cancel out in the summary; the product breaks that.
        let digest = ((u64::from(hasher.finalize()) * 0x9e37_79b9) >> 16) as u32;
        let entry = Entry { version, author, digest, expires: now + seconds(lifetime_s.into()), body: body.into() };
        let old = self.entries.insert(key, entry);
        self.changes += 1;
        *self.counts.entry(key.kind()).or_default() += usize::from(old.is_none());
        self.summary[bucket(key)] ^= digest ^ old.map_or(0, |old| old.digest);
    }
}

/// The part of the summary that a key's record counts in.
fn bucket(key: Key) -> usize {
    usize::from(key.0.into_iter().fold(0, |sum, byte| sum ^ byte)) % Summary::default().len()
}
