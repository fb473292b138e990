//! This node's share of the distributed hash table (DHT), and the records that it has published there itself.
//!
//! A key is hashed onto the plane, as in Ratnasamy and others, "GHT: A Geographic Hash Table for Data-Centric Storage".
//! It has two points, so that a regional outage leaves one. The four nodes nearest to a point are its *holders*, and
//! they pass its records on when their neighbourhood changes.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use crate::{
    Instant, Point,
    api::time::seconds,
    context::Timers,
    fabric::directory::LookupKey,
    wire::{self, Group, Key, Record},
};

const POINTS_PER_KEY: u8 = 2;
const HOLDERS_PER_POINT: usize = 4;

/// The most records that a node holds for others.
const MAX_HELD: usize = 16_384;

/// A node publishes a record again soon, in case the mesh was still changing, and from then on seldom.
const FIRST_REFRESH: Duration = seconds(20);
const REFRESH_INTERVAL: Duration = seconds(1200);

/// The hash of what is looked up: a node's id, a client's MAC or address, or a group of clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct DhtKey([u8; 8]);

impl DhtKey {
    pub fn of_node(node: NodeId) -> Self {
        Self::hash(&Key::node(node).0)
    }

    pub fn of_client(key: LookupKey) -> Self {
        Self::hash(&match key {
            LookupKey::Mac(mac) => wire::encode(&(0u8, mac)),
            LookupKey::Address(address) => wire::encode(&(1u8, address)),
        })
    }

    pub fn of_group(group: Group) -> Self {
        Self::hash(&wire::encode(&(2u8, group)))
    }

    pub fn slots(self) -> impl Iterator<Item = Slot> {
        (0..POINTS_PER_KEY).map(move |point| Slot { key: self, point })
    }

    fn hash(bytes: &[u8]) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(bytes).as_bytes();
        Self([a, b, c, d, e, f, g, h])
    }
}

/// One of a key's points.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Slot {
    key: DhtKey,
    point: u8,
}

impl Slot {
    /// The hash that stands for the point: a radius in the upper half and an angle in the lower. A key's points share
    /// the radius, and their angles are evenly spaced.
    pub fn hash(self) -> u64 {
        let hash = u64::from_le_bytes(self.key.0);
        let turn = u32::MAX / u32::from(POINTS_PER_KEY) * u32::from(self.point % POINTS_PER_KEY);
        hash & !0xffff_ffff | u64::from((hash as u32).wrapping_add(turn))
    }
}

/// A [`Record`] that owns its body. One DHT key may have several, such as the members of a community.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct DhtRecord {
    pub key: Key,
    pub version: u64,
    pub author: NodeId,
    pub lifetime_s: u32,
    pub body: Vec<u8>,
}

impl DhtRecord {
    pub fn as_record(&self) -> Record<'_> {
        let Self { key, version, author, lifetime_s, ref body } = *self;
        Record { key, version, author, lifetime_s, body }
    }
}

impl From<Record<'_>> for DhtRecord {
    fn from(Record { key, version, author, lifetime_s, body }: Record<'_>) -> Self {
        Self { key, version, author, lifetime_s, body: body.to_vec() }
    }
}

/// A record on its way to one of its holders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Replica {
    pub slot: Slot,
    /// Where the slot lay when the record was published.
    pub at: Point,
    pub record: DhtRecord,
}

#[derive(Debug)]
struct Expiring {
    record: DhtRecord,
    expires: Instant,
}

impl Expiring {
    fn new(now: Instant, record: DhtRecord) -> Self {
        Self { expires: now + seconds(record.lifetime_s.into()), record }
    }

    /// The record with the lifetime that it has left.
    fn aged(&self, now: Instant) -> DhtRecord {
        let lifetime_s = (self.expires - now).as_secs().min(self.record.lifetime_s.into()) as u32;
        DhtRecord { lifetime_s, ..self.record.clone() }
    }
}

#[derive(Debug)]
struct Held {
    stored: Expiring,
    at: Point,
    /// The nodes that are known to hold it.
    holders: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub(super) struct Dht {
    held: BTreeMap<(Slot, Key), Held>,
    /// Each record with the wait that follows its next publication.
    published: BTreeMap<(Key, DhtKey), (Expiring, Duration)>,
    refreshes: Timers<(Key, DhtKey)>,
}

/// The nodes that should hold the records at a point, the nearest first.
pub(super) fn holders_of(at: Point, nodes: impl Iterator<Item = (NodeId, Point)>) -> Vec<NodeId> {
    let mut nearest = [(u64::MAX, NodeId::NONE); HOLDERS_PER_POINT];
    for (node, position) in nodes {
        let candidate = (position.squared_distance(at), node);
        if candidate < nearest[HOLDERS_PER_POINT - 1] {
            nearest[HOLDERS_PER_POINT - 1] = candidate;
            nearest.sort_unstable();
        }
    }
    nearest.into_iter().map(|(_, node)| node).filter(|node| !node.is_none()).collect()
}

impl Dht {
    /// The records that this node holds in a slot.
    pub fn get(&self, now: Instant, slot: Slot) -> impl Iterator<Item = DhtRecord> {
        let held = self.held.range((slot, Key([0; 7]))..=(slot, Key([0xff; 7])));
        held.filter(move |(_, held)| now < held.stored.expires).map(move |(_, held)| held.stored.aged(now))
    }

