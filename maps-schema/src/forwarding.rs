//! The tables that take a packet across the mesh: address → client → serving set → route → link.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Ip, Mac, NodeId, PerFamily, Prefix, Stamp, limits};

/// `SETTINGS`, an array of one: what holds for the whole node.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Settings {
    pub layout_version: u32,
    pub node: NodeId,
    /// Where packets for the outside go; this node itself on a working gateway.
    pub nearest_gateway: PerFamily<NodeId>,
    /// [`Prefix::EMPTY`] for a family that is off.
    pub clients: PerFamily<Prefix>,
    pub virtual_gateway: PerFamily<Ip>,
    /// The largest TCP segment over IPv4 that fits every link of the mesh, so that no roam makes it too large.
    pub mss: u16,
    pub flags: u16,
    pub padding: u32,
}

impl Settings {
    /// Some client has [`Client::DIVERTS`]. Otherwise relays look no client up.
    pub const DIVERTING: u16 = 1;
    /// A packet with no known client, serving set or route goes to the controller, which holds it while it searches.
    /// Routes are timestamped when they are used, so that idle ones can expire.
    pub const REPORT_MISSES: u16 = 2;
}

/// `PORTS`, by interface index: the interfaces that have a role.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Port {
    /// On an access interface, the virtual gateway's MAC: the mesh's shared one, or the interface's own if steered.
    pub gateway_mac: Mac,
    pub flags: u16,
    /// The community of any sender that this node does not serve here; 0 for none.
    pub community: u32,
}

impl Port {
    /// Several nodes hear each client here, and they choose which of them serves it.
    pub const STEERED: u16 = 1;
    /// Native XDP runs here, so XDP may redirect to it.
    pub const XDP: u16 = 2;
    /// The one client here is this node's own host.
    pub const HOST: u16 = 4;
    /// Set besides `STEERED` where a client chooses its server, by sending to it.
    pub const BEACON: u16 = 8;
}

/// `CLIENTS`, by MAC: every client of the mesh. `ADDRESSES` leads here from an [`Ip`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Client {
    /// The serving set, the newest member first, padded with [`NodeId::NONE`].
    pub servers: [NodeId; limits::SERVING_SET],
    /// The access interface on which this node can deliver to the client, or 0. It stays for a moment after a steered
    /// node has left the serving set, for the packets that are still on their way.
    pub ifindex: u32,
    /// Copies of that interface's [`Port`], which save a lookup.
    pub port: Port,
    /// Clients reach only those of their own community. Those with none, which is 0, reach each other.
    pub community: u32,
    /// The programs timestamp the last IP packet from the client and the last one delivered to it.
    pub heard: Stamp,
    pub delivered: Stamp,
    /// The programs record the nodes that have sent to the client, each at the index that its id selects.
    pub sources: [NodeId; limits::SOURCES],
    pub flags: u64,
}

impl Client {
    /// Copy the client's packets to `REPLAY_BUFFER`. Without an `ifindex`, that is all: this node stands by.
    pub const BUFFERS: u64 = 1;
    /// Send packets that pass or end here to the members of the serving set that their source did not know of.
    pub const DIVERTS: u64 = 2;
    /// It is a node's own host, which only other nodes and the answers to its own flows may reach.
    pub const NODE: u64 = 4;
}

/// `ROUTES`, by [`NodeId`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Route {
    pub link: LinkKey,
    pub padding: u32,
    /// With [`Settings::REPORT_MISSES`], the programs timestamp the last packet that took it.
    pub used: Stamp,
}

/// Identifies a link by the interface and the secret of its incoming packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes, Immutable)]
pub struct LinkKey {
    pub ifindex: u32,
    /// The bytes that this node told the other end to put in its headers.
    pub secret: [u32; 2],
}

/// `LINKS`, by [`LinkKey`]: how to reach a neighbour or the far end of a tunnel. A packet that names no link is dropped.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Link {
    pub peer: NodeId,
    /// The bytes that the other end wants in the header.
    pub secret: [u32; 2],
    pub destination_mac: Mac,
    pub source_mac: Mac,
    /// Their family is that of the outer header.
    pub source_ip: Ip,
    pub destination_ip: Ip,
    pub destination_port: u16,
    /// The largest outer IP packet.
    pub mtu: u16,
    pub flags: u32,
    /// The programs timestamp the last packet other than an echo, each way.
    pub sent: Stamp,
    pub heard: Stamp,
}

impl Link {
    /// Native XDP runs on the link's interface.
    pub const XDP: u32 = 1;
    /// The next hop's MAC is not known: the kernel must resolve it.
    pub const UNRESOLVED: u32 = 2;
}
