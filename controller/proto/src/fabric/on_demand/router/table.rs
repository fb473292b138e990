//! The route table: the best advert of each node that this one has heard from, and the route that it came by.
//!
//! An entry outlives its route. Its sequence number keeps late adverts out, and a gateway needs to know which gateway
//! the node of each client sends to.

use std::collections::BTreeSet;

use baton_schema::{NodeId, PerFamily};
use rustc_hash::FxHashMap;

use crate::{
    Instant,
    context::Context,
    fabric::topology::Path,
    wire::{Advert, NodeRecord, Role},
};

/// Holds `limits.nodes` entries at most.
#[derive(Default)]
pub(super) struct RouteTable {
    entries: FxHashMap<NodeId, Entry>,
    /// The nodes that announce themselves and are not known to be unreachable.
    registrars: BTreeSet<NodeId>,
}

#[derive(Default)]
pub(super) struct Entry {
    /// `None` for a node that was searched for and never found.
    advert: Option<Advert>,
    /// When that advert came.
    pub heard: Instant,
    pub route: Option<Route>,
    /// When the dataplane last sent a packet to the node.
    pub last_packet: Option<Instant>,
    /// The last discovery failed.
    is_unreachable: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Route {
    pub via: NodeId,
    /// When an advert or a unicast message last took the route.
    pub last_message: Instant,
    /// When a flood last showed it to be the best.
    pub discovered: Instant,
    /// Its first hop has got worse, or is about to go.
    pub is_suspect: bool,
}

impl RouteTable {
    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Entry> {
        self.entries.get_mut(&node)
    }

    pub fn advert(&self, node: NodeId) -> Option<&Advert> {
        self.entries.get(&node)?.advert.as_ref()
    }

    pub fn route(&self, node: NodeId) -> Option<Route> {
        self.entries.get(&node)?.route
    }

    pub fn routes_mut(&mut self) -> impl Iterator<Item = (NodeId, &mut Route)> {
        self.entries.iter_mut().filter_map(|(node, entry)| Some((*node, entry.route.as_mut()?)))
    }

    pub fn role_of(&self, node: NodeId) -> Role {
        self.advert(node).map_or(Role::Quiet, |advert| advert.role)
    }

    pub fn is_registrar(&self, node: NodeId) -> bool {
        self.registrars.contains(&node)
    }

    pub fn is_unreachable(&self, node: NodeId) -> bool {
        self.entries.get(&node).is_some_and(|entry| entry.is_unreachable)
    }

    /// How many hops away a node was when it was last heard; zero if it never was.
    pub fn last_hops(&self, node: NodeId) -> u8 {
        self.advert(node).map_or(0, |advert| advert.hops)
    }

    pub fn last_packet(&self, node: NodeId) -> Option<Instant> {
        self.entries.get(&node)?.last_packet
    }

    pub fn paths(&self) -> impl Iterator<Item = (NodeId, Path)> {
        self.entries.iter().filter_map(|(node, entry)| {
            let (Advert { weight, hops, .. }, via) = (entry.advert.as_ref()?, entry.route?.via);
            Some((*node, Path { weight: *weight, via, hops: *hops }))
        })
    }

    /// The registrars with the weights of their routes. One whose route is under repair keeps the old weight.
    pub fn registrars(&self) -> impl Iterator<Item = (u64, NodeId, &NodeRecord)> {
        self.registrars.iter().filter_map(|node| self.advert(*node)).map(|it| (it.weight, it.node, &it.record))
    }

    /// Returns the next hop for a control message, and keeps the route alive.
    pub fn use_route(&mut self, now: Instant, node: NodeId) -> Option<NodeId> {
        let route = self.get_mut(node)?.route.as_mut()?;
        route.last_message = now;
        Some(route.via)
    }

    /// Takes an advert that beats the entry's. Returns false if there is no room.
    pub fn install(&mut self, cx: &Context, mut advert: Advert, via: NodeId, is_discovery: bool) -> bool {
        let (node, now, role) = (advert.node, cx.now, advert.role);
        let Some(entry) = self.get_or_insert(cx, node) else { return false };
        // Only an advert for an observer lists links, and those stay on view until the next such advert.
        if let Some(old) = entry.advert.take().filter(|_| advert.record.links.is_empty()) {
            advert.record.links = old.record.links;
        }
        let discovered = entry.route.filter(|_| !is_discovery).map_or(now, |route| route.discovered);
        entry.route = Some(Route { via, last_message: now, discovered, is_suspect: false });
        (entry.advert, entry.heard, entry.is_unreachable) = (Some(advert), now, false);
        match role {
            Role::Quiet => self.registrars.remove(&node),
            Role::Registrar | Role::Observer => self.registrars.insert(node),
        };
        true
    }

    /// Forgets which gateway each node sends to.
    pub fn forget_gateway_assignments(&mut self) {
        for advert in self.entries.values_mut().filter_map(|entry| entry.advert.as_mut()) {
            advert.nearest_gateways = PerFamily::default();
        }
    }

    /// Returns whether that is a change.
    pub fn mark_unreachable(&mut self, cx: &Context, node: NodeId) -> bool {
        self.registrars.remove(&node);
        self.get_or_insert(cx, node).is_some_and(|entry| !std::mem::replace(&mut entry.is_unreachable, true))
    }

    /// A full table evicts the node without a route that has been silent longest.
    fn get_or_insert(&mut self, cx: &Context, node: NodeId) -> Option<&mut Entry> {
        if self.entries.len() >= cx.config.max_nodes && !self.entries.contains_key(&node) {
            let idle = self.entries.iter().filter(|(node, it)| it.route.is_none() && !self.registrars.contains(node));
            let (&oldest, _) = idle.min_by_key(|(_, entry)| entry.heard)?;
            self.entries.remove(&oldest);
        }
        Some(self.entries.entry(node).or_default())
    }
}