    /// Holds a record, unless this node holds a newer version. Returns false if there is no room.
    pub fn hold(&mut self, now: Instant, Replica { slot, at, record }: Replica, holders: Vec<NodeId>) -> bool {
        let (key, new) = ((slot, record.key), Expiring::new(now, record));
        let rank = |stored: &Expiring| (stored.record.version, stored.record.author);
        match self.held.get(&key) {
            Some(old) if now < old.stored.expires && rank(&old.stored) > rank(&new) => {}
            None if self.held.len() >= MAX_HELD => return false,
            _ => _ = self.held.insert(key, Held { stored: new, at, holders }),
        }
        true
    }

    /// Drops what has expired or is no longer this node's to hold. Returns what other holders must be sent.
    pub fn rebalance(&mut self, now: Instant, me: NodeId, nodes: &[(NodeId, Point)]) -> Vec<(NodeId, Replica)> {
        let mut transfers = Vec::new();
        self.held.retain(|&(slot, _), held| {
            if held.stored.expires <= now {
                return false;
            }
            let holders = holders_of(held.at, nodes.iter().copied());
            let lacking = holders.iter().filter(|node| **node != me && !held.holders.contains(node));
            transfers.extend(lacking.map(|node| (*node, Replica { slot, at: held.at, record: held.stored.aged(now) })));
            held.holders = holders;
            held.holders.contains(&me)
        });
        transfers
    }

    /// A node has restarted, and so holds nothing.
    pub fn forget_holder(&mut self, node: NodeId) {
        for held in self.held.values_mut() {
            held.holders.retain(|holder| *holder != node);
        }
    }

    /// Drops what has expired, and what `is_in_place` rejects.
    pub fn retain(&mut self, now: Instant, is_in_place: impl Fn(Slot, Point) -> bool) {
        self.held.retain(|(slot, _), held| now < held.stored.expires && is_in_place(*slot, held.at));
    }

    /// Has a record put into the DHT, and refreshed there until it expires or is [unpublished](Self::unpublish).
    pub fn publish(&mut self, now: Instant, key: DhtKey, record: DhtRecord) {
        self.insert_published(now, key, Expiring::new(now, record));
    }

    /// The same for a record whose lifetime starts afresh with each refresh.
    pub fn publish_permanently(&mut self, now: Instant, key: DhtKey, record: DhtRecord) {
        self.insert_published(now, key, Expiring { record, expires: Instant::NEVER });
    }

    /// Stops refreshing a record under any key. Its holders keep it until it is replaced or expires.
    pub fn unpublish(&mut self, record: Key) {
        let all = (record, DhtKey([0; 8]))..=(record, DhtKey([0xff; 8]));
        for (id, _) in self.published.extract_if(all, |_, _| true) {
            self.refreshes.cancel(id);
        }
    }

    pub fn republish_all(&mut self, now: Instant) {
        for (id, (_, wait)) in &mut self.published {
            self.refreshes.set(*id, now);
            *wait = FIRST_REFRESH;
        }
    }

    pub fn deadline(&self) -> Instant {
        self.refreshes.deadline()
    }

    /// The next of this node's own records that must be sent to its holders.
    pub fn pop_due(&mut self, now: Instant) -> Option<(DhtKey, DhtRecord)> {
        loop {
            let id @ (_, key) = self.refreshes.pop_due(now)?;
            match self.published.get_mut(&id).filter(|(stored, _)| now < stored.expires) {
                Some((stored, wait)) => {
                    self.refreshes.set(id, now + std::mem::replace(wait, REFRESH_INTERVAL));
                    return Some((key, stored.aged(now)));
                }
                None => _ = self.published.remove(&id),
            }
        }
    }

    pub fn entries(&self) -> usize {
        self.held.len() + self.published.len()
    }

    fn insert_published(&mut self, now: Instant, key: DhtKey, stored: Expiring) {
        let id = (stored.record.key, key);
        self.refreshes.set(id, now);
        self.published.insert(id, (stored, FIRST_REFRESH));
    }
}
