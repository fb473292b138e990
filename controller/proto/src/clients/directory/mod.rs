//! The clients that this node knows of: their addresses and their serving sets. Which those are is up to a fabric.
//!
//! A client has one record, which whoever changes it rewrites whole. So a node sees a handoff's steps in their order or
//! skips some, but never sees the old node leave before the new one has joined.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use baton_schema::{Family, Ip, Mac, NodeId, limits::SERVING_SET};
use rustc_hash::FxHashMap;

use crate::{
    ClientEntry, Instant, Move, Notice, PortId,
    api::time::seconds,
    context::{Context, TableWriter},
    wire::ClientRecord,
};

/// An edit lasts at least this long, so that it reaches every node before it expires.
const MIN_LIFETIME: Duration = seconds(20);

/// Handoffs that are remembered for the operator.
const MAX_MOVES: usize = 1024;

#[derive(Debug)]
pub(crate) struct Directory {
    client_table: TableWriter<Mac, ClientEntry>,
    address_table: TableWriter<Ip, Mac>,
    listings: FxHashMap<Mac, Listing>,
    locals: FxHashMap<Mac, Local>,
    /// Clients whose record names an address that another has won.
    losers: BTreeSet<(Ip, Mac)>,
    /// Records to publish, each with the serving set that the mesh still knows.
    edited: BTreeMap<Mac, [NodeId; SERVING_SET]>,
    /// Records that the protocols have yet to react to.
    changed: BTreeSet<Mac>,
    moves: VecDeque<Move>,
}

#[derive(Debug)]
pub(crate) struct Listing {
    pub record: ClientRecord,
    pub expires: Instant,
    /// When this node learnt of the present leader.
    pub led_since: Instant,
    /// And of the present IPv6 addresses.
    pub addressed_since: Instant,
}

/// What this node's own dataplane does for a client.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Local {
    port: Option<PortId>,
    /// It stands by, and keeps packets that it cannot yet deliver.
    pub holds: bool,
    pub diverts: bool,
}

impl Directory {
    pub fn new(client_table: TableWriter<Mac, ClientEntry>, address_table: TableWriter<Ip, Mac>) -> Self {
        Self {
            client_table,
            address_table,
            listings: FxHashMap::default(),
            locals: FxHashMap::default(),
            losers: BTreeSet::new(),
            edited: BTreeMap::new(),
            changed: BTreeSet::new(),
            moves: VecDeque::new(),
        }
    }

    pub fn listing(&self, mac: Mac) -> Option<&Listing> {
        self.listings.get(&mac)
    }

    pub fn get(&self, mac: Mac) -> Option<&ClientRecord> {
        self.listing(mac).map(|listing| &listing.record)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Mac, &ClientRecord)> {
        self.listings.iter().map(|(mac, listing)| (*mac, &listing.record))
    }

    pub fn leader(&self, mac: Mac) -> Option<NodeId> {
        self.get(mac)?.leader()
    }

    /// The addresses that a client may use, the IPv4 one first.
    pub fn addresses(&self, mac: Mac) -> impl Iterator<Item = Ip> {
        self.get(mac).into_iter().flat_map(ClientRecord::addresses).filter(move |address| !self.has_lost(mac, *address))
    }

    pub fn ipv4(&self, mac: Mac) -> Option<Ip> {
        self.get(mac)?.ipv4.filter(|address| !self.has_lost(mac, *address))
    }

    pub fn contact(&self, mac: Mac) -> Option<Ip> {
        self.get(mac)?.contact()
    }

    pub fn has_lost(&self, mac: Mac, address: Ip) -> bool {
        self.losers.contains(&(address, mac))
    }

    /// The winner and the loser of each address that this client claims along with another.
    pub fn disputes(&self, cx: &Context, mac: Mac) -> Vec<(Mac, Mac)> {
        let pairs = self.get(mac).into_iter().flat_map(ClientRecord::addresses).flat_map(|address| {
            let winner = cx.tables.addresses.get(&address);
            self.losers
                .range((address, Mac::ZERO)..=(address, Mac::BROADCAST))
                .filter_map(move |it| Some((winner?, it.1)))
        });
        pairs.collect()
    }

    /// Where this node delivers to a client.
    pub fn port(&self, mac: Mac) -> Option<PortId> {
        self.locals.get(&mac)?.port
    }

    /// The latest handoffs, the oldest first.
    pub fn moves(&self) -> impl DoubleEndedIterator<Item = Move> {
        self.moves.iter().copied()
    }

    /// Takes a record, or its end.
    pub fn learn(&mut self, cx: &mut Context, mac: Mac, new: Option<(ClientRecord, Instant)>) {
        let old = self.listings.remove(&mac);
        let addresses: Vec<Ip> = new.iter().flat_map(|(record, _)| record.addresses()).collect();
        if let Some((record, expires)) = new {
            let from = old.as_ref().and_then(|old| old.record.leader());
            if let Some(to) = record.leader().filter(|to| from != Some(*to) && !record.is_node) {
                self.note_move(Move { serial: 0, at: cx.now, mac, from, to, why: record.why });
            }
            let led_since = old.as_ref().filter(|_| from == record.leader()).map_or(cx.now, |old| old.led_since);
            let addressed_since =
                old.as_ref().filter(|old| old.record.ipv6 == record.ipv6).map_or(cx.now, |old| old.addressed_since);
            self.listings.insert(mac, Listing { record, expires, led_since, addressed_since });
        }
        for gone in old.iter().flat_map(|old| old.record.addresses()).filter(|old| !addresses.contains(old)) {
            self.losers.remove(&(gone, mac));
            self.award(cx, gone, None);
        }
        addresses.into_iter().for_each(|address| self.award(cx, address, Some(mac)));
        self.changed.insert(mac);
        self.write_entry(cx, mac);
    }

