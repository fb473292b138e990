//! What a node says about itself, read as any outside script would: from the JSON of `baton`'s commands.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{CONFIG_FILE, Node};
use crate::{Client, wait_until};

#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    pub name: String,
    pub gateway: Option<String>,
    pub gateway6: Option<String>,
    pub nodes: usize,
    pub clients: usize,
}

#[derive(Clone, Debug, Deserialize)]
pub struct NodeRow {
    pub name: String,
    pub hops: u32,
    pub next_hop: Option<String>,
    pub gateway: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct ClientRow {
    pub mac: String,
    pub ipv4: Option<Ipv4Addr>,
    #[serde(default)]
    pub ipv6: Vec<Ipv6Addr>,
    pub served_by: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct FlowRow {
    pub protocol: String,
    pub client: SocketAddr,
    pub remote: Option<String>,
    pub owner: String,
}

impl Node {
    /// The answer to `baton ARGS --json`.
    #[track_caller]
    pub fn query<T: DeserializeOwned>(&self, args: &[&str]) -> T {
        let output = self.baton(&[args, &["--json"]].concat());
        let [answer, complaint] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        match serde_json::from_str(&answer) {
            Ok(value) if output.status.success() => value,
            outcome => panic!("{}: baton {args:?}: {:?}\n{answer}{complaint}", self.name(), outcome.err()),
        }
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        self.query(&["status"])
    }

    #[track_caller]
    pub fn nodes(&self) -> Vec<NodeRow> {
        self.query(&["nodes"])
    }

    #[track_caller]
    pub fn clients(&self) -> Vec<ClientRow> {
        self.query(&["clients"])
    }

    #[track_caller]
    pub fn flows(&self) -> Vec<FlowRow> {
        self.query(&["flows"])
    }

    #[track_caller]
    pub fn drops(&self) -> BTreeMap<String, u64> {
        self.query(&["drops"])
    }

    /// The count of one reason, which must exist.
    #[track_caller]
    pub fn dropped(&self, reason: &str) -> u64 {
        let drops = self.drops();
        *drops.get(reason).unwrap_or_else(|| panic!("no drop reason is called {reason}: {drops:?}"))
    }

    /// The serving set of `client`, as this node knows it.
    pub fn serving_set(&self, client: &Client) -> Vec<String> {
        let mac = client.mac().to_string();
        self.clients().into_iter().find(|row| row.mac == mac).map(|row| row.served_by).unwrap_or_default()
    }

    /// This node's route to `other`.
    pub fn route_to(&self, other: &Node) -> Option<NodeRow> {
        self.nodes().into_iter().find(|row| row.name == other.name())
    }

    /// Waits until this node knows that `server` alone serves `client`.
    #[track_caller]
    pub fn wait_for_server(&self, client: &Client, server: &Node) {
        let what = format!("{} sees {} served by {} alone", self.name(), client.name(), server.name());
        wait_until(&what, || self.serving_set(client) == [server.name()]);
    }

    /// The nearest working gateway for the family that the lab's traffic uses.
    pub fn gateway(&self) -> Option<String> {
        if self.stack().has_ipv6() { self.status().gateway6 } else { self.status().gateway }
    }

    /// Waits until that is `gateway`.
    #[track_caller]
    pub fn wait_for_gateway(&self, gateway: &Node) {
        let what = format!("{} uses the gateway {}", self.name(), gateway.name());
        wait_until(&what, || self.gateway().as_deref() == Some(gateway.name()));
    }
}

/// Waits until each of `nodes` reaches exactly the others, and has a gateway if any of them has an uplink. Only under
/// link-state routing must it know them all.
#[track_caller]
pub fn wait_for_mesh(nodes: &[&Node]) {
    let has_gateway = nodes.iter().any(|node| node.has_uplink());
    for node in nodes {
        let what =
            format!("{} knows {} nodes{}", node.name(), nodes.len(), if has_gateway { " and a gateway" } else { "" });
        let knows_all = !node.read(CONFIG_FILE).contains("routing = ") || node.read(CONFIG_FILE).contains("link-state");
        wait_until(&what, || {
            let status = node.status();
            let wanted = [node.stack().has_ipv4(), node.stack().has_ipv6()].map(|has_family| has_family && has_gateway);
            (status.nodes == nodes.len() || !knows_all && status.nodes > 1)
                && [status.gateway.is_some(), status.gateway6.is_some()] == wanted
        });
    }
}
