//! Keeps the forwarding maps equal to the tables that the protocols want, within a bounded time.
//!
//! A change is written at once. What a map refuses stays dirty and is tried again (`retry`), and every few seconds all
//! entries are compared in full (`audit`). Neither touches what the programs own: their stamps and their flows.

mod audit;
mod maps;
mod retry;
mod store;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use baton_model::entries::{self, Host};
use baton_proto::{AdoptedClient, Change, Instant, Missing, PortId, Tables};
use baton_schema::{Client, Family, Ip, Link, LinkKey, Mac, NodeId, Port, Reason, Settings};

use self::{
    audit::Audit,
    maps::{KernelStore, Local, LocalUplink, Maps},
    retry::Retrier,
    store::{Key, Map, Store},
};
pub use super::entry::Full;
use super::{
    flows::Flows,
    load::{MAX_NEIGHBOURS, Programs},
    scan, uplink,
};
use crate::{
    config::Config,
    os::host::{system::now, uplink::UplinkRoute},
};

pub struct Writer {
    pub flows: Flows,
    maps: Maps,
    local: Local,
    retrier: Retrier,
    audit: Audit,
}

/// How well the maps follow the tables, for the metrics.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Health {
    /// The entries that wait for another attempt.
    pub dirty: usize,
    /// The entries that audits have found to differ.
    pub repairs: u64,
}

impl Writer {
    pub fn new(programs: &Programs, config: &Config, first: Settings) -> Result<Self> {
        // What an earlier run has learned of the mesh holds until this one has learned it again.
        let Settings { nearest_gateway, mss, flags, .. } = programs.adopted.unwrap_or(first);
        let settings = Settings { nearest_gateway, mss, flags, ..first };
        let mut maps = Maps::new(programs)?;
        maps.settings.set(0, settings, 0)?;
        let mut audit = Audit::default();
        // Adopted entries are in no table yet, so an audit would remove them while they still forward.
        if programs.adopted.is_none() {
            audit.enable(now());
        }
        let (flows, local) = (Flows::new(programs, config)?, Local { settings, ..Local::default() });
        Ok(Self { flows, maps, local, retrier: Retrier::default(), audit })
    }

    /// Writes the latest changes of the tables. Returns a drop reason for each that a map has refused for now.
    pub fn write(&mut self, changes: &[Change], tables: &Tables) -> Vec<Reason> {
        for change in changes {
            self.note_exit(change);
        }
        let refused = self.sync(changes.iter().map(Key::of), tables);
        let reason = |key: Key| if key.map() == Map::Redirects { Reason::FlowTableFull } else { Reason::TableFull };
        refused.into_iter().map(reason).collect()
    }

    /// Without the tables, nothing can be tried again.
    pub(crate) fn write_once(&mut self, change: Change) -> Result<(), Full> {
        self.note_exit(&change);
        self.maps.apply(change, &self.local, &mut self.flows).map(drop)
    }

    pub fn deadline(&self) -> Instant {
        self.retrier.deadline().min(self.audit.deadline())
    }

    /// Does a batch of retries and a batch of an audit, if they are due. Every change of `tables` must have been
    /// written.
    pub fn on_timer(&mut self, now: Instant, tables: &Tables) {
        let mut store = KernelStore { maps: &mut self.maps, flows: &mut self.flows, local: &self.local, tables };
        self.retrier.on_timer(now, &mut store);
        self.audit.on_timer(now, &mut store, &mut self.retrier);
    }

    pub(crate) fn health(&self) -> Health {
        Health { dirty: self.retrier.dirty_count(), repairs: self.audit.repairs() }
    }

    pub fn set_node(&mut self, node: NodeId, tables: &Tables) {
        self.local.settings.node = node;
        self.sync([Key::Settings].into_iter().chain(links(tables)), tables);
    }

    /// `ports` has each attached interface's own MAC and its entry, by its index.
    pub fn set_ports(&mut self, ports: BTreeMap<u32, (Mac, Port)>, tables: &Tables) {
        if ports == self.local.ports {
            return;
        }
        self.local.ports = ports;
        self.prune(Map::Ports, tables);
        let ports: Vec<_> = self.local.ports.keys().copied().map(Key::Port).collect();
        // Links and clients hold copies of what their ports say.
        let clients = tables.clients.iter().filter(|(_, entry)| entry.port.is_some()).map(|(mac, _)| Key::Client(mac));
        self.sync(ports.into_iter().chain(links(tables)).chain(clients), tables);
    }

