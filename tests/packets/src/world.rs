//! The node under test, and everything around it.
//!
//! ```text
//!   ALICE ── ACCESS ─┐          ┌─ BACKBONE ── EAST (serves BOB) ── FAR
//!   DAVE ─── RADIO ──┼── HERE ──┼─ SHARED ──── WEST, and CAROL
//!   controller ─ TAP ┘          └─ UPLINK ──── router ── SERVER, and PEER and PEER6 over tunnels
//! ```

use baton_schema::{
    Client, Family, Flow, FlowKey, Ip, Link, LinkKey, Mac, NodeId, PerFamily, Port, Prefix, Return, ReturnKey, Route,
    Settings, Uplink,
    overlay::{Header, UDP_PORT},
    protocol,
};

use crate::{
    Rig,
    frames::{End, Frame, NO_ADDRESS, Packet, overlay, v6},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interface {
    pub index: u32,
    /// The first half of its programs' names.
    pub role: &'static str,
    pub has_xdp: bool,
}

pub const ACCESS: Interface = Interface { index: 10, role: "access", has_xdp: true };
pub const RADIO: Interface = Interface { index: 11, role: "access", has_xdp: false };
pub const BACKBONE: Interface = Interface { index: 12, role: "backbone", has_xdp: true };
pub const SHARED: Interface = Interface { index: 13, role: "shared", has_xdp: true };
pub const UPLINK: Interface = Interface { index: 14, role: "uplink", has_xdp: true };
pub const TAP: Interface = Interface { index: 15, role: "inject", has_xdp: false };
pub const INTERFACES: [Interface; 6] = [ACCESS, RADIO, BACKBONE, SHARED, UPLINK, TAP];
/// A layer-3 backbone, which only attached programs can use.
pub const LAYER_3: Interface = Interface { index: 16, role: "backbone", has_xdp: false };

impl Interface {
    pub const fn mac(self) -> Mac {
        Mac([2, 0, 0, 0, 0, self.index as u8])
    }

    pub fn port(self) -> Port {
        let xdp = if self.has_xdp { Port::XDP } else { 0 };
        match self {
            SHARED => Port { gateway_mac: self.mac(), flags: xdp | Port::STEERED, community: 0 },
            _ => Port { gateway_mac: GATEWAY_MAC, flags: xdp, community: 0 },
        }
    }
}

pub const HERE: NodeId = NodeId(0x0a00_0001);
pub const FAR: NodeId = NodeId(0x0a00_0005);
/// A node to which there is no route.
pub const LOST: NodeId = NodeId(0x0a00_0006);

pub const GATEWAY: Ip = Ip::v4([10, 224, 0, 1]);
pub const GATEWAY_MAC: Mac = Mac([2, 0xba, 0x70, 0, 0, 1]);
pub const PUBLIC: Ip = Ip::v4([198, 51, 100, 2]);
pub const ROUTER_MAC: Mac = Mac([2, 0, 0, 0, 3, 1]);
pub const SERVER: Ip = Ip::v4([203, 0, 113, 10]);
pub const GATEWAY6: Ip = v6(0xfd12, 0x3456, 0x789a, 1);
pub const PUBLIC6: Ip = v6(0x2001, 0xdb8, 0x51, 2);
pub const SERVER6: Ip = v6(0x2001, 0xdb8, 0x113, 10);
pub const MSS: u16 = 1396;
/// The one port that translation may use, unless a test gives it more.
pub const NAT_PORT: u16 = 61_000;

#[derive(Clone, Copy)]
pub struct Neighbour {
    pub id: NodeId,
    pub interface: Interface,
    pub outer: Family,
}

pub const EAST: Neighbour = Neighbour { id: NodeId(0x0a00_0002), interface: BACKBONE, outer: Family::V4 };
pub const WEST: Neighbour = Neighbour { id: NodeId(0x0a00_0003), interface: SHARED, outer: Family::V4 };
pub const PEER: Neighbour = Neighbour { id: NodeId(0x0a00_0004), interface: UPLINK, outer: Family::V4 };
pub const PEER6: Neighbour = Neighbour { id: NodeId(0x0a00_0007), interface: UPLINK, outer: Family::V6 };

impl Neighbour {
    pub fn key(self) -> LinkKey {
        LinkKey { ifindex: self.interface.index, secret: [0x1111_1111, self.id.0] }
    }

    pub fn route(self) -> Route {
        Route { link: self.key(), ..Route::default() }
    }

    pub fn link(self) -> Link {
        let is_tunnel = self.interface == UPLINK;
        let (source_ip, destination_ip) = match self.outer {
            Family::V6 => (PUBLIC6, v6(0x2001, 0xdb8, 2, 7)),
            Family::V4 if is_tunnel => (PUBLIC, Ip::v4([192, 0, 2, 7])),
            Family::V4 => (Ip::v4([169, 254, 0, 1]), Ip::v4([169, 254, 0, self.id.0 as u8])),
        };
        Link {
            peer: self.id,
            secret: [0x2222_2222, self.id.0],
            destination_mac: if is_tunnel { ROUTER_MAC } else { Mac([2, 0, 0, 0, 1, self.id.0 as u8]) },
            source_mac: self.interface.mac(),
            source_ip,
            destination_ip,
            destination_port: if is_tunnel { 40_000 } else { UDP_PORT },
            mtu: 1500,
            flags: if self.interface.has_xdp { Link::XDP } else { 0 },
            ..Link::default()
        }
    }

    /// A frame from the neighbour to this node.
    pub fn sends(self, header: Header, inner: &Packet) -> Frame {
        let (link, header) = (self.link(), Header { secret: self.key().secret, ..header });
        let outer = overlay(link.destination_ip, (link.source_ip, UDP_PORT), &header, &inner.bytes());
        Packet { class: inner.class & 0xfc, ..outer }.frame(link.destination_mac, link.source_mac)
    }

    /// A frame from this node to the neighbour.
    pub fn gets(self, header: Header, inner: &Packet) -> Frame {
        let link = self.link();
        let header = Header { secret: link.secret, ..header };
        let outer = overlay(link.source_ip, (link.destination_ip, link.destination_port), &header, &inner.bytes());
        Packet { class: inner.class & 0xfc, ..outer }.frame(link.source_mac, link.destination_mac)
    }
}

#[derive(Clone, Copy)]
pub struct Station {
    pub mac: Mac,
    pub ip: Ip,
    /// Where its frames arrive.
    pub interface: Interface,
}

pub const ALICE: Station = Station::new(2, ACCESS);
pub const BOB: Station = Station::new(3, ACCESS);
pub const CAROL: Station = Station::new(4, SHARED);
pub const DAVE: Station = Station::new(5, RADIO);
/// In no table.
pub const STRANGER: Station = Station::new(6, ACCESS);

impl Station {
    pub const fn new(number: u8, interface: Interface) -> Self {
        Self { mac: Mac([2, 0, 0, 0, 2, number]), ip: Ip::v4([10, 224, 0, number]), interface }
    }

    /// The same station, by its IPv6 address.
    pub const fn v6(self) -> Self {
        Self { ip: v6(0xfd12, 0x3456, 0x789a, self.mac.0[5] as u16), ..self }
    }

    pub fn sends(self, packet: &Packet) -> Frame {
        packet.frame(self.mac, self.interface.port().gateway_mac)
    }

    pub fn gets(self, packet: &Packet) -> Frame {
        packet.frame(self.interface.port().gateway_mac, self.mac)
    }
}

fn list(nodes: &[NodeId]) -> [NodeId; 3] {
    std::array::from_fn(|index| nodes.get(index).copied().unwrap_or_default())
}

pub fn header(kind: u8, source: NodeId, destinations: &[NodeId]) -> Header {
    Header::new(kind, source, list(destinations))
}

/// The header one hop on.
pub fn relayed(header: Header) -> Header {
    Header { hop_limit: header.hop_limit - 1, ..header }
}

pub fn pending(header: Header, flags: u8) -> Header {
    Header { flags, ..header }
}

pub fn injected(header: Header, inner: &Packet) -> Frame {
    overlay(NO_ADDRESS, (NO_ADDRESS, UDP_PORT), &header, &inner.bytes()).frame(Mac::ZERO, Mac::ZERO)
}

pub fn from_router(packet: &Packet) -> Frame {
    packet.frame(ROUTER_MAC, UPLINK.mac())
}

pub fn to_router(packet: &Packet) -> Frame {
    packet.frame(UPLINK.mac(), ROUTER_MAC)
}

pub fn settings() -> Settings {
    settings_for(HERE)
}

/// The settings with another nearest gateway.
pub fn settings_for(gateway: NodeId) -> Settings {
    Settings {
        node: HERE,
        nearest_gateway: PerFamily([gateway; 2]),
        clients: PerFamily([Prefix::new(GATEWAY, 12), Prefix::new(GATEWAY6, 64)]),
        virtual_gateway: PerFamily([GATEWAY, GATEWAY6]),
        mss: MSS,
        ..Settings::default()
    }
}

pub fn uplink6() -> Uplink {
    Uplink { address: PUBLIC6, on_link: Prefix::new(PUBLIC6, 64), ..uplink() }
}

pub fn uplink() -> Uplink {
    Uplink {
        ifindex: UPLINK.index,
        address: PUBLIC,
        on_link: Prefix::new(Ip::v4([198, 51, 100, 0]), 24),
        mac: UPLINK.mac(),
        router_mac: ROUTER_MAC,
        mtu: 1500,
        flags: Port::XDP,
        first_port: NAT_PORT,
        port_count: 1,
        flows_per_client: 1000,
        connectionless_ports: [53, 123, 0, 0, 0, 0, 0, 0],
        ..Uplink::default()
    }
}

pub fn flow_key(protocol: u8, (client, client_port): End, remote: End) -> FlowKey {
    let (remote, remote_port) = if protocol == protocol::UDP { (Ip::NONE, 0) } else { remote };
    FlowKey { client, remote, client_port, remote_port, protocol, padding: [0; 3] }
}

impl Rig {
    pub(crate) fn populate(&mut self) {
        self.set_settings(settings());
        self.set_uplink(uplink());
        self.set_uplink(uplink6());
        for interface in [ACCESS, RADIO, SHARED] {
            self.insert("PORTS", interface.index, interface.port());
        }
        for neighbour in [EAST, WEST, PEER, PEER6] {
            self.insert("LINKS", neighbour.key(), neighbour.link());
            self.insert("ROUTES", neighbour.id, neighbour.route());
        }
        self.insert("ROUTES", FAR, EAST.route());
        for (station, server) in [(ALICE, HERE), (BOB, EAST.id), (CAROL, HERE), (DAVE, HERE)] {
            for station in [station, station.v6()] {
                self.serve(station, &[server]);
                self.insert("HOMES", station.ip, 1_u8);
            }
        }
    }

    /// Gives a station its lease and its serving set.
    pub fn serve(&mut self, station: Station, servers: &[NodeId]) {
        let ifindex = if servers.contains(&HERE) { station.interface.index } else { 0 };
        let client = Client { servers: list(servers), ifindex, port: station.interface.port(), ..Client::default() };
        self.insert("ADDRESSES", station.ip, station.mac);
        self.insert("CLIENTS", station.mac, client);
    }

    pub fn own_flow(&mut self, key: FlowKey, public_port: u16) {
        self.insert("FLOWS", key, Flow { public_port, ..Flow::default() });
        let entry = Return { client: key.client, client_port: key.client_port, ..Return::default() };
        self.insert("RETURNS", ReturnKey::of(&key, public_port), entry);
    }

    pub fn redirect_flow(&mut self, key: FlowKey, owner: NodeId) {
        self.insert("FLOWS", key, Flow { owner, ..Flow::default() });
    }
}
