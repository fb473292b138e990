//! What this node has heard from each other node, and the route that it came by.
//!
//! An entry outlives its route: its sequence number keeps late adverts out, and a gateway needs to know where the
//! node of each client sends.

use std::collections::BTreeSet;

use baton_schema::{NodeId, PerFamily};
use rustc_hash::FxHashMap;

use crate::{
    Instant,
    context::Context,
    fabric::Path,
    wire::{Advert, NodeRecord, Role},
};

#[derive(Default)]
pub(super) struct Table {
    entries: FxHashMap<NodeId, Entry>,
    /// The entries that announce themselves and are not lost.
    registrars: BTreeSet<NodeId>,
}

#[derive(Default)]
pub(super) struct Entry {
    /// The best one. `None` for a node that was only ever sought.
    pub advert: Option<Advert>,
    pub heard: Instant,
    pub route: Option<Route>,
    /// When the kernel last sent a packet to it.
    pub carried: Option<Instant>,
    /// The last search for it failed.
    pub is_lost: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Route {
    pub via: NodeId,
    /// When an advert or a unicast message last took it.
    pub touched: Instant,
    /// When a flood last showed it to be the best.
    pub chosen: Instant,
    /// Its first hop has got worse, or is about to go.
    pub is_suspect: bool,
}

impl Table {
    pub fn get(&self, node: NodeId) -> Option<&Entry> {
        self.entries.get(&node)
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Entry> {
        self.entries.get_mut(&node)
    }

    pub fn advert(&self, node: NodeId) -> Option<&Advert> {
        self.get(node)?.advert.as_ref()
    }

    pub fn route(&self, node: NodeId) -> Option<Route> {
        self.get(node)?.route
    }

    pub fn role_of(&self, node: NodeId) -> Role {
        self.advert(node).map_or(Role::Quiet, |advert| advert.role)
    }

    pub fn is_registrar(&self, node: NodeId) -> bool {
        self.registrars.contains(&node)
    }

    pub fn last_hops(&self, node: NodeId) -> u8 {
        self.advert(node).map_or(0, |advert| advert.hops)
    }

    pub fn carried(&self, node: NodeId) -> Option<Instant> {
        self.get(node)?.carried
    }

    pub fn paths(&self) -> impl Iterator<Item = (NodeId, Path)> {
        self.entries.iter().filter_map(|(node, entry)| {
            let (Advert { weight, hops, .. }, via) = (entry.advert.as_ref()?, entry.route?.via);
            Some((*node, Path { weight: *weight, via, hops: *hops }))
        })
    }

    /// With the weights of their routes. One whose route is under repair keeps the old weight.
    pub fn registrars(&self) -> impl Iterator<Item = (u64, NodeId, &NodeRecord)> {
        self.registrars.iter().filter_map(|node| self.advert(*node)).map(|it| (it.weight, it.node, &it.record))
    }

    /// The next hop for a unicast message.
    pub fn keep_alive(&mut self, now: Instant, node: NodeId) -> Option<NodeId> {
        let route = self.get_mut(node)?.route.as_mut()?;
        route.touched = now;
        Some(route.via)
    }

    /// Takes an advert that beats the entry's. Returns false if there is no room.
    pub fn install(&mut self, cx: &Context, mut advert: Advert, via: NodeId, is_chosen: bool) -> bool {
        let (node, now, role) = (advert.node, cx.now, advert.role);
        let Some(entry) = self.make(cx, node) else { return false };
        if let Some(old) = entry.advert.take().filter(|_| advert.record.links.is_empty()) {
            advert.record.links = old.record.links;
        }
        let chosen = entry.route.filter(|_| !is_chosen).map_or(now, |route| route.chosen);
        entry.route = Some(Route { via, touched: now, chosen, is_suspect: false });
        (entry.advert, entry.heard, entry.is_lost) = (Some(advert), now, false);
        match role {
            Role::Quiet => self.registrars.remove(&node),
            _ => self.registrars.insert(node),
        };
        true
    }

    /// Forgets which gateway each node sends to.
    pub fn forget_catchments(&mut self) {
        let adverts = self.entries.values_mut().filter_map(|entry| entry.advert.as_mut());
        adverts.for_each(|advert| advert.nearest_gateways = PerFamily::default());
    }

    /// Returns whether that is news.
    pub fn lose(&mut self, cx: &Context, node: NodeId) -> bool {
        self.registrars.remove(&node);
        self.make(cx, node).is_some_and(|entry| !std::mem::replace(&mut entry.is_lost, true))
    }

    /// A full table forgets the node without a route that has been silent longest.
    fn make(&mut self, cx: &Context, node: NodeId) -> Option<&mut Entry> {
        if self.entries.len() >= cx.config.max_nodes && !self.entries.contains_key(&node) {
            let idle = self.entries.iter().filter(|(node, it)| it.route.is_none() && !self.registrars.contains(node));
            let (oldest, _) = idle.min_by_key(|(_, entry)| entry.heard)?;
            self.entries.remove(&oldest.clone());
        }
        Some(self.entries.entry(node).or_default())
    }
}
