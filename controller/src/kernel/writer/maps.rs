//! The kernel's maps as a [`Store`]: finds each entry's wanted value, in the protocols' tables and in what is known of
//! the host, and writes it.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::{
    Pod,
    maps::{Array, MapData},
};
use baton_model::entries::{self, TunnelPath};
use baton_proto::{Change, Tables};
use baton_schema::{Client, Family, Ip, Link, LinkKey, Mac, NodeId, PerFamily, Port, Route, Settings, Uplink};
use zerocopy::FromBytes;

use super::store::{Cursor, Key, Map, Store};
use crate::{
    kernel::{
        entry::{Full, Update, put, set, update},
        flows::Flows,
        load::Programs,
        scan::{self, Table},
    },
    os::host::uplink::UplinkRoute,
};

pub struct Maps {
    pub ports: Table<u32, Port>,
    pub uplink: Array<MapData, Uplink>,
    pub neighbours: Table<Ip, Mac>,
    pub links: Table<LinkKey, Link>,
    pub routes: Table<NodeId, Route>,
    pub settings: Array<MapData, Settings>,
    pub clients: Table<Mac, Client>,
    pub addresses: Table<Ip, Mac>,
    pub homes: Table<Ip, u8>,
    /// The programs cache lookups for as long as this number stays the same.
    generation: (Array<MapData, u64>, u64),
}

/// What the maps should say that is not in the protocols' tables.
#[derive(Default)]
pub struct Local {
    pub settings: Settings,
    /// By index, each attached interface's own MAC and its entry.
    pub ports: BTreeMap<u32, (Mac, Port)>,
    pub uplinks: PerFamily<LocalUplink>,
}

#[derive(Default)]
pub struct LocalUplink {
    /// `None` until the host has been looked at.
    pub entry: Option<Uplink>,
    pub route: Option<UplinkRoute>,
    pub neighbours: BTreeMap<Ip, Mac>,
}

impl entries::Host for Local {
    fn interface(&self, ifindex: u32) -> (Mac, Port) {
        self.ports.get(&ifindex).copied().unwrap_or_default()
    }

    fn tunnel_path(&self, peer: Ip) -> Option<TunnelPath> {
        let route = self.uplinks[peer.family()].route.as_ref()?;
        Some(TunnelPath { source: route.address, next_hop: route.next_hop(peer) })
    }
}

impl Local {
    fn port(&self, index: u32) -> Option<Port> {
        self.ports.get(&index).map(|(_, port)| *port)
    }

    fn neighbour(&self, address: Ip) -> Option<Mac> {
        self.uplinks[address.family()].neighbours.get(&address).copied()
    }
}

impl Maps {
    pub fn new(programs: &Programs) -> Result<Self> {
        Ok(Self {
            ports: programs.map("PORTS")?,
            uplink: programs.map("UPLINK")?,
            neighbours: programs.map("NEIGHBOURS")?,
            links: programs.map("LINKS")?,
            routes: programs.map("ROUTES")?,
            settings: programs.map("SETTINGS")?,
            clients: programs.map("CLIENTS")?,
            addresses: programs.map("ADDRESSES")?,
            homes: programs.map("HOMES")?,
            generation: (programs.map("GENERATION")?, 0),
        })
    }

    /// Gives an entry the value that the change has. That of the settings is in `local`.
    pub fn apply(&mut self, change: Change, local: &Local, flows: &mut Flows) -> Result<Update, Full> {
        let result = match change {
            // A tunnel has no value while its uplink is down, and its entry stays as it is.
            Change::Link(key, entry) => {
                update(&mut self.links, key, |old| entries::link(local.settings.node, key, entry?, local, old).or(old))
            }
            Change::Route(node, link) => update(&mut self.routes, node, |old| Some(entries::route(link?, old))),
            Change::Exit(_) => set(&mut self.settings, 0, local.settings),
            Change::Client(mac, entry) => {
                update(&mut self.clients, mac, |old| Some(entries::client(entry?, local, old)))
            }
            Change::Address(address, mac) => put(&mut self.addresses, address, mac),
            // The programs cache neither of these.
            Change::Redirect(flow, owner) => return flows.redirect(flow, owner),
            Change::Home(client, is_home) => return put(&mut self.homes, client, is_home.then_some(1)),
        };
        self.publish(result)
    }

    /// After a change, has the programs forget the lookups that they have cached.
    fn publish(&mut self, result: Result<Update, Full>) -> Result<Update, Full> {
        if let Ok(Update::Written | Update::Removed) = result {
            let (map, generation) = &mut self.generation;
            *generation += 1;
            // An array has room for its every entry.
            let _ = map.set(0, *generation, 0);
        }
        result
    }
}

