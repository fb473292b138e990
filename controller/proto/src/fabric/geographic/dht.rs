//! One node's share of the distributed hash table, and what it has put there itself.
//!
//! A key is hashed onto the plane, as in Ratnasamy and others, "GHT: A Geographic Hash Table for Data-Centric Storage".
//! It has two points, so that a regional outage leaves one. Each is held by the four nodes nearest to it, which pass it
//! on when their neighbourhood changes.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use crate::{
    Instant, Point,
    api::time::seconds,
    context::Timers,
    wire::{Key, Record},
};

pub(super) const POINTS: u8 = 2;
const HOLDERS: usize = 4;

/// Bindings that a node holds for others.
const MAX_HELD: usize = 16_384;

/// A node repeats a binding once soon, in case the mesh was still changing, and then seldom.
const REPEAT_SOON: Duration = seconds(20);
const REPEAT: Duration = seconds(1200);

/// What is looked up: the hash of an address, a MAC, a name or a node's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Topic([u8; 8]);

impl Topic {
    pub fn of(bytes: &[u8]) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(bytes).as_bytes();
        Self([a, b, c, d, e, f, g, h])
    }

    /// The hash for one of its points. The others lie at even turns from the first.
    pub fn hash(self, point: u8) -> u64 {
        let hash = u64::from_le_bytes(self.0);
        let turn = (hash as u32).wrapping_add(u32::MAX / u32::from(POINTS) * u32::from(point % POINTS));
        hash & !0xffff_ffff | u64::from(turn)
    }
}

/// A record, filed under a topic. One topic may have several, such as the members of a community.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Binding {
    pub key: Key,
    pub version: u64,
    pub author: NodeId,
    pub lifetime_s: u32,
    pub body: Vec<u8>,
}

impl Binding {
    pub fn record(&self) -> Record<'_> {
        Record {
            key: self.key,
            version: self.version,
            author: self.author,
            lifetime_s: self.lifetime_s,
            body: &self.body,
        }
    }
}

impl From<Record<'_>> for Binding {
    fn from(Record { key, version, author, lifetime_s, body }: Record<'_>) -> Self {
        Self { key, version, author, lifetime_s, body: body.to_vec() }
    }
}

/// Where in the table something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub topic: Topic,
    pub point: u8,
}

#[derive(Debug)]
struct Dated {
    binding: Binding,
    expires: Instant,
}

impl Dated {
    fn new(now: Instant, binding: Binding) -> Self {
        Self { expires: now + seconds(binding.lifetime_s.into()), binding }
    }

    fn at(&self, now: Instant) -> Binding {
        Binding {
            lifetime_s: (self.expires - now).as_secs().min(self.binding.lifetime_s.into()) as u32,
            ..self.binding.clone()
        }
    }
}

#[derive(Debug)]
struct Held {
    dated: Dated,
    at: Point,
    /// The other nodes that are known to hold it.
    holders: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    held: BTreeMap<(Slot, Key), Held>,
    /// Each with the rest before its next repeat.
    own: BTreeMap<(Key, Topic), (Dated, Duration)>,
    repeats: Timers<(Key, Topic)>,
}

/// The nodes that should hold what lies at a point, the nearest first.
pub(super) fn holders(at: Point, nodes: impl Iterator<Item = (NodeId, Point)>) -> Vec<NodeId> {
    let mut nearest = [(u64::MAX, NodeId::NONE); HOLDERS];
    for (node, place) in nodes {
        if (place.squared_distance(at), node) < nearest[HOLDERS - 1] {
            nearest[HOLDERS - 1] = (place.squared_distance(at), node);
            nearest.sort_unstable();
        }
    }
    nearest.into_iter().map(|(_, node)| node).filter(|node| !node.is_none()).collect()
}

