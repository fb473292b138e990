//! The nodes within `mesh.neighbourhood` hops, and the cheapest route to each: a distance vector that ends at that
//! radius.
//!
//! Hops decide who belongs, and cost decides the route. So a node that has gone is counted out of every table within a
//! few rounds, and no node needs another's list of links.
//!
//! Updates are incremental. Each change takes the next generation number, and a neighbour is sent the changes after the
//! last generation that it was sent.

use baton_schema::NodeId;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::plane::Position;
use crate::wire::Name;

/// The most nodes that one neighbour may advertise.
const MAX_NODES: usize = 1024;

/// How far a node is from the advertiser, and where it is. With as many hops as the radius, it is a withdrawal.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Distance {
    pub hops: u8,
    pub weight: u32,
    pub position: Option<Position>,
}

impl Distance {
    const WITHDRAWN: Self = Self { hops: u8::MAX, weight: 0, position: None };
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Advert {
    pub node: NodeId,
    pub distance: Distance,
    /// Left out if the receiver has been sent it.
    pub name: Option<Name>,
}

impl Advert {
    pub fn withdrawal(node: NodeId) -> Self {
        Self { node, distance: Distance::WITHDRAWN, name: None }
    }
}

/// This node's link to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Link {
    pub weight: u32,
    /// A tunnel counts as the whole radius, or every gateway's neighbourhood would be part of every other's.
    pub is_tunnel: bool,
}

/// The route to a node of the neighbourhood.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Route {
    pub via: NodeId,
    /// The fewest hops to the node, which need not be those of this route.
    pub hops: u8,
    pub weight: u32,
    pub position: Option<Position>,
}

#[derive(Debug, Default)]
pub(super) struct Neighbourhood {
    peers: FxHashMap<NodeId, Peer>,
    routes: FxHashMap<NodeId, Route>,
    names: FxHashMap<NodeId, Name>,
    /// What this node advertises, itself and recent withdrawals included.
    advertised: FxHashMap<NodeId, Advertised>,
    generation: u64,
    /// The nodes whose routes must be selected again.
    dirty: Vec<NodeId>,
}

#[derive(Debug)]
struct Peer {
    link: Link,
    /// What it advertises.
    distances: FxHashMap<NodeId, Distance>,
    /// The generation up to which it has been sent this node's adverts.
    sent: u64,
}

#[derive(Debug)]
struct Advertised {
    distance: Distance,
    /// The generation of the last change.
    changed: u64,
    /// The generation from which the neighbours need the node's name.
    named: u64,
}

impl Neighbourhood {
    pub fn get(&self, node: NodeId) -> Option<Route> {
        self.routes.get(&node).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Route)> {
        self.routes.iter().map(|(node, route)| (*node, *route))
    }

    pub fn name_of(&self, node: NodeId) -> Option<&Name> {
        self.names.get(&node)
    }

    pub fn link(&self, neighbour: NodeId) -> Option<Link> {
        self.peers.get(&neighbour).map(|peer| peer.link)
    }

    pub fn is_behind_tunnel(&self, neighbour: NodeId) -> bool {
        self.link(neighbour).is_some_and(|link| link.is_tunnel)
    }

    /// Each neighbour, with all that it advertises.
    pub fn peers(&self) -> impl Iterator<Item = (NodeId, Link, impl Iterator<Item = (NodeId, Distance)>)> {
        self.peers.iter().map(|(neighbour, peer)| {
            (*neighbour, peer.link, peer.distances.iter().map(|(node, distance)| (*node, *distance)))
        })
    }

    /// Whether a neighbour is further from a node than this one is, or has no route there.
    pub fn is_further(&self, neighbour: NodeId, node: NodeId) -> bool {
        let theirs = self.peers.get(&neighbour).and_then(|peer| peer.distances.get(&node));
        neighbour != node && theirs.zip(self.get(node)).is_none_or(|(theirs, ours)| theirs.hops > ours.hops)
    }

    pub fn entries(&self) -> usize {
        self.routes.len() + self.peers.values().map(|peer| peer.distances.len()).sum::<usize>()
    }

    pub fn set_link(&mut self, neighbour: NodeId, link: Option<Link>) {
        let old = self.peers.remove(&neighbour);
        let was_tunnel = old.as_ref().map(|old| old.link.is_tunnel);
        let (mut distances, mut sent) = old.map(|old| (old.distances, old.sent)).unwrap_or_default();
        self.dirty.extend(distances.keys());
        if was_tunnel != link.map(|link| link.is_tunnel) {
            distances.retain(|node, _| *node == neighbour);
            sent = 0;
        }
        self.peers.extend(link.map(|link| (neighbour, Peer { link, distances, sent })));
    }

    /// Has a neighbour sent everything again. Returns the nodes that it has advertised so far.
    pub fn resync(&mut self, neighbour: NodeId) -> Vec<NodeId> {
        let Some(peer) = self.peers.get_mut(&neighbour) else { return Vec::new() };
        peer.sent = 0;
        peer.distances.keys().copied().collect()
    }

