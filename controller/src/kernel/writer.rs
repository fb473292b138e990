//! Keeps the forwarding maps equal to the tables that the protocols want, and adds what only the host knows: MACs,
//! outer addresses and hooks.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use aya::{
    Pod,
    maps::{Array, MapData},
};
use baton_model::{Host, TunnelPath, entries};
use baton_proto::{AdoptedClient, Change, ClientEntry, Instant, LinkEntry, Missing, PortId, Tables};
use baton_schema::{Client, Family, Ip, Link, LinkKey, Mac, NodeId, PerFamily, Port, Route, Settings, Uplink};

use super::{
    flows::Flows,
    load::{MAX_NEIGHBOURS, Programs},
    scan::{self, Table},
    uplink,
};
use crate::{config::Config, os::host::uplink::UplinkRoute};

/// A map had no room for an entry.
#[derive(Debug)]
pub struct Full;

pub struct Writer {
    settings: Settings,
    /// Each attached interface's own MAC, and its entry.
    ports: BTreeMap<u32, (Mac, Port)>,
    routes: PerFamily<Option<UplinkRoute>>,
    maps: Maps,
    generation: u64,
    pub flows: Flows,
}

struct Maps {
    generation: Array<MapData, u64>,
    settings: Array<MapData, Settings>,
    uplink: Array<MapData, Uplink>,
    ports: Table<u32, Port>,
    links: Table<LinkKey, Link>,
    routes: Table<NodeId, Route>,
    addresses: Table<Ip, Mac>,
    clients: Table<Mac, Client>,
    neighbours: Table<Ip, Mac>,
    homes: Table<Ip, u8>,
}

impl Writer {
    pub fn new(programs: &Programs, config: &Config, first: Settings) -> Result<Self> {
        let mut maps = Maps {
            generation: programs.map("GENERATION")?,
            settings: programs.map("SETTINGS")?,
            uplink: programs.map("UPLINK")?,
            ports: programs.map("PORTS")?,
            links: programs.map("LINKS")?,
            routes: programs.map("ROUTES")?,
            addresses: programs.map("ADDRESSES")?,
            clients: programs.map("CLIENTS")?,
            neighbours: programs.map("NEIGHBOURS")?,
            homes: programs.map("HOMES")?,
        };
        let Settings { nearest_gateway, mss, flags, .. } = programs.adopted.unwrap_or(first);
        let settings = Settings { nearest_gateway, mss, flags, ..first };
        maps.settings.set(0, settings, 0)?;
        Ok(Self {
            settings,
            ports: BTreeMap::new(),
            routes: PerFamily::default(),
            maps,
            generation: 0,
            flows: Flows::new(programs, config)?,
        })
    }

    pub fn apply(&mut self, change: Change) -> Result<(), Full> {
        let written = match change {
            Change::Link(key, Some(entry)) => self.write_link(key, entry),
            Change::Link(key, None) => put(&mut self.maps.links, key, None),
            Change::Route(node, link) => {
                let route = link.map(|link| entries::route(link, self.route(node)));
                put(&mut self.maps.routes, node, route)
            }
            Change::Client(mac, Some(entry)) => self.write_client(mac, entry),
            Change::Client(mac, None) => put(&mut self.maps.clients, mac, None),
            Change::Address(address, mac) => put(&mut self.maps.addresses, address, mac),
            Change::Redirect(flow, owner) => return self.flows.redirect(flow, owner),
            Change::Home(address, is_home) => return put(&mut self.maps.homes, address, is_home.then_some(1)),
            Change::Exit(exit) => {
                self.settings = entries::settings(self.settings, exit);
                self.maps.settings.set(0, self.settings, 0).map_err(|_| Full)
            }
        };
        self.publish();
        written
    }

    pub fn set_node(&mut self, node: NodeId, tables: &Tables) {
        self.settings.node = node;
        let _ = self.maps.settings.set(0, self.settings, 0);
        self.rewrite_links(tables);
    }

