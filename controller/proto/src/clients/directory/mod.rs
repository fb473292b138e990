//! The clients that this node knows of, with their addresses and serving sets. It writes the client and address tables.
//!
//! A client has one record. Records arrive through [`Directory::learn`], and change on this node only through the
//! methods in [`operations`]. The fabric decides which other nodes hear of a change.

mod addresses;
mod admissions;
mod group_index;
mod local;
mod moves;
mod operations;
mod quota;
mod store;

use std::collections::{BTreeMap, BTreeSet};

use addresses::AddressIndex;
use admissions::Admissions;
use baton_schema::{Ip, Mac, NodeId, limits::SERVING_SET};
pub(crate) use group_index::GroupIndex;
use local::Local;
use moves::MoveLog;
pub(crate) use operations::record_lifetime;
use quota::Quota;
use rustc_hash::FxHashMap;

use crate::{
    ClientEntry, Instant, Move, Notice,
    context::{Context, TableWriter, Timers},
    wire::ClientRecord,
};

#[derive(Debug)]
pub(crate) struct Directory {
    client_table: TableWriter<Mac, ClientEntry>,
    entries: FxHashMap<Mac, Entry>,
    addresses: AddressIndex,
    locals: FxHashMap<Mac, Local>,
    diversion_ends: Timers<Mac>,
    admissions: Admissions,
    quota: Quota,
    moves: MoveLog,
    /// Records to publish, each with the serving set that the other nodes still know.
    edited: BTreeMap<Mac, [NodeId; SERVING_SET]>,
    /// Records that the protocols have yet to react to.
    changed: BTreeSet<Mac>,
    /// Clients that this node leads, and whose record names another community than they were admitted to here.
    wrong_community: BTreeSet<Mac>,
}

/// A client's record, and what this node knows of its history.
#[derive(Debug)]
pub(crate) struct Entry {
    pub record: ClientRecord,
    pub expires: Instant,
    /// When this node learnt of the present leader.
    pub leader_since: Instant,
    /// When this node learnt of the present IPv6 addresses.
    ipv6_since: Instant,
}

impl Directory {
    pub fn new(client_table: TableWriter<Mac, ClientEntry>, address_table: TableWriter<Ip, Mac>) -> Self {
        Self {
            client_table,
            entries: FxHashMap::default(),
            addresses: AddressIndex::new(address_table),
            locals: FxHashMap::default(),
            diversion_ends: Timers::default(),
            admissions: Admissions::default(),
            quota: Quota::default(),
            moves: MoveLog::default(),
            edited: BTreeMap::new(),
            changed: BTreeSet::new(),
            wrong_community: BTreeSet::new(),
        }
    }

    pub fn entry(&self, mac: Mac) -> Option<&Entry> {
        self.entries.get(&mac)
    }

    pub fn get(&self, mac: Mac) -> Option<&ClientRecord> {
        self.entry(mac).map(|entry| &entry.record)
    }