impl Table {
    pub fn get(&self, now: Instant, slot: Slot) -> impl Iterator<Item = Binding> {
        let held = self.held.range((slot, Key([0; 7]))..=(slot, Key([0xff; 7])));
        held.filter(move |(_, held)| now < held.dated.expires).map(move |(_, held)| held.dated.at(now))
    }

    /// Keeps a binding, unless it has a newer one. Returns false if there is no room.
    pub fn hold(&mut self, now: Instant, slot: Slot, at: Point, binding: Binding, holders: Vec<NodeId>) -> bool {
        let (key, new) = ((slot, binding.key), Dated::new(now, binding));
        let rank = |dated: &Dated| (dated.binding.version, dated.binding.author);
        match self.held.get(&key) {
            Some(old) if now < old.dated.expires && rank(&old.dated) > rank(&new) => {}
            None if self.held.len() >= MAX_HELD => return false,
            _ => _ = self.held.insert(key, Held { dated: new, at, holders }),
        }
        true
    }

    /// Drops what has expired or is no longer this node's to hold. Returns what others must now be given.
    pub fn rebalance(
        &mut self,
        now: Instant,
        me: NodeId,
        nodes: &[(NodeId, Point)],
    ) -> Vec<(NodeId, Slot, Point, Binding)> {
        let mut gifts = Vec::new();
        self.held.retain(|(slot, _), held| {
            if held.dated.expires <= now {
                return false;
            }
            let rightful = holders(held.at, nodes.iter().copied());
            let lacking = rightful.iter().filter(|node| **node != me && !held.holders.contains(node));
            gifts.extend(lacking.map(|node| (*node, *slot, held.at, held.dated.at(now))));
            held.holders = rightful;
            held.holders.contains(&me)
        });
        gifts
    }

    /// A node has restarted, and holds nothing.
    pub fn forget_holder(&mut self, node: NodeId) {
        self.held.values_mut().for_each(|held| held.holders.retain(|holder| *holder != node));
    }

    /// Drops what has expired, and what was hashed onto a world of another size.
    pub fn retain(&mut self, now: Instant, is_in_place: impl Fn(Slot, Point) -> bool) {
        self.held.retain(|(slot, _), held| now < held.dated.expires && is_in_place(*slot, held.at));
    }

    /// Has a binding put into the table, and kept there until it expires or is [dropped](Self::drop_own).
    pub fn publish(&mut self, now: Instant, topic: Topic, binding: Binding) {
        self.repeats.set((binding.key, topic), now);
        self.own.insert((binding.key, topic), (Dated::new(now, binding), REPEAT_SOON));
    }

    /// The same for a binding whose lifetime starts afresh each time.
    pub fn publish_for_good(&mut self, now: Instant, topic: Topic, binding: Binding) {
        self.repeats.set((binding.key, topic), now);
        self.own.insert((binding.key, topic), (Dated { binding, expires: Instant::NEVER }, REPEAT_SOON));
    }

    pub fn drop_own(&mut self, key: Key) {
        let all = (key, Topic([0; 8]))..=(key, Topic([0xff; 8]));
        self.own.extract_if(all, |_, _| true).for_each(|(key, _)| self.repeats.cancel(key));
    }

    pub fn publish_all_again(&mut self, now: Instant) {
        for (key, (_, rest)) in &mut self.own {
            self.repeats.set(*key, now);
            *rest = REPEAT_SOON;
        }
    }

    pub fn deadline(&self) -> Instant {
        self.repeats.deadline()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(Topic, Binding)> {
        loop {
            let key = self.repeats.pop_due(now)?;
            match self.own.get_mut(&key).filter(|(dated, _)| now < dated.expires) {
                Some((dated, rest)) => {
                    self.repeats.set(key, now + std::mem::replace(rest, REPEAT));
                    return Some((key.1, dated.at(now)));
                }
                None => _ = self.own.remove(&key),
            }
        }
    }

    pub fn entries(&self) -> usize {
        self.held.len() + self.own.len()
    }
}
