//! Random maps, around the interfaces and neighbours of [`baton_packets::world`]. They need not be consistent: the
//! programs see tables in the middle of a change too.

use baton_model::{Endpoint, Maps, Packet, Transport, entries, tcp};
use baton_packets::{
    Rig,
    frames::{beside, v6},
    world::*,
};
use baton_schema::{
    Client, Family, Flow, FlowKey, Ip, Link, Mac, NodeId, PerFamily, Port, Prefix, Return, ReturnKey, Route, Settings,
    Uplink, protocol,
};
use fastrand::Rng;

use super::Draw;

pub const STATIONS: [Station; 5] = [ALICE, BOB, CAROL, DAVE, STRANGER];
pub const ACCESS_INTERFACES: [Interface; 3] = [ACCESS, RADIO, SHARED];
/// The last is a second link to a neighbour.
pub const NEIGHBOURS: [Neighbour; 5] = [EAST, WEST, PEER, PEER6, Neighbour { interface: SHARED, ..EAST }];
const OTHER_NODES: [NodeId; 6] = [EAST.id, WEST.id, PEER.id, PEER6.id, FAR, LOST];
/// One of the translated ports, on which the host has a UDP and a TCP socket.
pub const HOST_PORT: u16 = NAT_PORT + 1;
const PRIVATE: PerFamily<Ip> = PerFamily([Ip::v4([192, 168, 7, 7]), v6(0xfd77, 0, 0, 7)]);
const CONVERSATIONS: usize = 6;

/// The two ends of some traffic. Most frames belong to one of a few, so that they meet each other's flows.
#[derive(Clone, Copy)]
pub struct Conversation {
    pub station: Station,
    pub port: u16,
    pub remote: Endpoint,
    /// TCP, UDP, or ICMP for both families' echoes.
    pub protocol: u8,
}

impl Conversation {
    pub fn generate(rng: &mut Rng) -> Self {
        let family = rng.pick(&Family::ALL);
        let either = |ipv4, ipv6| if family == Family::V4 { ipv4 } else { ipv6 };
        let stations = STATIONS.map(|station| if family == Family::V4 { station } else { station.v6() });
        let (station, other) = (rng.pick(&stations), rng.pick(&stations));
        let any_port = rng.pick(&[443, 443, 5004, 53, 123]);
        let (address, port) = match rng.u8(..20) {
            0..7 => (either(SERVER, SERVER6), any_port),
            7 => (beside(either(PUBLIC, PUBLIC6), 9), any_port),
            8..11 => (either(PUBLIC, PUBLIC6), NAT_PORT + rng.u16(..4)),
            11..16 => (other.ip, any_port),
            16 | 17 => (either(GATEWAY, GATEWAY6), rng.pick(&[53, 53, 80])),
            18 => (PRIVATE[family], any_port),
            _ => (either(Ip::v4([224, 0, 0, 251]), v6(0xff02, 0, 0, 0xfb)), 5353),
        };
        let protocol = rng.pick(&[protocol::TCP, protocol::TCP, protocol::UDP, protocol::UDP, protocol::ICMP]);
        Self { station, port: rng.u16(5000..5003), remote: Endpoint { address, port }, protocol }
    }

    pub fn flow_key(&self, maps: &Maps) -> FlowKey {
        let (source, destination) = (self.port, self.remote.port);
        let transport = match self.protocol {
            protocol::TCP => Transport::Tcp { source, destination, flags: 0, mss: None },
            protocol::UDP => Transport::Udp { source, destination },
            _ => Transport::EchoRequest { id: source },
        };
        let packet = Packet::new(self.station.ip, self.remote.address, transport, 0);
        packet.flow_key(&maps.uplinks[packet.family()].connectionless_ports).unwrap()
    }
}

pub fn generate(rng: &mut Rng) -> (Maps, Vec<Conversation>) {
    let mut maps = Maps::new(random_settings(rng));
    (maps.capacity.flows, maps.capacity.flow_counts) = (Rig::FLOWS as usize, Rig::FLOWS as usize);
    maps.host_ports.extend([(protocol::UDP, HOST_PORT), (protocol::TCP, HOST_PORT)]);
    for interface in ACCESS_INTERFACES {
        if rng.percent(95) {
            maps.ports.insert(interface.index, random_port(rng, interface));
        }
    }
    add_links_and_routes(rng, &mut maps);
    for station in STATIONS {
        add_client(rng, &mut maps, station);
    }
    for family in Family::ALL {
        let uplink = random_uplink(rng, family);
        maps.uplinks[family] = uplink;
        if rng.bool() {
            maps.neighbours.insert(beside(uplink.address, 9), Mac([2, 0, 0, 0, 3, 9]));
        }
    }
    let conversations: Vec<_> = (0..CONVERSATIONS).map(|_| Conversation::generate(rng)).collect();
    for conversation in &conversations {
        add_flow(rng, &mut maps, conversation);
    }
    crowd_a_table(rng, &mut maps);
    (maps, conversations)
}

/// This node about half of the time.
pub fn random_node(rng: &mut Rng) -> NodeId {
    if rng.percent(45) { HERE } else { rng.pick(&OTHER_NODES) }
}

/// A serving set, or a header's destinations.
pub fn random_nodes(rng: &mut Rng) -> [NodeId; 3] {
    let count = rng.pick(&[0, 1, 1, 1, 1, 1, 2, 2, 2, 3]);
    std::array::from_fn(|place| if place < count { random_node(rng) } else { NodeId::NONE })
}

