//! The maps in plain memory, for the simulator and for tests.

use std::{collections::hash_map::Entry, hash::Hash};

use baton_proto::Change;
use baton_schema::{
    Client, Family, Flow, FlowKey, FlowOpened, Ip, Link, LinkKey, Mac, NodeId, PerFamily, Port, Return, ReturnKey,
    RoughStamp, Route, Settings, Stamp, Uplink, limits,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Effect, FlowTable, FragmentKey, FragmentVerdict, MapView};
use crate::{
    entries::{self, Host},
    packet::Endpoint,
};

/// Each field is the map of the same name. They iterate in an order that is the same in every run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Maps {
    pub settings: Settings,
    pub ports: FxHashMap<u32, Port>,
    pub links: FxHashMap<LinkKey, Link>,
    pub routes: FxHashMap<NodeId, Route>,
    pub addresses: FxHashMap<Ip, Mac>,
    pub clients: FxHashMap<Mac, Client>,
    pub uplinks: PerFamily<Uplink>,
    pub neighbours: FxHashMap<Ip, Mac>,
    pub flows: FxHashMap<FlowKey, Flow>,
    pub returns: FxHashMap<ReturnKey, Return>,
    pub homes: FxHashSet<Ip>,
    pub flow_counts: FxHashMap<Ip, u32>,
    /// Holds the verdicts of the last two seconds.
    pub fragments: FxHashMap<FragmentKey, FragmentVerdict>,
    /// The claims since it was last emptied.
    pub journal: Vec<FlowOpened>,
    /// Not a map: the protocol and port of each socket that the host has on all of its addresses.
    pub host_ports: FxHashSet<(u8, u16)>,
    pub capacity: Capacity,
}

/// The most entries that each table takes. The default has no limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    pub links: usize,
    pub routes: usize,
    pub addresses: usize,
    pub clients: usize,
    /// Of `flows`, and of `returns`.
    pub flows: usize,
    pub homes: usize,
    pub flow_counts: usize,
}

impl Default for Capacity {
    fn default() -> Self {
        let any = usize::MAX;
        Self { links: any, routes: any, addresses: any, clients: any, flows: any, homes: any, flow_counts: any }
    }
}

/// A map had no room for an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

impl Maps {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Makes a change of the wanted tables, as the controller does.
    pub fn write(&mut self, change: Change, host: &impl Host) -> Result<(), Full> {
        let capacity = self.capacity;
        match change {
            Change::Link(key, Some(entry)) => {
                let link = entries::link(self.settings.node, key, entry, host, self.link(key));
                link.map_or(Ok(()), |link| put(&mut self.links, capacity.links, key, Some(link)))
            }
            Change::Link(key, None) => put(&mut self.links, capacity.links, key, None),
            Change::Route(node, link) => {
                let route = link.map(|link| entries::route(link, self.route(node)));
                put(&mut self.routes, capacity.routes, node, route)
            }
            Change::Client(mac, entry) => {
                let client = entry.map(|entry| entries::client(entry, host, self.client(mac)));
                put(&mut self.clients, capacity.clients, mac, client)
            }
            Change::Address(address, mac) => put(&mut self.addresses, capacity.addresses, address, mac),
            // A claim stands: its first packet has left already.
            Change::Redirect(key, _) if self.flow(&key).is_some_and(|flow| flow.owner.is_none()) => Ok(()),
            Change::Redirect(key, owner) => put(&mut self.flows, capacity.flows, key, owner.map(entries::redirect)),
            Change::Home(client, true) if self.homes.len() >= capacity.homes && !self.is_home(client) => Err(Full),
            Change::Home(client, true) => {
                self.homes.insert(client);
                Ok(())
            }
            Change::Home(client, false) => {
                self.homes.remove(&client);
                Ok(())
            }
            Change::Exit(exit) => {
                self.settings = entries::settings(self.settings, exit);
                Ok(())
            }
        }
    }

    /// Removes a flow that this gateway owns, and frees its port.
    pub fn disown(&mut self, key: &FlowKey) {
        if let Some(flow) = self.flow(key).filter(|flow| flow.owner.is_none()) {
            self.flows.remove(key);
            self.returns.remove(&ReturnKey::of(key, flow.public_port));
        }
    }

