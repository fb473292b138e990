//! The reports about one node. Their fields are the JSON that scripts read.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::{Id, Protocol};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub gateway: Option<String>,
    pub gateway6: Option<String>,
    pub nodes: usize,
    pub clients: usize,
    pub id: Id,
    pub version: String,
    pub routing: String,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    /// "working", or why not; `None` on a node that has none.
    pub uplink: Option<String>,
    pub uplink6: Option<String>,
    pub interfaces: Vec<Interface>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub roles: Vec<String>,
    pub kind: Option<String>,
    pub handoff: Option<String>,
    pub attach: Option<String>,
    /// "up", "no carrier", "missing", or why it cannot be used.
    pub state: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    pub hops: u8,
    pub next_hop: String,
    pub gateway: bool,
    pub gateway6: bool,
    pub etx: f32,
    pub id: Id,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Neighbour {
    pub name: String,
    pub id: Id,
    pub interface: String,
    /// A MAC on a backbone; an address and port across the uplink.
    pub address: String,
    pub etx: f32,
    /// The shares of hellos that arrive here, and there.
    pub delivery_in: f32,
    pub delivery_out: f32,
    pub bit_rate_kbps: Option<u32>,
    pub round_trip_ms: f32,
    pub mtu: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Client {
    pub mac: String,
    pub ipv4: Option<IpAddr>,
    /// The newest first.
    pub ipv6: Vec<IpAddr>,
    pub served_by: Vec<String>,
    /// The ids of those nodes.
    pub serving_set: Vec<Id>,
    pub host_name: Option<String>,
    /// Its label in the mesh's domain, which no other client of its community has.
    pub name: Option<String>,
    pub community: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Flow {
    pub protocol: Protocol,
    pub client: SocketAddr,
    pub remote: SocketAddr,
    pub owner: String,
    /// These two are known only at the owner.
    pub public_port: Option<u16>,
    pub idle_s: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Handoff {
    pub age_s: f32,
    pub mac: String,
    pub host_name: Option<String>,
    pub from: Option<String>,
    pub to: String,
    pub reason: String,
}