    pub fn on_advert(&mut self, radius: u8, neighbour: NodeId, Advert { node, distance, name }: Advert) {
        let Some(peer) = self.peers.get_mut(&neighbour) else { return };
        if distance.hops >= radius || peer.link.is_tunnel && node != neighbour {
            peer.distances.remove(&node);
        } else if peer.distances.len() < MAX_NODES || peer.distances.contains_key(&node) {
            peer.distances.insert(node, distance);
            // Only a neighbour that is nearer to the node can know its name better.
            let is_nearer = self.routes.get(&node).is_none_or(|route| distance.hops < route.hops);
            if let Some(name) = name.filter(|name| is_nearer && self.names.get(&node) != Some(name)) {
                self.names.insert(node, name);
                self.generation += 1;
                if let Some(advertised) = self.advertised.get_mut(&node) {
                    (advertised.changed, advertised.named) = (self.generation, self.generation);
                }
            }
        }
        self.dirty.push(node);
    }

    pub fn set_own(&mut self, me: NodeId, name: &str, position: Option<Position>) {
        self.names.entry(me).or_insert_with(|| name.to_owned().into());
        self.advertise(me, Distance { hops: 0, weight: 0, position }, false);
    }

    pub fn is_stale(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Selects the routes again. Returns the nodes whose routes have changed, each with its old route.
    pub fn update(&mut self, me: NodeId, radius: u8) -> Vec<(NodeId, Option<Route>)> {
        let mut dirty = std::mem::take(&mut self.dirty);
        dirty.sort_unstable();
        dirty.dedup();
        let mut changed = Vec::new();
        for node in dirty.into_iter().filter(|node| *node != me) {
            let new = self.select(node, radius);
            let old = match new {
                Some(route) => self.routes.insert(node, route),
                None => {
                    self.names.remove(&node);
                    self.routes.remove(&node)
                }
            };
            if old == new {
                continue;
            }
            changed.push((node, old));
            // A node on the border is outside the neighbours' radius, by way of this one.
            let inside = new.filter(|route| route.hops < radius);
            let distance = inside.map(|Route { hops, weight, position, .. }| Distance { hops, weight, position });
            if distance.is_some() || self.advertised.contains_key(&node) {
                let was_withdrawn = old.is_none_or(|old| old.hops >= radius);
                self.advertise(node, distance.unwrap_or(Distance::WITHDRAWN), was_withdrawn);
            }
        }
        // A withdrawal is kept until every neighbour has been sent it.
        let oldest = self.peers.values().map(|peer| peer.sent).min().unwrap_or(u64::MAX);
        self.advertised.retain(|_, advertised| advertised.distance.hops < radius || advertised.changed > oldest);
        changed
    }

    pub fn has_updates_for(&self, neighbour: NodeId) -> bool {
        self.peers.get(&neighbour).is_some_and(|peer| peer.sent < self.generation)
    }

    /// The adverts that a neighbour has not been sent yet.
    pub fn take_updates_for(&mut self, me: NodeId, neighbour: NodeId) -> Vec<Advert> {
        let Some(peer) = self.peers.get_mut(&neighbour).filter(|peer| peer.sent < self.generation) else {
            return Vec::new();
        };
        let (sent, is_tunnel) = (std::mem::replace(&mut peer.sent, self.generation), peer.link.is_tunnel);
        let unsent = self.advertised.iter().filter(|(node, it)| it.changed > sent && **node != neighbour);
        let advert = |(&node, advertised): (&NodeId, &Advertised)| {
            if is_tunnel && node != me {
                // A tunnel begins with withdrawals, since the same neighbour may have been sent routes by radio.
                return (sent == 0).then(|| Advert::withdrawal(node));
            }
            let name = self.names.get(&node).filter(|_| advertised.named > sent).cloned();
            Some(Advert { node, distance: advertised.distance, name })
        };
        unsent.filter_map(advert).collect()
    }

    fn select(&self, node: NodeId, radius: u8) -> Option<Route> {
        let mut candidates = self.peers.iter().filter_map(|(via, Peer { link, distances, .. })| {
            let Distance { hops, weight, position } = *distances.get(&node)?;
            let hops = if link.is_tunnel { radius } else { hops + 1 };
            Some(Route { via: *via, hops, weight: weight.saturating_add(link.weight), position })
        });
        let first = candidates.next()?;
        let (mut cheapest, mut nearest) = (first, first);
        for route in candidates {
            cheapest = std::cmp::min_by_key(cheapest, route, |it| (it.weight, it.via));
            nearest = std::cmp::min_by_key(nearest, route, |it| (it.hops, it.via));
        }
        // The position is taken from the route with the fewest hops, which cannot lead in a circle.
        Some(Route { hops: nearest.hops, position: nearest.position, ..cheapest })
    }

    fn advertise(&mut self, node: NodeId, distance: Distance, needs_name: bool) {
        let old = self.advertised.get(&node);
        if old.is_none_or(|old| old.distance != distance) {
            self.generation += 1;
            let named = old.filter(|_| !needs_name).map_or(self.generation, |old| old.named);
            self.advertised.insert(node, Advertised { distance, changed: self.generation, named });
        }
    }
}