    /// Makes the writes of a [`Decision`](crate::Decision), all but [`Effect::Buffer`], which needs the payload.
    pub fn commit(&mut self, now: Stamp, effects: &[Effect]) {
        let used = RoughStamp::of(now);
        for effect in effects {
            match *effect {
                Effect::LinkHeard(key) => edit(&mut self.links, key, |link| link.heard = now),
                Effect::LinkSent(key) => edit(&mut self.links, key, |link| link.sent = now),
                Effect::RouteUsed(node) => edit(&mut self.routes, node, |route| route.used = now),
                Effect::ClientHeard(mac) => edit(&mut self.clients, mac, |client| client.heard = now),
                Effect::ClientDelivered { client, source } => edit(&mut self.clients, client, |client| {
                    client.delivered = now;
                    client.sources[source.0 as usize % limits::SOURCES] = source;
                }),
                Effect::StartCount(client) => {
                    self.flow_counts.insert(client, 0);
                }
                Effect::Claim { key, remote, public_port } => self.claim(key, remote, public_port, used),
                Effect::FlowUsed { key, tcp_seen } => {
                    edit(&mut self.flows, key, |flow| (flow.used, flow.tcp_seen) = (used, tcp_seen));
                }
                Effect::ReturnUsed { key, tcp_seen } => {
                    edit(&mut self.returns, key, |entry| (entry.used, entry.tcp_seen) = (used, tcp_seen));
                }
                Effect::FirstFragment(key, verdict) => {
                    self.fragments.retain(|_, earlier| earlier.is_fresh(now));
                    self.fragments.insert(key, verdict);
                }
                Effect::Buffer { .. } => {}
            }
        }
    }

    fn claim(&mut self, key: FlowKey, remote: Endpoint, public_port: u16, used: RoughStamp) {
        let flow = Flow { remote: remote.address, remote_port: remote.port, public_port, used, ..Flow::default() };
        let way_back = Return { client: key.client, client_port: key.client_port, used, ..Return::default() };
        self.flows.insert(key, flow);
        self.returns.insert(ReturnKey::of(&key, public_port), way_back);
        edit(&mut self.flow_counts, key.client, |count| *count += 1);
        self.journal.push(FlowOpened { key, remote: remote.address });
    }
}

fn put<K: Eq + Hash, V>(map: &mut FxHashMap<K, V>, capacity: usize, key: K, value: Option<V>) -> Result<(), Full> {
    match value {
        Some(_) if map.len() >= capacity && !map.contains_key(&key) => return Err(Full),
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
    Ok(())
}

fn edit<K: Eq + Hash, V>(map: &mut FxHashMap<K, V>, key: K, change: impl FnOnce(&mut V)) {
    if let Entry::Occupied(entry) = map.entry(key) {
        change(entry.into_mut());
    }
}

impl MapView for Maps {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn port(&self, ifindex: u32) -> Option<Port> {
        self.ports.get(&ifindex).copied()
    }

    fn link(&self, key: LinkKey) -> Option<Link> {
        self.links.get(&key).copied()
    }

    fn route(&self, node: NodeId) -> Option<Route> {
        self.routes.get(&node).copied()
    }

    fn holder(&self, address: Ip) -> Option<Mac> {
        self.addresses.get(&address).copied()
    }

    fn client(&self, mac: Mac) -> Option<Client> {
        self.clients.get(&mac).copied()
    }

    fn uplink(&self, family: Family) -> Uplink {
        self.uplinks[family]
    }

    fn neighbour(&self, address: Ip) -> Option<Mac> {
        self.neighbours.get(&address).copied()
    }

    fn flow(&self, key: &FlowKey) -> Option<Flow> {
        self.flows.get(key).copied()
    }

    fn return_entry(&self, key: &ReturnKey) -> Option<Return> {
        self.returns.get(key).copied()
    }

    fn is_home(&self, client: Ip) -> bool {
        self.homes.contains(&client)
    }

    fn flow_count(&self, client: Ip) -> Option<u32> {
        self.flow_counts.get(&client).copied()
    }

    fn fragment(&self, key: &FragmentKey) -> Option<FragmentVerdict> {
        self.fragments.get(key).copied()
    }

    fn is_full(&self, table: FlowTable) -> bool {
        match table {
            FlowTable::Flows => self.flows.len() >= self.capacity.flows,
            FlowTable::Returns => self.returns.len() >= self.capacity.flows,
            FlowTable::FlowCounts => self.flow_counts.len() >= self.capacity.flow_counts,
        }
    }

    fn has_socket(&self, protocol: u8, local: Endpoint) -> bool {
        self.host_ports.contains(&(protocol, local.port))
    }
}
