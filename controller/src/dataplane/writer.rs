//! Keeps the forwarding maps equal to the tables that the protocols want, and adds what only the host knows: MACs,
//! outer addresses and hooks.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use aya::{
    Pod,
    maps::{Array, MapData},
};
use baton_proto::{AdoptedClient, Change, ClientEntry, Endpoint, LinkEntry, PortId, Tables};
use baton_schema::{
    Client, Ip, LAYOUT_VERSION, Link, LinkKey, Mac, NodeId, Port, Prefix, Settings, Uplink,
    overlay::{OVERHEAD, UDP_PORT},
};

use super::{
    flows::Flows,
    load::{MAX_NEIGHBOURS, Programs},
    scan::{self, Table},
};
use crate::{config::Config, host::uplink::Way};

/// The IPv4 and TCP headers, which the MSS leaves out.
const TCP_IP_BYTES: u16 = 40;
/// Until the mesh's own is known: what fits any link that can carry IPv6.
const FIRST_MTU: u16 = 1280 - OVERHEAD as u16;

/// A map had no room for an entry.
#[derive(Debug)]
pub struct Full;

pub fn first_settings(node: NodeId, config: &Config) -> Settings {
    Settings {
        layout_version: LAYOUT_VERSION,
        node,
        clients: config.prefix.as_prefix(),
        virtual_gateway: config.prefix.virtual_gateway(),
        mss: FIRST_MTU - TCP_IP_BYTES,
        ..Settings::default()
    }
}

pub struct Writer {
    settings: Settings,
    /// Each attached interface's own MAC, and its entry.
    ports: BTreeMap<u32, (Mac, Port)>,
    way: Option<Way>,
    maps: Maps,
    pub flows: Flows,
}

struct Maps {
    settings: Array<MapData, Settings>,
    uplink: Array<MapData, Uplink>,
    ports: Table<u32, Port>,
    links: Table<LinkKey, Link>,
    routes: Table<NodeId, LinkKey>,
    addresses: Table<Ip, Mac>,
    clients: Table<Mac, Client>,
    neighbours: Table<Ip, Mac>,
    homes: Table<Ip, u8>,
}

