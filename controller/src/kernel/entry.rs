//! Brings one entry of a map to its wanted value, with no write if it has that value already.

use aya::{
    Pod,
    maps::{Array, MapData},
};

use super::scan::Table;

/// A map refused a write: it has no room for the entry, or the kernel has no memory for it.
#[derive(Debug)]
pub struct Full;

/// What it took to make an entry right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    None,
    Written,
    Removed,
}

/// `wanted` makes the new value from the old one, in which the programs may have stamps. `None` is no entry.
pub fn update<K: Pod, V: Pod + PartialEq>(
    table: &mut Table<K, V>,
    key: K,
    wanted: impl FnOnce(Option<V>) -> Option<V>,
) -> Result<Update, Full> {
    let old = table.get(&key, 0).ok();
    match wanted(old) {
        new if new == old => Ok(Update::None),
        Some(new) => table.insert(key, new, 0).map(|()| Update::Written).or(Err(Full)),
        None => table.remove(&key).map(|()| Update::Removed).or(Err(Full)),
    }
}

pub fn put<K: Pod, V: Pod + PartialEq>(table: &mut Table<K, V>, key: K, value: Option<V>) -> Result<Update, Full> {
    update(table, key, |_| value)
}

pub fn set<V: Pod + PartialEq>(array: &mut Array<MapData, V>, index: u32, value: V) -> Result<Update, Full> {
    if array.get(&index, 0).is_ok_and(|old| old == value) {
        return Ok(Update::None);
    }
    array.set(index, value, 0).map(|()| Update::Written).or(Err(Full))
}
