//! What the commands ask a running node, and what it answers. On the control socket, each is a line of JSON.

mod asking;
mod table;

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    net::Ipv4Addr,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

pub use asking::{ask, upgrade};
use serde::{Deserialize, Serialize};
pub use table::print;

/// Changes only if an old node would misread a question. New fields and questions leave it alone.
pub const VERSION: u32 = 1;
pub const SOCKET: &str = "control.sock";

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    Status,
    Nodes,
    Neighbours,
    Clients,
    Flows {
        client: Option<Ipv4Addr>,
        owner: Option<String>,
    },
    Drops,
    /// The node hangs up as the new program takes over.
    Upgrade,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Status(Status),
    Nodes(Vec<Node>),
    Neighbours(Vec<Neighbour>),
    Clients(Vec<Client>),
    /// Some flows; another answer follows.
    MoreFlows(Vec<Flow>),
    Flows(Vec<Flow>),
    Drops(BTreeMap<String, u64>),
    Refused(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub gateway: Option<String>,
    pub nodes: usize,
    pub clients: usize,
    pub id: String,
    pub version: String,
    /// "working", or why not; `None` on a node that has none.
    pub uplink: Option<String>,
    pub interfaces: Vec<Interface>,
}

#[derive(Debug, Serialize, Deserialize)]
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
    pub etx: f32,
    pub id: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Neighbour {
    pub name: String,
    pub interface: String,
    /// A MAC on a backbone; an address and port across the uplink.
    pub address: String,
    pub etx: f32,
    pub round_trip_ms: f32,
    pub mtu: u16,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Client {
    pub mac: String,
    pub ipv4: Ipv4Addr,
    pub served_by: Vec<String>,
    pub host_name: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Flow {
    pub protocol: String,
    pub client: String,
    pub remote: String,
    pub owner: String,
    /// These two are known only at the owner.
    pub public_port: Option<u16>,
    pub idle_s: Option<u64>,
}

/// Calls `with` on a path to the control socket that fits a socket address, however long `run_dir` is.
pub fn at_socket<T>(run_dir: &Path, with: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    const MAX_PATH_BYTES: usize = 107;
    let direct = run_dir.join(SOCKET);
    if direct.as_os_str().len() <= MAX_PATH_BYTES {
        return with(direct);
    }
    let dir = File::open(run_dir)?;
    with(format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()).into())
}