    /// Every record, those of the nodes' own hosts included.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Mac, &ClientRecord)> {
        self.entries.iter().map(|(mac, entry)| (*mac, &entry.record))
    }

    /// Whether this is a node's own host, which has a record like a client but is never handed over.
    pub fn is_node_host(&self, mac: Mac) -> bool {
        self.get(mac).is_some_and(|record| record.is_node)
    }

    pub fn leader(&self, mac: Mac) -> Option<NodeId> {
        self.get(mac)?.leader()
    }

    pub fn is_in_serving_set(&self, mac: Mac, node: NodeId) -> bool {
        self.get(mac).is_some_and(|record| record.members().any(|member| member == node))
    }

    /// Whether the client's serving set has more members than its leader.
    pub fn has_several_servers(&self, mac: Mac) -> bool {
        self.get(mac).is_some_and(|record| record.members().count() > 1)
    }

    /// The addresses that a client may use, the IPv4 one first.
    pub fn addresses(&self, mac: Mac) -> impl Iterator<Item = Ip> {
        self.claims(mac).filter(move |address| !self.has_lost(mac, *address))
    }

    pub fn ipv4(&self, mac: Mac) -> Option<Ip> {
        self.get(mac)?.ipv4.filter(|address| !self.has_lost(mac, *address))
    }

    /// The address that the client answers probes for.
    pub fn probe_address(&self, mac: Mac) -> Option<Ip> {
        self.get(mac)?.probe_address()
    }

    /// The client that may use an address.
    pub fn holder(&self, address: Ip) -> Option<Mac> {
        self.addresses.holder(address)
    }

    /// Whether the client's record names this address, and another client has won it.
    pub fn has_lost(&self, mac: Mac, address: Ip) -> bool {
        self.addresses.has_lost(mac, address)
    }

    pub fn lost_addresses(&self, mac: Mac) -> impl Iterator<Item = Ip> {
        self.claims(mac).filter(move |address| self.has_lost(mac, *address))
    }

    /// The winner and the loser of each conflict over one of this client's addresses.
    pub fn conflicts(&self, mac: Mac) -> Vec<(Mac, Mac)> {
        self.claims(mac).flat_map(|address| self.addresses.conflicts(address)).collect()
    }

    /// The latest handoffs, the oldest first.
    pub fn moves(&self) -> impl DoubleEndedIterator<Item = Move> {
        self.moves.iter()
    }

    /// Takes a record with the time at which it expires, or the news that the client has none.
    pub fn learn(&mut self, cx: &mut Context, mac: Mac, new: Option<(ClientRecord, Instant)>) {
        let old = self.entries.remove(&mac);
        if let Some((record, expires)) = new {
            let from = old.as_ref().and_then(|old| old.record.leader());
            if let Some(to) = record.leader().filter(|to| from != Some(*to) && !record.is_node) {
                self.moves.push(cx.now, mac, from, to, record.why);
            }
            self.entries.insert(mac, Entry::new(cx.now, record, expires, old.as_ref()));
        }
        let claims: Vec<Ip> = self.claims(mac).collect();
        for address in old.iter().flat_map(|old| old.record.addresses()).filter(|old| !claims.contains(old)) {
            self.settle_address(cx, address, mac);
        }
        for address in claims {
            self.settle_address(cx, address, mac);
        }
        self.changed.insert(mac);
        self.write_table_entry(cx, mac);
    }

    /// A record that was changed on this node, with the serving set that the other nodes still know.
    pub fn pop_edited(&mut self) -> Option<(Mac, [NodeId; SERVING_SET])> {
        self.edited.pop_first()
    }

    /// A client whose record has changed, here or elsewhere, or whose admission no longer matches its record.
    pub fn pop_changed(&mut self) -> Option<Mac> {
        self.changed.pop_first().or_else(|| self.wrong_community.pop_first())
    }

    /// The addresses that a client's record names, whether or not it has won them.
    fn claims(&self, mac: Mac) -> impl Iterator<Item = Ip> {
        self.get(mac).into_iter().flat_map(ClientRecord::addresses)
    }

    /// Decides anew who holds an address that `changed` has claimed or given up.
    fn settle_address(&mut self, cx: &mut Context, address: Ip, changed: Mac) {
        let record_of = |mac| self.entries.get(&mac).map(|entry| &entry.record);
        for (winner, mac) in self.addresses.settle(cx, address, changed, record_of) {
            if self.locals.contains_key(&mac) {
                cx.notify(Notice::AddressLost { mac, address, winner });
            }
        }
    }
}

impl Entry {
    fn new(now: Instant, record: ClientRecord, expires: Instant, old: Option<&Self>) -> Self {
        let leader_since = old.filter(|old| old.record.leader() == record.leader()).map_or(now, |old| old.leader_since);
        let ipv6_since = old.filter(|old| old.record.ipv6 == record.ipv6).map_or(now, |old| old.ipv6_since);
        Self { record, expires, leader_since, ipv6_since }
    }
}