    /// Changes a client's record for the whole mesh. With a `lifetime`, that is how long it lasts from now.
    pub fn edit(
        &mut self,
        cx: &mut Context,
        mac: Mac,
        lifetime: Option<Duration>,
        edit: impl FnOnce(&mut ClientRecord),
    ) {
        let old = self.listing(mac);
        let mut record = old.map(|old| old.record.clone()).unwrap_or_default();
        let servers = record.servers;
        edit(&mut record);
        if lifetime.is_some() || old.is_none_or(|old| old.record != record) {
            let expires = lifetime.map(|lifetime| cx.now + lifetime).or(old.map(|old| old.expires)).unwrap_or_default();
            self.learn(cx, mac, Some((record, expires.max(cx.now + MIN_LIFETIME))));
            self.edited.entry(mac).or_insert(servers);
        }
    }

    /// Takes this node out of a client's serving set.
    pub fn leave(&mut self, cx: &mut Context, mac: Mac) {
        let me = cx.me;
        if self.get(mac).is_some_and(|record| record.members().any(|node| node == me)) {
            self.edit(cx, mac, None, |record| {
                // Nodes that only stand by cannot succeed the leader.
                let has_heirs = record.steered || record.leader() != Some(me);
                record.set_members(record.members().filter(|node| has_heirs && *node != me));
            });
        }
    }

    pub fn deliver_on(&mut self, cx: &mut Context, mac: Mac, port: PortId) {
        self.set_local(cx, mac, |local| local.port = Some(port));
    }

    /// Does nothing if the client has moved to another port of this node.
    pub fn stop_delivering_on(&mut self, cx: &mut Context, mac: Mac, port: PortId) {
        self.set_local(cx, mac, |local| _ = local.port.take_if(|ours| *ours == port));
    }

    pub fn set_local(&mut self, cx: &mut Context, mac: Mac, change: impl FnOnce(&mut Local)) {
        let mut local = self.locals.remove(&mac).unwrap_or_default();
        change(&mut local);
        if local != Local::default() {
            self.locals.insert(mac, local);
        }
        self.write_entry(cx, mac);
    }

    pub fn pop_edited(&mut self) -> Option<(Mac, [NodeId; SERVING_SET])> {
        self.edited.pop_first()
    }

    pub fn pop_changed(&mut self) -> Option<Mac> {
        self.changed.pop_first()
    }

    /// Settles who has an address, the same way on every node: a client beats a node, a lease beats an address that
    /// a client gave itself, and then the smallest MAC wins. A newcomer is refused a held address, so only partitions and
    /// races get this far.
    fn award(&mut self, cx: &mut Context, address: Ip, claimant: Option<Mac>) {
        let holder = cx.tables.addresses.get(&address);
        let losers = self.losers.range((address, Mac::ZERO)..=(address, Mac::BROADCAST)).map(|(_, mac)| *mac);
        let claims = |mac: &Mac| self.get(*mac).is_some_and(|record| record.addresses().any(|it| it == address));
        let claimants: Vec<Mac> = losers.chain(holder).chain(claimant).filter(claims).collect();
        let winner = claimants.iter().copied().min_by_key(|mac| {
            let record = &self.listings[mac].record;
            (record.is_node, !(record.leased && address.family() == Family::V4), *mac)
        });
        self.address_table.get(cx).set(address, winner);
        let Some(winner) = winner else { return };
        self.losers.remove(&(address, winner));
        for mac in claimants.into_iter().filter(|mac| *mac != winner) {
            if self.losers.insert((address, mac)) && self.locals.contains_key(&mac) {
                cx.notify(Notice::AddressLost { mac, address, winner });
            }
        }
    }

    fn note_move(&mut self, change: Move) {
        let serial = self.moves.back().map_or(1, |last| last.serial + 1);
        if self.moves.len() == MAX_MOVES {
            self.moves.pop_front();
        }
        self.moves.push_back(Move { serial, ..change });
    }

    fn write_entry(&self, cx: &mut Context, mac: Mac) {
        let Local { port, holds, diverts } = self.locals.get(&mac).copied().unwrap_or_default();
        let me = cx.me;
        let keeps = holds || port.is_some_and(|port| cx.access_points.contains_key(&port));
        let entry = self.get(mac).map(|record| ClientEntry {
            servers: record.servers,
            port,
            keeps,
            diverts,
            is_node: record.is_node,
            community: cx.admissions.judge(me, mac, record, port),
        });
        self.client_table.get(cx).set(mac, entry);
    }
}
