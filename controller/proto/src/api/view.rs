//! What a node knows, for people. Names in here are already fit for a terminal.

use std::time::Duration;

use baton_schema::{Ip, LinkKey, Mac, NodeId, PerFamily};

use crate::{Endpoint, Instant, Medium, UplinkFault, Why};

#[derive(Clone, Debug, PartialEq)]
pub struct Status {
    pub name: String,
    pub id: NodeId,
    pub gateway: PerFamily<Option<String>>,
    /// This node's own, in the mesh.
    pub addresses: PerFamily<Option<Ip>>,
    /// Reachable nodes, this one included.
    pub nodes: usize,
    /// Clients served here.
    pub clients: usize,
    /// `None` on a node that has no uplink.
    pub uplink: Option<PerFamily<Result<(), UplinkFault>>>,
}

/// Another node that is reachable.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeView {
    pub name: String,
    pub id: NodeId,
    pub hops: u8,
    pub next_hop: String,
    /// The path's expected wireless transmissions.
    pub etx: f32,
    /// Whether it is a working gateway.
    pub gateway: PerFamily<bool>,
    /// Its own, in the mesh.
    pub addresses: PerFamily<Option<Ip>>,
}

/// A client that some reachable node serves.
#[derive(Clone, Debug, PartialEq)]
pub struct ClientView {
    pub mac: Mac,
    pub ipv4: Option<Ip>,
    /// The newest first.
    pub ipv6: Vec<Ip>,
    pub host_name: Option<String>,
    /// Its label in the mesh's domain.
    pub name: Option<String>,
    pub community: Option<String>,
    pub served_by: Vec<String>,
    /// The same nodes, the leader first.
    pub servers: Vec<NodeId>,
}

/// A link that both of its ends name.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkView {
    pub ends: [NodeId; 2],
    /// Its cost in wireless transmissions; zero on a wired link without loss.
    pub etx: f32,
    /// Paths avoid it, because the controller at one end is dead.
    pub shunned: bool,
}

/// A client's change of node, anywhere in the mesh.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Move {
    /// Counts up from 1.
    pub serial: u64,
    /// When this node learnt of it.
    pub at: Instant,
    pub mac: Mac,
    pub from: Option<NodeId>,
    pub to: NodeId,
    pub why: Why,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NeighbourView {
    pub id: NodeId,
    pub link: LinkKey,
    pub name: String,
    pub endpoint: Endpoint,
    /// `None` across the uplink.
    pub medium: Option<Medium>,
    pub etx: f32,
    /// The shares of hellos that arrive here, and there.
    pub delivery: (f32, f32),
    pub bit_rate_kbps: Option<u32>,
    pub round_trip: Duration,
    pub mtu: u16,
}

/// A client or node that answers to a DNS label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Named {
    /// Its plain label if it has won that, and otherwise the longer one.
    pub label: String,
    pub addresses: Vec<Ip>,
}
