//! The reports by which `trace` and `ping` follow a packet from node to node.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
};

use baton_schema::{Family, protocol};
use serde::{Deserialize, Serialize};

use super::{Id, Named};

/// A port of 0, or no protocol, stands for any.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Packet {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub protocol: Option<Protocol>,
}

impl Packet {
    /// For [`Stage::ToNode`], where only the overlay header counts.
    pub const BLANK: Self = {
        let nowhere = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);
        Self { source: nowhere, destination: nowhere, protocol: None }
    };

    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Tcp,
    Udp,
    Icmp,
}

impl Protocol {
    pub fn of(number: u8) -> Self {
        match number {
            protocol::TCP => Self::Tcp,
            protocol::UDP => Self::Udp,
            _ => Self::Icmp,
        }
    }

    pub fn number(self, family: Family) -> u8 {
        match (self, family) {
            (Self::Tcp, _) => protocol::TCP,
            (Self::Udp, _) => protocol::UDP,
            (Self::Icmp, Family::V4) => protocol::ICMP,
            (Self::Icmp, Family::V6) => protocol::ICMPV6,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["tcp", "udp", "icmp"][*self as usize])
    }
}

/// How a packet comes to a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    FromClient,
    FromUplink,
    ToGateway(Id),
    ToOwner(Id),
    /// The members of the serving set that this copy is for, and all that the header lists.
    ToClient(Vec<Id>, Vec<Id>),
    ToNode(Id),
}

/// What one node does with a packet.
#[derive(Debug, Serialize, Deserialize)]
pub struct Verdict {
    /// With whatever the node could fill in from a flow that it has.
    pub packet: Packet,
    pub steps: Vec<Step>,
    /// The neighbours that get a copy.
    pub onward: Vec<(Named, Stage)>,
    /// How the answer would come to this node, if the packet leaves the mesh here.
    pub answer: Option<Stage>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Step {
    pub node: String,
    /// A verb: see the manual.
    pub action: String,
    /// The nodes that the action chose.
    pub to: Vec<String>,
    /// For a drop, the name of its counter.
    pub reason: Option<String>,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Echo {
    pub round_trip_ms: f32,
    /// On the way there.
    pub hops: u8,
}
