//! The nodes within `neighbourhood` hops, and the cheapest way to each: a distance vector that ends at that radius.
//!
//! Hops decide who belongs, and cost decides the route. So a node that has gone counts out of every table within a few
//! rounds, and no node needs anyone's list of links.

use baton_schema::NodeId;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::placement::Place;
use crate::wire::Name;

/// Nodes that one neighbour may tell of.
const MAX_NODES: usize = 1024;

/// One neighbour's way to a node. With as many hops as the radius or more, it withdraws that way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Way {
    pub hops: u8,
    pub weight: u32,
    pub place: Option<Place>,
}

impl Way {
    pub const WITHDRAWN: Self = Self { hops: u8::MAX, weight: 0, place: None };
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Advert {
    pub node: NodeId,
    pub way: Way,
    /// Left out if the receiver has been told.
    pub name: Option<Name>,
}

/// A link to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Hop {
    pub weight: u32,
    /// A wire between gateways counts as the whole radius, or every gateway's neighbourhood would be in every other's.
    pub is_wire: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Near {
    pub via: NodeId,
    pub hops: u8,
    pub weight: u32,
    pub place: Option<Place>,
}

#[derive(Debug, Default)]
pub(super) struct Neighbourhood {
    peers: FxHashMap<NodeId, Peer>,
    nodes: FxHashMap<NodeId, Near>,
    names: FxHashMap<NodeId, Name>,
    /// What this node tells its neighbours, itself and recent withdrawals included.
    offers: FxHashMap<NodeId, Offer>,
    edition: u64,
    /// The nodes whose ways have changed since the last [`Self::update`].
    touched: Vec<NodeId>,
}

#[derive(Debug)]
struct Peer {
    hop: Hop,
    ways: FxHashMap<NodeId, Way>,
    /// The edition up to which it has been told.
    told: u64,
}

/// A way, with the editions in which it last changed and was last named.
#[derive(Debug)]
struct Offer {
    way: Way,
    changed: u64,
    named: u64,
}

impl Neighbourhood {
    pub fn get(&self, node: NodeId) -> Option<Near> {
        self.nodes.get(&node).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Near)> {
        self.nodes.iter().map(|(node, near)| (*node, *near))
    }

    pub fn name_of(&self, node: NodeId) -> Option<&Name> {
        self.names.get(&node)
    }

    pub fn hop(&self, neighbour: NodeId) -> Option<Hop> {
        self.peers.get(&neighbour).map(|peer| peer.hop)
    }

    /// Each neighbour, and every way that it offers.
    pub fn onward(&self) -> impl Iterator<Item = (NodeId, Hop, impl Iterator<Item = (NodeId, Way)>)> {
        self.peers
            .iter()
            .map(|(neighbour, peer)| (*neighbour, peer.hop, peer.ways.iter().map(|(node, way)| (*node, *way))))
    }

    /// Whether a neighbour is further from a node than this one is, or knows no way there.
    pub fn is_further(&self, neighbour: NodeId, node: NodeId) -> bool {
        let theirs = self.peers.get(&neighbour).and_then(|peer| peer.ways.get(&node));
        neighbour != node && theirs.zip(self.get(node)).is_none_or(|(theirs, ours)| theirs.hops > ours.hops)
    }

    pub fn entries(&self) -> usize {
        self.nodes.len() + self.peers.values().map(|peer| peer.ways.len()).sum::<usize>()
    }

    pub fn set_hop(&mut self, neighbour: NodeId, hop: Option<Hop>) {
        let old = self.peers.remove(&neighbour);
        let was_wire = old.as_ref().map(|old| old.hop.is_wire);
        let (mut ways, mut told) = old.map(|old| (old.ways, old.told)).unwrap_or_default();
        self.touched.extend(ways.keys());
        if was_wire != hop.map(|hop| hop.is_wire) {
            ways.retain(|node, _| *node == neighbour);
            told = 0;
        }
        self.peers.extend(hop.map(|hop| (neighbour, Peer { hop, ways, told })));
    }

    /// Tells a neighbour everything again, and returns the nodes that it has told of so far.
    pub fn start_over(&mut self, neighbour: NodeId) -> Vec<NodeId> {
        let Some(peer) = self.peers.get_mut(&neighbour) else { return Vec::new() };
        peer.told = 0;
        peer.ways.keys().copied().collect()
    }

