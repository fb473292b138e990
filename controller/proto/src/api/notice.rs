//! What a node tells its operator. Names in here are already fit for a terminal.

use std::fmt;

use baton_schema::{Family, Ip, Mac, NodeId};

use crate::{Endpoint, Routing, UplinkFault, Why};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    LinkUp {
        peer: String,
    },
    LinkDown {
        peer: String,
        why: &'static str,
    },
    Gateway {
        family: Family,
        nearest: Option<String>,
    },
    /// This node now serves a client.
    Handoff {
        mac: Mac,
        address: Ip,
        from: Option<String>,
        why: Why,
    },
    /// It no longer does.
    Released {
        mac: Mac,
        why: &'static str,
    },
    AddressLost {
        mac: Mac,
        address: Ip,
        winner: Mac,
    },
    UplinkWorks(Family),
    UplinkFailed(Family, UplinkFault),
    OwnerGone {
        owner: String,
        family: Family,
    },
    Twin {
        old: NodeId,
        new: NodeId,
    },
    WrongKey {
        node: NodeId,
        from: Endpoint,
    },
    OtherPrefix {
        node: String,
    },
    OtherRouting {
        node: String,
        theirs: Routing,
        ours: Routing,
    },
    CrossedCables {
        here: String,
        there: String,
    },
    /// A control message or a record could not be read.
    Unreadable {
        what: &'static str,
        from: NodeId,
        why: &'static str,
    },
    /// This node has refused to write a record that would not fit a packet.
    RecordTooLarge {
        kind: &'static str,
    },
}

impl Notice {
    /// Whether the operator may have to do something.
    pub fn is_warning(&self) -> bool {
        use Notice::*;
        !matches!(
            self,
            LinkUp { .. } | LinkDown { .. } | Gateway { .. } | Handoff { .. } | Released { .. } | UplinkWorks(_)
        )
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LinkUp { peer } => write!(f, "link to {peer} is up"),
            Self::LinkDown { peer, why } => write!(f, "link to {peer} is down: {why}"),
            Self::Gateway { family, nearest: Some(name) } => write!(f, "the nearest gateway is {name} ({family})"),
            Self::Gateway { family, nearest: None } => write!(f, "no gateway is reachable ({family})"),
            Self::Handoff { mac, address, from: Some(from), why } => {
                write!(f, "took {mac} ({address}) over from {from}: {why}")
            }
            Self::Handoff { mac, address, from: None, why } => write!(f, "serving {mac} ({address}): {why}"),
            Self::Released { mac, why } => write!(f, "no longer serving {mac}: {why}"),
            Self::AddressLost { mac, address, winner } => {
                write!(f, "{mac} lost {address} to {winner}, and is told to take another address")
            }
            Self::UplinkWorks(family) => write!(f, "the uplink works ({family})"),
            Self::UplinkFailed(family, fault) => write!(f, "the uplink is withdrawn: {fault} ({family})"),
            Self::OwnerGone { owner, family } => {
                write!(f, "gateway {owner} is gone; resetting its TCP connections ({family})")
            }
            Self::Twin { old, new } => {
                write!(f, "another node has the identity {old}, as happens with cloned images; this one is now {new}")
            }
            Self::WrongKey { node, from } => {
                write!(f, "ignoring node {node} at ")?;
                match from {
                    Endpoint::Backbone(_, mac) => write!(f, "{mac}")?,
                    Endpoint::Wire(address) => write!(f, "{address}")?,
                }
                write!(f, ", which has another key; if it belongs to this mesh, copy the key file to it")
            }
            Self::OtherPrefix { node } => {
                write!(f, "{node} has another clients.ipv4 or clients.ipv6 than this node; give every node the same")
            }
            Self::OtherRouting { node, theirs, ours } => write!(
                f,
                "ignoring {node}: its mesh.routing is \"{theirs}\" and this node's is \"{ours}\"; give every node the same"
            ),
            Self::CrossedCables { here, there } => write!(
                f,
                "the access interfaces of {here} and {there} hear each other; give each node a switch or VLAN of its own"
            ),
            Self::Unreadable { what, from, why } => {
                write!(f, "cannot read a {what} from node {from}: {why}; if that node is newer, upgrade this one")
            }
            Self::RecordTooLarge { kind } => {
                write!(f, "a {kind} is too large to send, so the mesh keeps the earlier one; please report this")
            }
        }
    }
}
