//! The naming and community services. Both live in the clients' records, so they spread however the directory does.

mod communities;
mod names;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use baton_schema::Mac;
pub(crate) use communities::Admissions;
use rustc_hash::FxHashMap;

use crate::{
    Community,
    clients::directory::Directory,
    context::Context,
    wire::{ClientRecord, Group},
};

impl ClientRecord {
    /// Those under which a search finds it.
    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        let community = self.community.as_ref().map(|community| Group::Community(community.id()));
        self.name_key().map(Group::Name).into_iter().chain(community)
    }
}

/// Finds records by their name and by their community.
#[derive(Debug, Default)]
pub(crate) struct Services {
    by_name: Index,
    by_community: Index,
}

impl Services {
    /// A client's record has changed, or what this node has admitted it to.
    pub fn on_record(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac) {
        if directory.leader(mac) == Some(cx.me) {
            communities::certify(cx, directory, mac);
            self.claim_name(cx, directory, mac);
        }
        let record = directory.get(mac);
        self.by_name.set(mac, record.and_then(ClientRecord::name_key));
        self.by_community.set(mac, record.map(ClientRecord::community_id).filter(|id| *id != Community::NONE));
    }
}

#[derive(Debug, Default)]
struct Index {
    entries: BTreeSet<(u32, Mac)>,
    keys: FxHashMap<Mac, u32>,
}

impl Index {
    fn set(&mut self, mac: Mac, key: Option<u32>) {
        if let Some(old) = self.keys.remove(&mac) {
            self.entries.remove(&(old, mac));
        }
        self.keys.extend(key.map(|key| (mac, key)));
        self.entries.extend(key.map(|key| (key, mac)));
    }

    fn get(&self, key: u32) -> impl Iterator<Item = Mac> {
        self.entries.range((key, Mac::ZERO)..=(key, Mac::BROADCAST)).map(|(_, mac)| *mac)
    }
}
