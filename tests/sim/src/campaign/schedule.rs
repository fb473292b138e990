//! A fault schedule as data: the mesh, the steps that are done to it, and its form as a JSON file.

use std::{collections::BTreeSet, fmt, str::FromStr};

use baton_proto::ClientPrefix;
use baton_schema::{Mac, NodeId};
use serde::{Deserialize, Serialize};

use crate::{ClientRef, HandoffMode, NodeRef, RoutingMode, Stack, Traffic, UplinkState};

/// The longest wait of one step, in microseconds: an hour, which takes seconds to simulate.
const MAX_WAIT_US: u64 = 3_600_000_000;

/// Nodes and clients are named by their places in `nodes` and `clients`, from 0.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Schedule {
    /// What a stored schedule is for.
    #[serde(default)]
    pub note: String,
    /// Seeds what the schedule leaves to chance: which frames are lost, and the jitter of delays and timers.
    pub seed: u64,
    pub(super) routing: RoutingMode,
    pub(super) handoff: HandoffMode,
    /// Whether the nodes have Wi-Fi access points, which needs `association` handoff.
    #[serde(default)]
    pub(super) wifi: bool,
    /// The hops that a node knows under geographic routing.
    pub(super) neighbourhood: u8,
    /// The length of the clients' IPv4 prefix, if it is not the default.
    pub(super) prefix_length: Option<u8>,
    /// The shares of frames that every link reorders and duplicates.
    pub(super) reordering: f64,
    pub(super) duplication: f64,
    pub(super) nodes: Vec<Node>,
    pub(super) links: Vec<Link>,
    pub(super) clients: Vec<Client>,
    pub(super) steps: Vec<Step>,
    /// What follows once every node, link and uplink has been repaired and the mesh has settled.
    pub(super) after_repair: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Node {
    /// Ids break ties in the protocols, so they are part of the schedule.
    pub id: NodeId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uplink: Option<Uplink>,
}

/// A [`Provider`](crate::Provider).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Uplink {
    pub latency_ms: u16,
    pub loss: f64,
    pub path_mtu: u16,
    pub nat: bool,
    pub ipv6: bool,
}

/// A radio link. Here and in the steps, a `loss` is the share of transmissions that a radio loses.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    pub ends: [NodeRef; 2],
    pub loss: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Client {
    pub mac: Mac,
    pub stack: Stack,
    pub ignores_probes_for_all: bool,
    #[serde(default)]
    pub roams_silently: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub community: Option<u8>,
}

