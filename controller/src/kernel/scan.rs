//! Walks a map in batches, so that other work can go on in between.

use aya::{
    Pod,
    maps::{HashMap, IterableMap, MapData},
};
use zerocopy::FromBytes;

use super::syscall;

/// About a third of a millisecond of work, if each entry takes a system call.
pub const BATCH_ENTRIES: usize = 256;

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
        let batch = syscall::lookup_batch(table.map(), self.next, BATCH_ENTRIES)
            .inspect_err(|error| tracing::warn!("cannot read a map: {error}"));
        self.next = batch.as_ref().ok().and_then(|batch| batch.next);
        self.is_done = self.next.is_none();
        let entries = batch.iter().flat_map(|batch| batch.entries());
        entries
            .filter_map(|(key, value)| Some((K::read_from_bytes(key).ok()?, V::read_from_bytes(value).ok()?)))
            .collect()
    }
}

pub fn entries<K: Pod + FromBytes, V: Pod + FromBytes>(table: &Table<K, V>) -> impl Iterator<Item = (K, V)> + '_ {
    let mut scan = Scan::default();
    std::iter::from_fn(move || (!scan.is_done()).then(|| scan.step(table))).flatten()
}

pub fn retain<K: Pod + FromBytes, V: Pod + FromBytes>(table: &mut Table<K, V>, keep: impl Fn(&K) -> bool) {
    let unwanted: Vec<K> = entries(table).map(|(key, _)| key).filter(|key| !keep(key)).collect();
    unwanted.iter().for_each(|key| drop(table.remove(key)));
}