impl Writer {
    pub fn new(programs: &Programs, config: &Config, first: Settings) -> Result<Self> {
        let mut maps = Maps {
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
        let settings = programs.adopted.unwrap_or(first);
        maps.settings.set(0, settings, 0)?;
        Ok(Self { settings, ports: BTreeMap::new(), way: None, maps, flows: Flows::new(programs, config)? })
    }

    pub fn apply(&mut self, change: Change) -> Result<(), Full> {
        match change {
            Change::Link(key, Some(entry)) => self.write_link(key, entry),
            Change::Link(key, None) => put(&mut self.maps.links, key, None),
            Change::Route(node, link) => put(&mut self.maps.routes, node, link),
            Change::Client(mac, Some(entry)) => self.write_client(mac, entry),
            Change::Client(mac, None) => put(&mut self.maps.clients, mac, None),
            Change::Address(address, mac) => put(&mut self.maps.addresses, address, mac),
            Change::Redirect(flow, owner) => self.flows.redirect(flow, owner),
            Change::Home(address, is_home) => put(&mut self.maps.homes, address, is_home.then_some(1)),
            Change::Exit(exit) => {
                self.settings.nearest_gateway = exit.nearest_gateway.unwrap_or(NodeId::NONE);
                self.settings.diverting = exit.diverting.into();
                self.settings.mss = exit.mtu.saturating_sub(TCP_IP_BYTES);
                self.maps.settings.set(0, self.settings, 0).map_err(|_| Full)
            }
        }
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
    }

    /// `used` are the neighbours on the uplink that are being verified.
    pub fn set_uplink(&mut self, way: Option<&Way>, used: &BTreeSet<Ip>, config: &Config, tables: &Tables) {
        let (ports, allowed) = (&config.uplink.nat_ports, config.allowed_networks());
        let mut uplink = Uplink {
            first_port: *ports.start(),
            port_count: ports.len() as u16,
            flows_per_client: config.limits.flows_per_client,
            connectionless_ports: std::array::from_fn(|i| *config.uplink.connectionless_ports.get(i).unwrap_or(&0)),
            allowed: std::array::from_fn(|i| allowed.get(i).map_or(Prefix::EMPTY, |network| network.as_prefix())),
            ..Uplink::default()
        };
        if let Some(way) = way {
            (uplink.ifindex, uplink.mac, uplink.mtu) = (way.interface.index, way.interface.mac, way.interface.mtu);
            (uplink.address, uplink.on_link) = (way.address, way.on_link);
            uplink.router_mac = way.router_mac().unwrap_or(Mac::ZERO);
            uplink.flags = self.port(way.interface.index).1.flags & Port::XDP;
        }
        if self.maps.uplink.get(&0, 0).ok() != Some(uplink) {
            let _ = self.maps.uplink.set(0, uplink, 0);
        }
        let neighbours: BTreeMap<_, _> =
            way.iter().flat_map(|way| way.trusted(used)).take(MAX_NEIGHBOURS as usize).collect();
        scan::retain(&mut self.maps.neighbours, |address| neighbours.contains_key(address));
        neighbours.into_iter().for_each(|(address, mac)| drop(put(&mut self.maps.neighbours, address, Some(mac))));
        self.way = way.cloned();
        self.rewrite_links(tables);
    }

    /// The clients to which the adopted maps deliver.
    pub fn adopted_clients(&self) -> Vec<AdoptedClient> {
        let adopted = |(address, mac)| {
            let client = self.client(mac).filter(|client| client.servers.contains(&self.settings.node))?;
            (client.ifindex != 0).then_some(AdoptedClient { mac, address, port: PortId(client.ifindex) })
        };
        scan::entries(&self.maps.addresses).filter_map(adopted).collect()
    }

    /// Removes the adopted entries that the tables do not have, each before those that it points at.
    pub fn remove_stale(&mut self, tables: &Tables) {
        scan::retain(&mut self.maps.homes, |address| tables.homes.get(address).is_some());
        self.flows.remove_adopted_redirects(|flow| tables.redirects.get(flow).is_some());
        scan::retain(&mut self.maps.addresses, |address| tables.addresses.get(address).is_some());
        scan::retain(&mut self.maps.clients, |mac| tables.clients.get(mac).is_some());
        scan::retain(&mut self.maps.routes, |node| tables.routes.get(node).is_some());
        scan::retain(&mut self.maps.links, |key| tables.links.get(key).is_some());
    }

    pub fn link(&self, key: LinkKey) -> Option<Link> {
        self.maps.links.get(&key, 0).ok()
    }

    pub fn client(&self, mac: Mac) -> Option<Client> {
        self.maps.clients.get(&mac, 0).ok()
    }

    /// The largest client packet that fits every link of the mesh.
    pub fn mesh_mtu(&self) -> u16 {
        self.settings.mss + TCP_IP_BYTES
    }

    fn port(&self, index: u32) -> (Mac, Port) {
        self.ports.get(&index).copied().unwrap_or_default()
    }

    fn rewrite_links(&mut self, tables: &Tables) {
        tables.links.iter().for_each(|(key, entry)| drop(self.write_link(key, entry)));
    }

    fn write_link(&mut self, key: LinkKey, entry: LinkEntry) -> Result<(), Full> {
        let (source_mac, port) = self.port(key.ifindex);
        let (source_ip, destination_ip, destination_port, next_hop) = match (entry.endpoint, &self.way) {
            (Endpoint::Backbone(_, mac), _) => {
                (outer_address(self.settings.node), outer_address(entry.peer), UDP_PORT, Some(mac))
            }
            (Endpoint::Wire(peer), Some(way)) => {
                (way.address, (*peer.ip()).into(), peer.port(), way.next_hop((*peer.ip()).into()))
            }
            // It is written when the uplink is back.
            (Endpoint::Wire(_), None) => return Ok(()),
        };
        let xdp = if port.flags & Port::XDP != 0 { Link::XDP } else { 0 };
        let unresolved = if next_hop.is_none() && source_mac != Mac::ZERO { Link::UNRESOLVED } else { 0 };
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
        let flags = if entry.keeps { Client::KEEPS } else { 0 } | if entry.diverts { Client::DIVERTS } else { 0 };
        let client = Client { servers: entry.servers, ifindex, port, flags, ..self.client(mac).unwrap_or_default() };
        put(&mut self.maps.clients, mac, Some(client))
    }
}

/// A node's address in outer headers on a backbone. Nothing looks it up, so two nodes may share one; it is there so
/// that a capture shows who is talking. RFC 3927 reserves the first and the last 256.
pub fn outer_address(node: NodeId) -> Ip {
    let [.., high, low] = (256 + node.0 % (254 * 256)).to_be_bytes();
    Ip([169, 254, high, low])
}

/// Leaves an entry alone that has this value already.
pub(super) fn put<K: Pod, V: Pod + PartialEq>(table: &mut Table<K, V>, key: K, value: Option<V>) -> Result<(), Full> {
    match value {
        Some(value) if table.get(&key, 0).is_ok_and(|old| old == value) => Ok(()),
        Some(value) => table.insert(key, value, 0).map_err(|_| Full),
        None => table.remove(&key).or(Ok(())),
    }
}
