//! Finds clients by a key that several may share, such as the hash of a name.

use std::collections::BTreeSet;

use baton_schema::Mac;
use rustc_hash::FxHashMap;

/// Each client of the directory has one key at most.
#[derive(Debug, Default)]
pub(crate) struct GroupIndex {
    members: BTreeSet<(u32, Mac)>,
    keys: FxHashMap<Mac, u32>,
}

impl GroupIndex {
    pub fn set(&mut self, mac: Mac, key: Option<u32>) {
        if let Some(old) = self.keys.remove(&mac) {
            self.members.remove(&(old, mac));
        }
        if let Some(key) = key {
            self.keys.insert(mac, key);
            self.members.insert((key, mac));
        }
    }

    pub fn get(&self, key: u32) -> impl Iterator<Item = Mac> {
        self.members.range((key, Mac::ZERO)..=(key, Mac::BROADCAST)).map(|(_, mac)| *mac)
    }
}