    pub fn hear(&mut self, radius: u8, neighbour: NodeId, Advert { node, way, name }: Advert) {
        let Some(peer) = self.peers.get_mut(&neighbour) else { return };
        if way.hops >= radius || peer.hop.is_wire && node != neighbour {
            peer.ways.remove(&node);
        } else if peer.ways.len() < MAX_NODES || peer.ways.contains_key(&node) {
            peer.ways.insert(node, way);
            // Only a neighbour that is nearer to the node can know its name better.
            let is_nearer = self.nodes.get(&node).is_none_or(|near| way.hops < near.hops);
            if let Some(name) = name.filter(|name| is_nearer && self.names.get(&node) != Some(name)) {
                self.names.insert(node, name);
                self.edition += 1;
                self.offers
                    .get_mut(&node)
                    .into_iter()
                    .for_each(|it| (it.changed, it.named) = (self.edition, self.edition));
            }
        }
        self.touched.push(node);
    }

    pub fn set_own(&mut self, me: NodeId, name: &str, place: Option<Place>) {
        self.names.entry(me).or_insert_with(|| name.to_owned().into());
        self.offer(me, Way { hops: 0, weight: 0, place }, false);
    }

    pub fn is_stale(&self) -> bool {
        !self.touched.is_empty()
    }

    /// Chooses the routes again, and returns the nodes whose entries have changed, each with its old one.
    pub fn update(&mut self, me: NodeId, radius: u8) -> Vec<(NodeId, Option<Near>)> {
        let mut touched = std::mem::take(&mut self.touched);
        touched.sort_unstable();
        touched.dedup();
        let mut changed = Vec::new();
        for node in touched.into_iter().filter(|node| *node != me) {
            let new = self.choose(node, radius);
            let old = match new {
                Some(near) => self.nodes.insert(node, near),
                None => self.names.remove(&node).and(None).or(self.nodes.remove(&node)),
            };
            if old != new {
                changed.push((node, old));
                let way = new.filter(|near| near.hops < radius);
                let way = way.map(|Near { hops, weight, place, .. }| Way { hops, weight, place });
                if way.is_some() || self.offers.contains_key(&node) {
                    let was_withdrawn = old.is_none_or(|old| old.hops >= radius);
                    self.offer(node, way.unwrap_or(Way::WITHDRAWN), was_withdrawn);
                }
            }
        }
        let oldest = self.peers.values().map(|peer| peer.told).min().unwrap_or(u64::MAX);
        self.offers.retain(|_, offer| offer.way.hops < radius || offer.changed > oldest);
        changed
    }

    /// What a neighbour has not been told yet.
    pub fn news_for(&mut self, me: NodeId, neighbour: NodeId) -> Vec<Advert> {
        let Some(peer) = self.peers.get_mut(&neighbour).filter(|peer| peer.told < self.edition) else {
            return Vec::new();
        };
        let (told, is_wire) = (std::mem::replace(&mut peer.told, self.edition), peer.hop.is_wire);
        // A wire begins with withdrawals, since the same neighbour may have been told of ways by radio.
        let is_news = |node: NodeId, offer: &Offer| {
            offer.changed > told && node != neighbour && (!is_wire || node == me || told == 0)
        };
        let advert = |(node, offer): (&NodeId, &Offer)| {
            if is_wire && *node != me {
                return Advert { node: *node, way: Way::WITHDRAWN, name: None };
            }
            let name = self.names.get(node).filter(|_| offer.named > told).cloned();
            Advert { node: *node, way: offer.way, name }
        };
        self.offers.iter().filter(|(node, offer)| is_news(**node, offer)).map(advert).collect()
    }

    pub fn owes(&self, neighbour: NodeId) -> bool {
        self.peers.get(&neighbour).is_some_and(|peer| peer.told < self.edition)
    }

    fn choose(&self, node: NodeId, radius: u8) -> Option<Near> {
        let ways = self.peers.iter().filter_map(|(via, Peer { hop, ways, .. })| {
            let Way { hops, weight, place } = *ways.get(&node)?;
            let hops = if hop.is_wire { radius } else { hops + 1 };
            Some(Near { via: *via, hops, weight: weight.saturating_add(hop.weight), place })
        });
        // The place comes by the fewest hops, which cannot lead in a circle.
        let best = |(cheapest, nearest): (Near, Near), way: Near| {
            (
                std::cmp::min_by_key(cheapest, way, |it| (it.weight, it.via)),
                std::cmp::min_by_key(nearest, way, |it| (it.hops, it.via)),
            )
        };
        let (cheapest, nearest) = ways.fold(None, |so_far, way| Some(best(so_far.unwrap_or((way, way)), way)))?;
        Some(Near { hops: nearest.hops, place: nearest.place, ..cheapest })
    }

    fn offer(&mut self, node: NodeId, way: Way, is_new: bool) {
        let old = self.offers.get(&node);
        if old.is_none_or(|old| old.way != way) {
            self.edition += 1;
            let named = old.filter(|_| !is_new).map_or(self.edition, |old| old.named);
            self.offers.insert(node, Offer { way, changed: self.edition, named });
        }
    }
}