    pub fn set_ports(&mut self, ports: BTreeMap<u32, (Mac, Port)>, tables: &Tables) {
        if ports == self.ports {
            return;
        }
        scan::retain(&mut self.maps.ports, |index| ports.contains_key(index));
        ports.iter().for_each(|(index, (_, port))| drop(put(&mut self.maps.ports, *index, Some(*port))));
        self.ports = ports;
        self.rewrite_links(tables);
        for (mac, entry) in tables.clients.iter().filter(|(_, entry)| entry.port.is_some()) {
            let _ = self.write_client(mac, entry);
        }
        self.publish();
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
        let flags = route.map_or(0, |route| self.interface(route.interface.index).1.flags & Port::XDP);
        let uplink = uplink::entry(family, route, config, self.settings.clients[family], flags);
        if self.maps.uplink.get(&(family as u32), 0).ok() != Some(uplink) {
            let _ = self.maps.uplink.set(family as u32, uplink, 0);
        }
        let neighbours: BTreeMap<_, _> =
            route.iter().flat_map(|route| route.trusted(used)).take(MAX_NEIGHBOURS as usize).collect();
        scan::retain(&mut self.maps.neighbours, |address| {
            address.family() != family || neighbours.contains_key(address)
        });
        neighbours.into_iter().for_each(|(address, mac)| drop(put(&mut self.maps.neighbours, address, Some(mac))));
        self.routes[family] = route.cloned();
        self.rewrite_links(tables);
    }

    /// The clients to which the adopted maps deliver, each with those of its addresses that are still in a prefix.
    pub fn adopted_clients(&self) -> Vec<AdoptedClient> {
        let mut addresses: BTreeMap<Mac, Vec<Ip>> = BTreeMap::new();
        for (address, mac) in scan::entries(&self.maps.addresses) {
            if self.settings.clients[address.family()].contains(address) {
                addresses.entry(mac).or_default().push(address);
            }
        }
        let adopted = |(mac, mut addresses): (Mac, Vec<Ip>)| {
            let client = self.client(mac).filter(|client| client.servers.contains(&self.settings.node))?;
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

    /// Removes the adopted entries that the tables do not have, each before those that it points at.
    pub fn remove_stale(&mut self, tables: &Tables) {
        scan::retain(&mut self.maps.homes, |address| tables.homes.get(address).is_some());
        self.flows.remove_adopted_redirects(|flow| tables.redirects.get(flow).is_some());
        scan::retain(&mut self.maps.addresses, |address| tables.addresses.get(address).is_some());
        scan::retain(&mut self.maps.clients, |mac| tables.clients.get(mac).is_some());
        scan::retain(&mut self.maps.routes, |node| tables.routes.get(node).is_some());
        scan::retain(&mut self.maps.links, |key| tables.links.get(key).is_some());
        self.publish();
    }

    pub fn link(&self, key: LinkKey) -> Option<Link> {
        self.maps.links.get(&key, 0).ok()
    }

    pub fn client(&self, mac: Mac) -> Option<Client> {
        self.maps.clients.get(&mac, 0).ok()
    }

    /// When a packet last took the route. Under link-state routing the programs do not note that.
    pub fn route_used(&self, node: NodeId) -> Option<Instant> {
        self.route(node).filter(|route| route.used != 0).map(|route| Instant::from_nanos(route.used))
    }

    /// The largest client packet that fits every link of the mesh.
    pub fn mesh_mtu(&self) -> u16 {
        entries::mesh_mtu(&self.settings)
    }

    /// Has the programs forget the lookups that they remember.
    fn publish(&mut self) {
        self.generation += 1;
        let _ = self.maps.generation.set(0, self.generation, 0);
    }

    fn route(&self, node: NodeId) -> Option<Route> {
        self.maps.routes.get(&node, 0).ok()
    }

    fn rewrite_links(&mut self, tables: &Tables) {
        tables.links.iter().for_each(|(key, entry)| drop(self.write_link(key, entry)));
        self.publish();
    }

    fn write_link(&mut self, key: LinkKey, entry: LinkEntry) -> Result<(), Full> {
        let link = entries::link(self.settings.node, key, entry, self, self.link(key));
        link.map_or(Ok(()), |link| put(&mut self.maps.links, key, Some(link)))
    }

    fn write_client(&mut self, mac: Mac, entry: ClientEntry) -> Result<(), Full> {
        let client = entries::client(entry, self, self.client(mac));
        put(&mut self.maps.clients, mac, Some(client))
    }
}

impl Host for Writer {
    fn interface(&self, ifindex: u32) -> (Mac, Port) {
        self.ports.get(&ifindex).copied().unwrap_or_default()
    }

    fn tunnel_path(&self, peer: Ip) -> Option<TunnelPath> {
        let route = self.routes[peer.family()].as_ref()?;
        Some(TunnelPath { source: route.address, next_hop: route.next_hop(peer) })
    }
}

/// Leaves an entry alone that has this value already.
pub(super) fn put<K: Pod, V: Pod + PartialEq>(table: &mut Table<K, V>, key: K, value: Option<V>) -> Result<(), Full> {
    match value {
        Some(value) if table.get(&key, 0).is_ok_and(|old| old == value) => Ok(()),
        Some(value) => table.insert(key, value, 0).map_err(|_| Full),
        None => table.remove(&key).or(Ok(())),
    }
}
