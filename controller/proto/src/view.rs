//! What a node knows, for people. Names in here are already fit for a terminal.

use std::time::Duration;

use baton_schema::{Ip, Mac, NodeId};

use crate::{Endpoint, UplinkFault};

#[derive(Clone, Debug, PartialEq)]
pub struct Status {
    pub name: String,
    pub id: NodeId,
    pub gateway: Option<String>,
    /// Reachable nodes, this one included.
    pub nodes: usize,
    /// Clients served here.
    pub clients: usize,
    /// `None` on a node that has no uplink.
    pub uplink: Option<Result<(), UplinkFault>>,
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
    pub gateway: bool,
}

/// A client that some reachable node serves.
#[derive(Clone, Debug, PartialEq)]
pub struct ClientView {
    pub mac: Mac,
    pub address: Ip,
    pub host_name: Option<String>,
    pub served_by: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NeighbourView {
    pub name: String,
    pub endpoint: Endpoint,
    pub etx: f32,
    pub round_trip: Duration,
    pub mtu: u16,
}