    /// `used` are the neighbours on the uplink that are being verified.
    pub fn set_uplink(
        &mut self,
        family: Family,
        route: Option<&UplinkRoute>,
        used: &BTreeSet<Ip>,
        config: &Config,
        tables: &Tables,
    ) {
        let flags = route.map_or(0, |route| self.local.interface(route.interface.index).1.flags & Port::XDP);
        self.local.uplinks[family] = LocalUplink {
            entry: Some(uplink::entry(family, route, config, self.local.settings.clients[family], flags)),
            route: route.cloned(),
            neighbours: route.iter().flat_map(|route| route.trusted(used)).take(MAX_NEIGHBOURS as usize).collect(),
        };
        let stored = scan::entries(&self.maps.neighbours).map(|(address, _)| address);
        let neighbours: BTreeSet<_> = (stored.filter(|address| address.family() == family))
            .chain(self.local.uplinks[family].neighbours.keys().copied())
            .map(Key::Neighbour)
            .collect();
        self.sync([Key::Uplink(family)].into_iter().chain(neighbours).chain(links(tables)), tables);
    }

    /// The clients to which the adopted maps deliver, each with those of its addresses that are still in a prefix.
    pub fn adopted_clients(&self) -> Vec<AdoptedClient> {
        let settings = &self.local.settings;
        let mut addresses: BTreeMap<Mac, Vec<Ip>> = BTreeMap::new();
        for (address, mac) in scan::entries(&self.maps.addresses) {
            if settings.clients[address.family()].contains(address) {
                addresses.entry(mac).or_default().push(address);
            }
        }
        let adopted = |(mac, mut addresses): (Mac, Vec<Ip>)| {
            let client = self.client(mac).filter(|client| client.servers.contains(&settings.node))?;
            addresses.sort_unstable();
            (client.ifindex != 0).then_some(AdoptedClient { mac, addresses, port: PortId(client.ifindex) })
        };
        addresses.into_iter().filter_map(adopted).collect()
    }

    /// When a packet last took each adopted route. The route of a client's node stands for the client's addresses.
    pub fn adopted_uses(&self) -> Vec<(Missing, Instant)> {
        let routes = scan::entries(&self.maps.routes).map(|(node, _)| (Missing::Route(node), node));
        let addresses = scan::entries(&self.maps.addresses)
            .filter_map(|(address, mac)| Some((Missing::Client(address), self.client(mac)?.servers[0])));
        routes.chain(addresses).filter_map(|(entry, node)| Some((entry, self.route_used(node)?))).collect()
    }

    /// Removes the adopted entries that the tables do not have, each before those that it points at, and starts the
    /// audits.
    pub fn remove_stale(&mut self, tables: &Tables) {
        self.prune(Map::Homes, tables);
        // `FLOWS` may be too large to walk in one go, so its redirects were listed when it was adopted.
        let adopted = self.flows.take_adopted_redirects().into_iter();
        self.sync(adopted.filter(|flow| tables.redirects.get(flow).is_none()).map(Key::Redirect), tables);
        for map in [Map::Addresses, Map::Clients, Map::Routes, Map::Links] {
            self.prune(map, tables);
        }
        self.audit.enable(now());
    }

    pub fn link(&self, key: LinkKey) -> Option<Link> {
        self.maps.links.get(&key, 0).ok()
    }

    pub fn client(&self, mac: Mac) -> Option<Client> {
        self.maps.clients.get(&mac, 0).ok()
    }

    /// When a packet last took the route. Under link-state routing the programs do not note that.
    pub fn route_used(&self, node: NodeId) -> Option<Instant> {
        let route = self.maps.routes.get(&node, 0).ok()?;
        (route.used != 0).then_some(Instant::from_nanos(route.used))
    }

    /// The largest client packet that fits every link of the mesh.
    pub fn mesh_mtu(&self) -> u16 {
        entries::mesh_mtu(&self.local.settings)
    }

    fn note_exit(&mut self, change: &Change) {
        if let Change::Exit(exit) = change {
            self.local.settings = entries::settings(self.local.settings, *exit);
        }
    }

    /// Returns the keys that a map has refused.
    fn sync(&mut self, keys: impl IntoIterator<Item = Key>, tables: &Tables) -> Vec<Key> {
        let mut store = KernelStore { maps: &mut self.maps, flows: &mut self.flows, local: &self.local, tables };
        self.retrier.write(now(), &mut store, keys).refused
    }

    /// Removes all that is not wanted from a map, in one go.
    fn prune(&mut self, map: Map, tables: &Tables) {
        let store = KernelStore { maps: &mut self.maps, flows: &mut self.flows, local: &self.local, tables };
        let (mut unwanted, mut cursor) = (Vec::new(), None);
        loop {
            let (keys, next) = store.stored_keys(map, cursor);
            unwanted.extend(keys.into_iter().filter(|key| !store.is_wanted(*key)));
            cursor = next;
            if cursor.is_none() {
                break;
            }
        }
        self.sync(unwanted, tables);
    }
}

fn links(tables: &Tables) -> impl Iterator<Item = Key> {
    tables.links.iter().map(|(key, _)| Key::Link(key))
}
