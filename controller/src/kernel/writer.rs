//! Keeps the forwarding maps equal to the tables that the protocols want, and adds what only the host knows: MACs,
//! outer addresses and hooks.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use aya::{
    Pod,
    maps::{Array, MapData},
};
use baton_proto::{AdoptedClient, Change, ClientEntry, Endpoint, Instant, LinkEntry, Missing, PortId, Tables};
use baton_schema::{
    Client, Family, Ip, LAYOUT_VERSION, Link, LinkKey, Mac, NodeId, PerFamily, Port, Prefix, Route, Settings, Uplink,
    overlay::{OVERHEAD, UDP_PORT},
};

use super::{
    flows::Flows,
    load::{MAX_NEIGHBOURS, Programs},
    scan::{self, Table},
    uplink,
};
use crate::{config::Config, os::host::uplink::UplinkRoute};

/// The IPv4 and TCP headers, which the MSS leaves out.
const TCP_IP_BYTES: u16 = 40;
/// Until the mesh's own is known: what fits any link that can carry IPv6.
const FIRST_MTU: u16 = 1280 - OVERHEAD as u16;

/// A map had no room for an entry.
#[derive(Debug)]
pub struct Full;

pub fn first_settings(node: NodeId, config: &baton_proto::Config) -> Settings {
    let (ipv4, ipv6) = (config.prefix, config.ipv6);
    Settings {
        layout_version: LAYOUT_VERSION,
        node,
        clients: PerFamily([ipv4.as_prefix(), ipv6.map_or(Prefix::EMPTY, |prefix| prefix.as_prefix())]),
        virtual_gateway: PerFamily([ipv4.virtual_gateway(), ipv6.map_or(Ip::NONE, |prefix| prefix.virtual_gateway())]),

        mss: FIRST_MTU - TCP_IP_BYTES,
        ..Settings::default()
    }
}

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
                let route = link.map(|link| Route { link, ..self.route(node).unwrap_or_default() });
                put(&mut self.maps.routes, node, route)
            }
            Change::Client(mac, Some(entry)) => self.write_client(mac, entry),
            Change::Client(mac, None) => put(&mut self.maps.clients, mac, None),
            Change::Address(address, mac) => put(&mut self.maps.addresses, address, mac),
            Change::Redirect(flow, owner) => return self.flows.redirect(flow, owner),
            Change::Home(address, is_home) => return put(&mut self.maps.homes, address, is_home.then_some(1)),
            Change::Exit(exit) => {
                self.settings.nearest_gateway = PerFamily(exit.nearest_gateway.0.map(Option::unwrap_or_default));
                self.settings.flags =
                    flag(exit.diverting, Settings::DIVERTING) | flag(exit.reports_misses, Settings::REPORT_MISSES);
                self.settings.mss = exit.mtu.saturating_sub(TCP_IP_BYTES);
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
        let flags = route.map_or(0, |route| self.port(route.interface.index).1.flags & Port::XDP);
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
        self.settings.mss + TCP_IP_BYTES
    }

    /// Has the programs forget the lookups that they remember.
    fn publish(&mut self) {
        self.generation += 1;
        let _ = self.maps.generation.set(0, self.generation, 0);
    }

    fn route(&self, node: NodeId) -> Option<Route> {
        self.maps.routes.get(&node, 0).ok()
    }

    fn port(&self, index: u32) -> (Mac, Port) {
        self.ports.get(&index).copied().unwrap_or_default()
    }

    fn rewrite_links(&mut self, tables: &Tables) {
        tables.links.iter().for_each(|(key, entry)| drop(self.write_link(key, entry)));
        self.publish();
    }

    fn write_link(&mut self, key: LinkKey, entry: LinkEntry) -> Result<(), Full> {
        let (source_mac, port) = self.port(key.ifindex);
        let (source_ip, destination_ip, destination_port, next_hop) = match entry.endpoint {
            Endpoint::Backbone(_, mac) => {
                (outer_address(self.settings.node), outer_address(entry.peer), UDP_PORT, Some(mac))
            }
            Endpoint::Wire(peer) => {
                let address = Ip::from(peer.ip());
                // Otherwise it is written when the uplink is back.
                let Some(route) = &self.routes[address.family()] else { return Ok(()) };
                (route.address, address, peer.port(), route.next_hop(address))
            }
        };
        let xdp = flag(port.flags & Port::XDP != 0, Link::XDP);
        let unresolved = flag(next_hop.is_none() && source_mac != Mac::ZERO, Link::UNRESOLVED);
        let link = Link {
            peer: entry.peer,
            secret: entry.secret,
            destination_mac: next_hop.unwrap_or(Mac::ZERO),
            source_mac,
            source_ip,
            destination_ip,
            destination_port,
            mtu: entry.mtu,
            flags: xdp | unresolved,
            ..self.link(key).unwrap_or_default()
        };
        put(&mut self.maps.links, key, Some(link))
    }

    fn write_client(&mut self, mac: Mac, entry: ClientEntry) -> Result<(), Full> {
        let ifindex = entry.port.map_or(0, |port| port.0);
        let port = self.port(ifindex).1;
        let flags = flag(entry.keeps, Client::BUFFERS)
            | flag(entry.diverts, Client::DIVERTS)
            | flag(entry.is_node, Client::NODE);
        let client = Client {
            servers: entry.servers,
            ifindex,
            port,
            flags,
            community: entry.community,
            ..self.client(mac).unwrap_or_default()
        };
        put(&mut self.maps.clients, mac, Some(client))
    }
}

/// A node's address in outer headers on a backbone. Nothing looks it up, so two nodes may share one; it is there so
/// that a capture shows who is talking. RFC 3927 reserves the first and the last 256.
pub fn outer_address(node: NodeId) -> Ip {
    let [.., high, low] = (256 + node.0 % (254 * 256)).to_be_bytes();
    Ip::v4([169, 254, high, low])
}

fn flag<T: Default>(is_set: bool, bit: T) -> T {
    if is_set { bit } else { T::default() }
}

/// Leaves an entry alone that has this value already.
pub(super) fn put<K: Pod, V: Pod + PartialEq>(table: &mut Table<K, V>, key: K, value: Option<V>) -> Result<(), Full> {
    match value {
        Some(value) if table.get(&key, 0).is_ok_and(|old| old == value) => Ok(()),
        Some(value) => table.insert(key, value, 0).map_err(|_| Full),
        None => table.remove(&key).or(Ok(())),
    }
}