/// Only `Wait` and `Converge` let time pass.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "snake_case", deny_unknown_fields)]
pub(super) enum Step {
    Wait {
        us: u64,
    },
    /// Waits for the first moment at which the mesh is settled.
    Converge,
    /// Puts a client beside a node, and out of range of all others.
    Place {
        client: ClientRef,
        node: NodeRef,
    },
    /// Like `Place` for a node with Wi-Fi, with a gap of this length.
    Roam {
        client: ClientRef,
        node: NodeRef,
        gap_ms: u16,
    },
    /// A node's Wi-Fi hears a probe request of the client.
    Scan {
        client: ClientRef,
        node: NodeRef,
        signal_dbm: i8,
    },
    /// Lets another node of a shared radio hear the client too.
    Overhear {
        client: ClientRef,
        node: NodeRef,
        loss: f64,
    },
    Vanish {
        client: ClientRef,
    },
    Reboot {
        client: ClientRef,
    },
    /// Gives a client that has IPv6 addresses one more.
    AddAddress {
        client: ClientRef,
    },
    Open {
        client: ClientRef,
        traffic: Traffic,
        ipv6: bool,
    },
    PowerOff {
        node: NodeRef,
    },
    Kill {
        node: NodeRef,
    },
    Pause {
        node: NodeRef,
    },
    Stop {
        node: NodeRef,
    },
    /// Undoes whichever of those four was done.
    Revive {
        node: NodeRef,
    },
    /// Sets one direction of a link.
    SetLoss {
        from: NodeRef,
        to: NodeRef,
        loss: f64,
    },
    Partition {
        nodes: Vec<NodeRef>,
    },
    Heal,
    SetUplink {
        node: NodeRef,
        state: UplinkState,
    },
    RenumberUplink {
        node: NodeRef,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum ScheduleError {
    #[error("it is not a schedule: {0}")]
    Syntax(#[from] serde_json::Error),
    #[error("it names {0:?}, which is not in its list of nodes")]
    UnknownNode(NodeRef),
    #[error("it names {0:?}, which is not in its list of clients")]
    UnknownClient(ClientRef),
    #[error("it changes the uplink of {0:?}, which has none")]
    NoUplink(NodeRef),
    #[error("{0} is given as a share of frames, which must be from 0 to 1")]
    NotAShare(f64),
    #[error("{0}")]
    Invalid(&'static str),
}

impl Schedule {
    /// The same mesh and faults, with other frames lost.
    pub fn with_seed(&self, seed: u64) -> Self {
        Self { seed, ..self.clone() }
    }

    pub(super) fn prefix(&self) -> Option<ClientPrefix> {
        match self.prefix_length {
            Some(length) => ClientPrefix::new([10, 224, 0, 0].into(), length).ok(),
            None => Some(ClientPrefix::default()),
        }
    }

    fn validate(&self) -> Result<(), ScheduleError> {
        require((1..=8).contains(&self.neighbourhood), "neighbourhood must be from 1 to 8")?;
        require(!self.wifi || self.handoff == HandoffMode::Association, "wifi needs association handoff")?;
        require(self.prefix().is_some(), "prefix_length must suit the network 10.224.0.0")?;
        require(self.nodes.iter().all(|node| !node.id.is_none()), "a node's id must not be 0")?;
        let macs: BTreeSet<Mac> = self.clients.iter().map(|client| client.mac).filter(|mac| !mac.is_group()).collect();
        require(macs.len() == self.clients.len(), "each client must have a unicast MAC of its own")?;
        let uplink_losses = self.nodes.iter().filter_map(|node| Some(node.uplink?.loss));
        uplink_losses.chain([self.reordering, self.duplication]).try_for_each(check_share)?;
        for link in &self.links {
            self.check_link(link.ends, link.loss)?;
        }
        self.steps.iter().chain(&self.after_repair).try_for_each(|step| self.check_step(step))
    }

    fn check_step(&self, step: &Step) -> Result<(), ScheduleError> {
        match *step {
            Step::Wait { us } => require(us <= MAX_WAIT_US, "a wait must be an hour at most"),
            Step::Converge | Step::Heal => Ok(()),
            Step::Place { client, node } => self.check_client(client).and(self.check_node(node)),
            Step::Roam { client, node, .. } | Step::Scan { client, node, .. } => {
                require(self.wifi, "roam and scan need wifi")?;
                self.check_client(client).and(self.check_node(node))
            }
            Step::Overhear { client, node, loss } => {
                require(self.handoff != HandoffMode::Association, "overhear needs steered or beacon handoff")?;
                self.check_client(client).and(self.check_node(node)).and(check_share(loss))
            }
            Step::Open { client, traffic: Traffic::Peer(peer) | Traffic::Stream(peer), .. } => {
                self.check_client(client).and(self.check_client(peer))
            }
            Step::Vanish { client }
            | Step::Reboot { client }
            | Step::AddAddress { client }
            | Step::Open { client, .. } => self.check_client(client),
            Step::PowerOff { node }
            | Step::Kill { node }
            | Step::Pause { node }
            | Step::Stop { node }
            | Step::Revive { node } => self.check_node(node),
            Step::SetLoss { from, to, loss } => self.check_link([from, to], loss),
            Step::Partition { ref nodes } => nodes.iter().try_for_each(|node| self.check_node(*node)),
            Step::SetUplink { node, .. } | Step::RenumberUplink { node } => {
                self.check_node(node)?;
                self.nodes[node.0].uplink.map(drop).ok_or(ScheduleError::NoUplink(node))
            }
        }
    }

    fn check_link(&self, [a, b]: [NodeRef; 2], loss: f64) -> Result<(), ScheduleError> {
        require(a != b, "a link must join two different nodes")?;
        self.check_node(a).and(self.check_node(b)).and(check_share(loss))
    }

    fn check_node(&self, node: NodeRef) -> Result<(), ScheduleError> {
        self.nodes.get(node.0).map(drop).ok_or(ScheduleError::UnknownNode(node))
    }

    fn check_client(&self, client: ClientRef) -> Result<(), ScheduleError> {
        self.clients.get(client.0).map(drop).ok_or(ScheduleError::UnknownClient(client))
    }
}

fn check_share(share: f64) -> Result<(), ScheduleError> {
    if (0.0..=1.0).contains(&share) { Ok(()) } else { Err(ScheduleError::NotAShare(share)) }
}

fn require(holds: bool, rule: &'static str) -> Result<(), ScheduleError> {
    if holds { Ok(()) } else { Err(ScheduleError::Invalid(rule)) }
}

impl FromStr for Schedule {
    type Err = ScheduleError;

    fn from_str(text: &str) -> Result<Self, ScheduleError> {
        let schedule: Self = serde_json::from_str(text)?;
        schedule.validate()?;
        Ok(schedule)
    }
}

/// JSON with one node, link, client or step on each line, so that it reads as a script and can be cut down by hand.
impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = Vec::new();
        if !self.note.is_empty() {
            fields.push(("note", json(&self.note)?));
        }
        fields.extend([
            ("seed", json(&self.seed)?),
            ("routing", json(&self.routing)?),
            ("handoff", json(&self.handoff)?),
            ("wifi", json(&self.wifi)?),
            ("neighbourhood", json(&self.neighbourhood)?),
            ("prefix_length", json(&self.prefix_length)?),
            ("reordering", json(&self.reordering)?),
            ("duplication", json(&self.duplication)?),
            ("nodes", json_lines(&self.nodes)?),
            ("links", json_lines(&self.links)?),
            ("clients", json_lines(&self.clients)?),
            ("steps", json_lines(&self.steps)?),
            ("after_repair", json_lines(&self.after_repair)?),
        ]);
        let fields: Vec<_> = fields.iter().map(|(name, value)| format!("  \"{name}\": {value}")).collect();
        writeln!(f, "{{\n{}\n}}", fields.join(",\n"))
    }
}

fn json(value: &impl Serialize) -> Result<String, fmt::Error> {
    serde_json::to_string(value).map_err(|_| fmt::Error)
}

fn json_lines(items: &[impl Serialize]) -> Result<String, fmt::Error> {
    let lines: Result<Vec<_>, _> = items.iter().map(|item| json(item).map(|line| format!("\n    {line}"))).collect();
    Ok(format!("[{}\n  ]", lines?.join(",")))
}