fn random_settings(rng: &mut Rng) -> Settings {
    let mut settings = Settings {
        nearest_gateway: PerFamily::from_fn(|_| if rng.percent(10) { NodeId::NONE } else { random_node(rng) }),
        flags: rng.flag(50, Settings::DIVERTING) | rng.flag(40, Settings::REPORT_MISSES),
        mss: rng.pick(&[MSS, 1200]),
        ..settings()
    };
    if rng.percent(8) {
        (settings.clients[Family::V6], settings.virtual_gateway[Family::V6]) = (Prefix::EMPTY, Ip::NONE);
    }
    settings
}

fn random_port(rng: &mut Rng, interface: Interface) -> Port {
    let mode = rng.pick(&[0, 0, 0, Port::STEERED, Port::STEERED, Port::STEERED | Port::BEACON, Port::HOST]);
    let gateway_mac = if mode & Port::STEERED != 0 { interface.mac() } else { GATEWAY_MAC };
    Port { gateway_mac, flags: mode | rng.flag(80, Port::XDP), community: rng.flag(20, 7) }
}

fn add_links_and_routes(rng: &mut Rng, maps: &mut Maps) {
    for neighbour in NEIGHBOURS {
        let mut link = Link { mtu: rng.pick(&[1500, 1500, 1280]), flags: rng.flag(80, Link::XDP), ..neighbour.link() };
        if rng.percent(12) {
            (link.flags, link.destination_mac) = (link.flags | Link::UNRESOLVED, Mac::ZERO);
        }
        if rng.percent(95) {
            maps.links.insert(neighbour.key(), link);
        }
    }
    for node in OTHER_NODES.into_iter().filter(|node| *node != LOST) {
        let link = rng.pick(&NEIGHBOURS).key();
        maps.routes.insert(node, Route { link, ..Route::default() });
    }
}

fn add_client(rng: &mut Rng, maps: &mut Maps, station: Station) {
    let servers = random_nodes(rng);
    let interface = if rng.percent(85) { station.interface } else { rng.pick(&ACCESS_INTERFACES) };
    let is_here = rng.percent(if servers.contains(&HERE) { 80 } else { 15 });
    let client = Client {
        servers,
        ifindex: if is_here { interface.index } else { 0 },
        port: maps.ports.get(&interface.index).copied().unwrap_or(interface.port()),
        community: rng.flag(25, 7),
        flags: rng.flag(30, Client::BUFFERS) | rng.flag(40, Client::DIVERTS) | rng.flag(8, Client::NODE),
        ..Client::default()
    };
    if rng.percent(92) {
        maps.clients.insert(station.mac, client);
    }
    for address in [station.ip, station.v6().ip] {
        if rng.percent(92) {
            maps.addresses.insert(address, station.mac);
        }
        if rng.bool() {
            maps.homes.insert(address);
        }
        if rng.percent(30) {
            maps.flow_counts.insert(address, rng.u32(..3));
        }
    }
}

fn random_uplink(rng: &mut Rng, family: Family) -> Uplink {
    let base = if family == Family::V4 { uplink() } else { uplink6() };
    let mut uplink = Uplink {
        ifindex: rng.flag(92, base.ifindex),
        flows_per_client: rng.pick(&[2, 1000, 1000]),
        router_mac: rng.flag(88, base.router_mac),
        mtu: rng.pick(&[1500, 1280]),
        flags: rng.flag(80, Port::XDP) | rng.flag(if family == Family::V6 { 30 } else { 0 }, Uplink::ROUTED),
        port_count: rng.pick(&[0, 1, 2, 4, 4, 4, 4, 1000]),
        ..base
    };
    if rng.bool() {
        uplink.allowed[0] = Prefix::new(PRIVATE[family], 16);
    }
    uplink
}

fn add_flow(rng: &mut Rng, maps: &mut Maps, conversation: &Conversation) {
    let key = conversation.flow_key(maps);
    match rng.u8(..10) {
        0..4 => {
            let (public_port, tcp_seen) = (NAT_PORT + rng.u16(..4), rng.pick(&[0, tcp::ACK, tcp::ACK | tcp::FIN]));
            let entry = Return { client: key.client, client_port: key.client_port, tcp_seen, ..Return::default() };
            maps.flows.insert(key, Flow { public_port, tcp_seen, ..Flow::default() });
            maps.returns.insert(ReturnKey::of(&key, public_port), entry);
        }
        4 | 5 => {
            maps.flows.insert(key, entries::redirect(rng.pick(&OTHER_NODES)));
        }
        _ => {}
    }
}

/// Now and then fills one of the tables that a claim adds to, or leaves room for just one claim.
fn crowd_a_table(rng: &mut Rng, maps: &mut Maps) {
    let (table, size) = (rng.u8(..30), Rig::FLOWS as usize - usize::from(rng.percent(25)));
    let bystander = |number: usize| Ip::v4([10, 225, 0, number as u8]);
    match table {
        0 | 1 => maps.flow_counts.extend((maps.flow_counts.len()..size).map(|number| (bystander(number), 1))),
        2 => {
            let key = |number| FlowKey { client: bystander(number), ..FlowKey::default() };
            maps.flows.extend((maps.flows.len()..size).map(|number| (key(number), entries::redirect(FAR))));
        }
        3 => {
            let key = |number| ReturnKey { remote: bystander(number), ..ReturnKey::default() };
            maps.returns.extend((maps.returns.len()..size).map(|number| (key(number), Return::default())));
        }
        _ => {}
    }
}
