//! Which client holds each address, when several records may name the same one. It writes the address table.
//!
//! A newcomer is refused an address that is held, so only partitions and races lead to a conflict. Every node settles
//! one the same way, with no message.

use std::collections::BTreeSet;

use baton_schema::{Family, Ip, Mac};
use rustc_hash::FxHashMap;

use crate::{
    context::{Context, TableWriter},
    wire::ClientRecord,
};

/// It has one entry for each address of each record, so the limit on records bounds it.
#[derive(Debug)]
pub(super) struct AddressIndex {
    table: TableWriter<Ip, Mac>,
    holders: FxHashMap<Ip, Mac>,
    /// Clients whose record names an address that another holds.
    losers: BTreeSet<(Ip, Mac)>,
}

impl AddressIndex {
    pub fn new(table: TableWriter<Ip, Mac>) -> Self {
        Self { table, holders: FxHashMap::default(), losers: BTreeSet::new() }
    }

    pub fn holder(&self, address: Ip) -> Option<Mac> {
        self.holders.get(&address).copied()
    }

    pub fn has_lost(&self, mac: Mac, address: Ip) -> bool {
        self.losers.contains(&(address, mac))
    }

    /// The holder of an address, paired with each client that has lost it.
    pub fn conflicts(&self, address: Ip) -> impl Iterator<Item = (Mac, Mac)> {
        self.losers_of(address).filter_map(move |loser| Some((self.holder(address)?, loser)))
    }

    /// Decides who holds an address, after the record of `changed` has claimed it or given it up. Returns the holder,
    /// paired with each client that has lost the address by this.
    pub fn settle<'a>(
        &mut self,
        cx: &mut Context,
        address: Ip,
        changed: Mac,
        record_of: impl Fn(Mac) -> Option<&'a ClientRecord>,
    ) -> Vec<(Mac, Mac)> {
        let claim = |mac| {
            let record = record_of(mac).filter(|record| record.addresses().any(|it| it == address))?;
            Some((precedence(record, address), mac))
        };
        if claim(changed).is_none() {
            self.losers.remove(&(address, changed));
        }
        let claims: Vec<_> =
            self.losers_of(address).chain(self.holder(address)).chain([changed]).filter_map(claim).collect();
        let winner = claims.iter().min().map(|(_, mac)| *mac);
        self.table.get(cx).set(address, winner);
        let Some(winner) = winner else {
            self.holders.remove(&address);
            return Vec::new();
        };
        self.holders.insert(address, winner);
        self.losers.remove(&(address, winner));
        let mut new_conflicts = Vec::new();
        for (_, mac) in claims {
            if mac != winner && self.losers.insert((address, mac)) {
                new_conflicts.push((winner, mac));
            }
        }
        new_conflicts
    }

    fn losers_of(&self, address: Ip) -> impl Iterator<Item = Mac> {
        self.losers.range((address, Mac::ZERO)..=(address, Mac::BROADCAST)).map(|(_, mac)| *mac)
    }
}

/// The lowest wins: a client beats a node's host, and a lease beats an address that a client gave itself. Among equals,
/// the smallest MAC wins.
fn precedence(record: &ClientRecord, address: Ip) -> impl Ord + use<> {
    let is_leased = record.leased && address.family() == Family::V4;
    (record.is_node, !is_leased)
}
