//! The tables that a node wants its dataplane to have, and the changes that keep the maps equal to them.

use std::{collections::BTreeSet, hash::Hash};

use baton_schema::{FlowKey, Ip, LinkKey, Mac, NodeId, PerFamily, limits::SERVING_SET};
use rustc_hash::FxHashMap;

use crate::{Endpoint, PortId};

#[derive(Debug, Default)]
pub struct Tables {
    pub links: Table<LinkKey, LinkEntry>,
    pub routes: Table<NodeId, LinkKey>,
    pub clients: Table<Mac, ClientEntry>,
    pub addresses: Table<Ip, Mac>,
    /// Flows that another gateway owns.
    pub redirects: Table<FlowKey, NodeId>,
    /// Clients whose new UDP and ICMP flows this gateway may claim without asking.
    pub homes: Table<Ip, ()>,
    /// Has one entry, from the moment that the node knows enough to set it.
    pub exit: Table<(), Exit>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkEntry {
    pub peer: NodeId,
    pub endpoint: Endpoint,
    /// What the other end wants in the header.
    pub secret: [u32; 2],
    pub mtu: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientEntry {
    pub servers: [NodeId; SERVING_SET],
    /// Where this node delivers.
    pub port: Option<PortId>,
    /// The kernel keeps the client's last packets, whether it delivers them or not.
    pub keeps: bool,
    /// Packets that pass or end here go to the members of the serving set that their source did not know of, too.
    pub diverts: bool,
    /// It is a node's own host.
    pub is_node: bool,
    /// The [id](crate::Community::id) of its community. It reaches only clients with the same.
    pub community: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    pub nearest_gateway: PerFamily<Option<NodeId>>,
    /// The largest client packet that fits every link of the mesh.
    pub mtu: u16,
    /// Whether any client's entry [diverts](ClientEntry::diverts).
    pub diverting: bool,
    /// Packets for which the tables lack something go to the controller, and the use of routes is stamped.
    pub reports_misses: bool,
}

/// An entry's new value, or `None` for its removal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Link(LinkKey, Option<LinkEntry>),
    Route(NodeId, Option<LinkKey>),
    Client(Mac, Option<ClientEntry>),
    Address(Ip, Option<Mac>),
    /// Neither replaces nor removes a flow that the kernel has claimed: its first packet has left already.
    Redirect(FlowKey, Option<NodeId>),
    Home(Ip, bool),
    Exit(Exit),
}

impl Tables {
    /// What changed since the last call, in an order in which no entry ever points at a missing one, and a client is
    /// at home only while all of its redirects are there.
    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        let (mut written, mut removed) = (Vec::new(), Vec::new());
        let mut sort = |present: bool, change: Change| if present { &mut written } else { &mut removed }.push(change);
        self.links.drain(|key, value| sort(value.is_some(), Change::Link(key, value)));
        self.routes.drain(|key, value| sort(value.is_some(), Change::Route(key, value)));
        self.exit.drain(|(), value| {
            if let Some(exit) = value {
                sort(true, Change::Exit(exit));
            }
        });
        self.clients.drain(|key, value| sort(value.is_some(), Change::Client(key, value)));
        self.addresses.drain(|key, value| sort(value.is_some(), Change::Address(key, value)));
        self.redirects.drain(|key, value| sort(value.is_some(), Change::Redirect(key, value)));
        self.homes.drain(|key, value| sort(value.is_some(), Change::Home(key, value.is_some())));
        written.extend(removed.into_iter().rev());
        written
    }
}

/// A map that remembers which of its keys have changed.
#[derive(Debug)]
pub struct Table<K, V> {
    entries: FxHashMap<K, V>,
    changed: BTreeSet<K>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { entries: FxHashMap::default(), changed: BTreeSet::new() }
    }
}

impl<K: Copy + Ord + Hash, V: Copy + PartialEq> Table<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.entries.get(key).copied()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (K, V)> + '_ {
        self.entries.iter().map(|(key, value)| (*key, *value))
    }

    /// Returns whether that is a change.
    pub(crate) fn set(&mut self, key: K, value: Option<V>) -> bool {
        let old = match value {
            Some(value) => self.entries.insert(key, value),
            None => self.entries.remove(&key),
        };
        if old != value {
            self.changed.insert(key);
        }
        old != value
    }

    /// Removes a key from the map even if this table never had it: it may have been adopted.
    pub(crate) fn purge(&mut self, key: K) {
        self.entries.remove(&key);
        self.changed.insert(key);
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(K, V) -> bool) {
        self.entries.retain(|key, value| {
            let kept = keep(*key, *value);
            if !kept {
                self.changed.insert(*key);
            }
            kept
        });
    }

    fn drain(&mut self, mut each: impl FnMut(K, Option<V>)) {
        while let Some(key) = self.changed.pop_first() {
            each(key, self.get(&key));
        }
    }
}
