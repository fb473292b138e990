//! What the commands ask a running node, and what it answers. On the control socket, each is a line of JSON, and nodes
//! ask each other in the same format.

mod client;
pub mod export;
mod id;
mod mesh;
mod path;
mod print;
mod rows;
pub mod table;

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    net::IpAddr,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

pub(crate) use client::ask;
pub use client::{ControlClient, upgrade};
pub use id::*;
pub use mesh::*;
pub use path::*;
pub use print::print;
pub use rows::*;
use serde::{Deserialize, Serialize};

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
    /// Of the client with these addresses, or of all if there are none.
    Flows {
        client: Vec<IpAddr>,
        owner: Option<String>,
    },
    Drops,
    /// Of the client with this MAC, or of all.
    Handoffs(Option<String>),
    Topology,
    Redirects,
    /// What has happened since a cursor. Without one, the answer only has the cursor of this moment.
    News(Option<Cursor>),
    /// What the node's maps do with a packet.
    Step(Packet, Stage),
    Ping(Id),
    /// For another node.
    At(Id, Box<Question>),
    /// The node hangs up as the new program takes over.
    Upgrade,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Status(Box<Status>),
    Nodes(Vec<Node>),
    Neighbours(Vec<Neighbour>),
    Clients(Vec<Client>),
    /// Some flows; another answer follows.
    MoreFlows(Vec<Flow>),
    Flows(Vec<Flow>),
    Drops(BTreeMap<String, u64>),
    Handoffs(Vec<Handoff>),
    Topology(Topology),
    Redirects(Vec<Redirect>),
    News(EventBatch),
    Step(Verdict),
    /// `None` if no answer came in time.
    Ping(Option<Echo>),
    Refused(String),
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
