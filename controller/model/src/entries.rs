//! The map values for the protocols' wanted tables. They add what only the host knows: MACs, outer addresses and hooks.
//!
//! The programs write stamps into some values, so each function takes the value that the map has, and keeps those.

use baton_proto::{ClientEntry, Config, Endpoint, Exit, LinkEntry};
use baton_schema::{
    Client, Flow, Ip, LAYOUT_VERSION, Link, LinkKey, Mac, NodeId, PerFamily, Port, Prefix, Route, Settings,
    overlay::{OVERHEAD, UDP_PORT},
};

/// The bytes of the IPv4 and TCP headers, which the MSS leaves out.
const TCP_IP_BYTES: u16 = 40;
/// The mesh's MTU until its own is known: what fits any link that can carry IPv6.
const FIRST_MTU: u16 = 1280 - OVERHEAD as u16;

/// What the protocols do not know about the machine.
pub trait Host {
    /// An interface's own MAC and its entry in `PORTS`. Both are zero for an interface that has no role.
    fn interface(&self, ifindex: u32) -> (Mac, Port);
    /// `None` while the uplink of the peer's family is down.
    fn tunnel_path(&self, peer: Ip) -> Option<TunnelPath>;
}

/// How the uplink reaches the other end of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TunnelPath {
    pub source: Ip,
    /// `None` while it is not resolved, and on a point-to-point link.
    pub next_hop: Option<Mac>,
}

/// The settings of a node that has not met the mesh yet.
pub fn first_settings(node: NodeId, config: &Config) -> Settings {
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

pub fn settings(old: Settings, exit: Exit) -> Settings {
    Settings {
        nearest_gateway: PerFamily(exit.nearest_gateway.0.map(Option::unwrap_or_default)),
        flags: flag(exit.diverting, Settings::DIVERTING) | flag(exit.reports_misses, Settings::REPORT_MISSES),
        mss: exit.mtu.saturating_sub(TCP_IP_BYTES),
        ..old
    }
}

/// The largest client packet that fits every link of the mesh.
pub fn mesh_mtu(settings: &Settings) -> u16 {
    settings.mss.saturating_add(TCP_IP_BYTES)
}

/// A link of `node`. A tunnel has no value while its uplink is down, and must be written when that is back.
pub fn link(node: NodeId, key: LinkKey, entry: LinkEntry, host: &impl Host, old: Option<Link>) -> Option<Link> {
    let (source_mac, port) = host.interface(key.ifindex);
    let (source_ip, destination_ip, destination_port, next_hop) = match entry.endpoint {
        Endpoint::Backbone(_, mac) => (outer_address(node), outer_address(entry.peer), UDP_PORT, Some(mac)),
        Endpoint::Wire(peer) => {
            let path = host.tunnel_path(peer.ip().into())?;
            (path.source, peer.ip().into(), peer.port(), path.next_hop)
        }
    };
    // An interface without a MAC is point-to-point, and has nothing to resolve.
    let is_unresolved = next_hop.is_none() && source_mac != Mac::ZERO;
    Some(Link {
        peer: entry.peer,
        secret: entry.secret,
        destination_mac: next_hop.unwrap_or(Mac::ZERO),
        source_mac,
        source_ip,
        destination_ip,
        destination_port,
        mtu: entry.mtu,
        flags: flag(port.flags & Port::XDP != 0, Link::XDP) | flag(is_unresolved, Link::UNRESOLVED),
        ..old.unwrap_or_default()
    })
}

pub fn route(link: LinkKey, old: Option<Route>) -> Route {
    Route { link, ..old.unwrap_or_default() }
}

pub fn client(entry: ClientEntry, host: &impl Host, old: Option<Client>) -> Client {
    let ifindex = entry.port.map_or(0, |port| port.0);
    let flags =
        flag(entry.keeps, Client::BUFFERS) | flag(entry.diverts, Client::DIVERTS) | flag(entry.is_node, Client::NODE);
    Client {
        servers: entry.servers,
        ifindex,
        port: host.interface(ifindex).1,
        flags,
        community: entry.community,
        ..old.unwrap_or_default()
    }
}

/// The entry of a flow that another gateway owns.
pub fn redirect(owner: NodeId) -> Flow {
    Flow { owner, ..Flow::default() }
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
