//! Walks a map in batches, so that other work can go on in between.

use std::time::Duration;

use aya::{
    Pod,
    maps::{HashMap, IterableMap, MapData},
};
use zerocopy::FromBytes;

use super::syscall;

/// About a third of a millisecond of work, if each entry takes a system call.
pub const BATCH_ENTRIES: usize = 256;
/// The rest between two batches of a walk in the background. A million entries take about 20 seconds.
pub(super) const BATCH_PAUSE: Duration = Duration::from_millis(4);

pub type Table<K, V> = HashMap<MapData, K, V>;

/// Sees every entry that is there from its start to its end.
#[derive(Default)]
pub struct Scan {
    next: Option<u32>,
    is_done: bool,
}

impl Scan {
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    pub fn step<K: Pod + FromBytes, V: Pod + FromBytes>(&mut self, table: &Table<K, V>) -> Vec<(K, V)> {
        let entries;
        (entries, self.next) = batch(table, self.next);
        self.is_done = self.next.is_none();
        entries
    }
}

/// The entries from `start` on, and where the next batch starts. A map that cannot be read ends at once.
pub(super) fn batch<K, V>(table: &Table<K, V>, start: Option<u32>) -> (Vec<(K, V)>, Option<u32>)
where
    K: Pod + FromBytes,
    V: Pod + FromBytes,
{
    batch_with(table, start, |key, value| Some((K::read_from_bytes(key).ok()?, V::read_from_bytes(value).ok()?)))
}

pub(crate) fn batch_with<K: Pod, V: Pod>(
    table: &Table<K, V>,
    start: Option<u32>,
    decode: impl Fn(&[u8], &[u8]) -> Option<(K, V)>,
) -> (Vec<(K, V)>, Option<u32>) {
    match &syscall::lookup_batch(table.map(), start, BATCH_ENTRIES) {
        Ok(batch) => (batch.entries().filter_map(|(key, value)| decode(key, value)).collect(), batch.next),
        Err(error) => {
            tracing::warn!("cannot read a map: {error}");
            (Vec::new(), None)
        }
    }
}

pub fn entries<K: Pod + FromBytes, V: Pod + FromBytes>(table: &Table<K, V>) -> impl Iterator<Item = (K, V)> + '_ {
    let mut scan = Scan::default();
    std::iter::from_fn(move || (!scan.is_done()).then(|| scan.step(table))).flatten()
}