pub struct KernelStore<'a> {
    pub maps: &'a mut Maps,
    pub flows: &'a mut Flows,
    pub local: &'a Local,
    pub tables: &'a Tables,
}

impl Store for KernelStore<'_> {
    fn sync(&mut self, key: Key) -> Result<Update, Full> {
        let Self { maps, flows, local, tables } = self;
        let mut apply = |change| maps.apply(change, local, flows);
        let result = match key {
            Key::Link(key) => return apply(Change::Link(key, tables.links.get(&key))),
            Key::Route(node) => return apply(Change::Route(node, tables.routes.get(&node))),
            Key::Client(mac) => return apply(Change::Client(mac, tables.clients.get(&mac))),
            Key::Address(address) => return apply(Change::Address(address, tables.addresses.get(&address))),
            Key::Redirect(flow) => return apply(Change::Redirect(flow, tables.redirects.get(&flow))),
            Key::Home(client) => return apply(Change::Home(client, tables.homes.get(&client).is_some())),
            Key::Port(index) => put(&mut maps.ports, index, local.port(index)),
            Key::Neighbour(address) => put(&mut maps.neighbours, address, local.neighbour(address)),
            Key::Settings => set(&mut maps.settings, 0, local.settings),
            Key::Uplink(family) => local.uplinks[family]
                .entry
                .map_or(Ok(Update::None), |entry| set(&mut maps.uplink, family as u32, entry)),
        };
        maps.publish(result)
    }

    fn withdraw_home(&mut self, client: Ip) {
        let _ = put(&mut self.maps.homes, client, None);
    }

    fn is_wanted(&self, key: Key) -> bool {
        let Self { local, tables, .. } = self;
        match key {
            Key::Port(index) => local.port(index).is_some(),
            Key::Uplink(_) | Key::Settings => true,
            Key::Neighbour(address) => local.neighbour(address).is_some(),
            Key::Link(key) => tables.links.get(&key).is_some(),
            Key::Route(node) => tables.routes.get(&node).is_some(),
            Key::Client(mac) => tables.clients.get(&mac).is_some(),
            Key::Address(address) => tables.addresses.get(&address).is_some(),
            Key::Redirect(flow) => tables.redirects.get(&flow).is_some(),
            Key::Home(client) => tables.homes.get(&client).is_some(),
        }
    }

    fn wanted_keys(&self, map: Map) -> Vec<Key> {
        let Self { local, tables, .. } = self;
        match map {
            Map::Ports => local.ports.keys().copied().map(Key::Port).collect(),
            Map::Uplink => Family::ALL.map(Key::Uplink).into(),
            Map::Neighbours => local
                .uplinks
                .0
                .iter()
                .flat_map(|uplink| uplink.neighbours.keys())
                .copied()
                .map(Key::Neighbour)
                .collect(),
            Map::Links => tables.links.iter().map(|(key, _)| Key::Link(key)).collect(),
            Map::Routes => tables.routes.iter().map(|(node, _)| Key::Route(node)).collect(),
            Map::Settings => vec![Key::Settings],
            Map::Clients => tables.clients.iter().map(|(mac, _)| Key::Client(mac)).collect(),
            Map::Addresses => tables.addresses.iter().map(|(address, _)| Key::Address(address)).collect(),
            Map::Redirects => tables.redirects.iter().map(|(flow, _)| Key::Redirect(flow)).collect(),
            Map::Homes => tables.homes.iter().map(|(client, _)| Key::Home(client)).collect(),
        }
    }

    fn stored_keys(&self, map: Map, start: Cursor) -> (Vec<Key>, Cursor) {
        match map {
            Map::Ports => keys_of(&self.maps.ports, start, Key::Port),
            // No entry of an array can be removed.
            Map::Uplink | Map::Settings => (Vec::new(), None),
            Map::Neighbours => keys_of(&self.maps.neighbours, start, Key::Neighbour),
            Map::Links => keys_of(&self.maps.links, start, Key::Link),
            Map::Routes => keys_of(&self.maps.routes, start, Key::Route),
            Map::Clients => keys_of(&self.maps.clients, start, Key::Client),
            Map::Addresses => keys_of(&self.maps.addresses, start, Key::Address),
            Map::Redirects => {
                let (flows, next) = self.flows.redirects(start);
                (flows.into_iter().map(Key::Redirect).collect(), next)
            }
            Map::Homes => keys_of(&self.maps.homes, start, Key::Home),
        }
    }
}

fn keys_of<K, V>(table: &Table<K, V>, start: Cursor, key: fn(K) -> Key) -> (Vec<Key>, Cursor)
where
    K: Pod + FromBytes,
    V: Pod + FromBytes,
{
    let (entries, next) = scan::batch(table, start);
    (entries.into_iter().map(|(found, _)| key(found)).collect(), next)
}
