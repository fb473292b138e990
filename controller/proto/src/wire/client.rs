//! What the mesh knows about a client: its addresses, who serves it, and its name and community.

use baton_schema::{
    Ip, NodeId,
    limits::{IPV6_ADDRESSES, SERVING_SET},
};
use serde::{Deserialize, Serialize};

use super::{codec::DecodeError, extension::Extensions, name::Name, record::Body};
use crate::{Community, Why};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClientRecord {
    pub ipv4: Option<Ip>,
    /// False for an IPv4 address that the client gave itself.
    pub leased: bool,
    /// The newest member leads. Filled up with [`NodeId::NONE`].
    pub servers: [NodeId; SERVING_SET],
    /// The nodes chose the leader, so the other members must ask before they leave.
    pub steered: bool,
    pub host_name: Option<Name>,
    /// The last address that the client found to be in use.
    pub declined: Option<Ip>,
    /// The nodes that have lately sent to the client.
    pub sources: Vec<NodeId>,
    /// The newest first.
    pub ipv6: Vec<Ip>,
    /// Kept only to probe the client, since its other IPv6 addresses come and go.
    pub link_local: Option<Ip>,
    /// Why the leader took it.
    pub why: Why,
    /// The client is its leader's own host.
    pub is_node: bool,
    /// What its leader has admitted it to.
    pub community: Option<Community>,
    /// The hash of a name within a community, which this client was the first to use.
    pub claim: Option<u32>,
    /// Version 0.1.0 drops them when it edits the record, so what must last belongs in a record of its own.
    pub extensions: Extensions,
}

impl Body for ClientRecord {
    fn check(&self) -> Result<(), DecodeError> {
        self.extensions.check()
    }
}

impl ClientRecord {
    /// The addresses that it lays claim to.
    pub fn addresses(&self) -> impl Iterator<Item = Ip> + Clone {
        self.ipv4.into_iter().chain(self.ipv6.iter().copied().take(IPV6_ADDRESSES))
    }

    /// The address that it answers probes for.
    pub fn probe_address(&self) -> Option<Ip> {
        self.ipv4.or(self.link_local).or(self.ipv6.first().copied())
    }

    pub fn speaks_ipv6(&self) -> bool {
        self.link_local.is_some() || !self.ipv6.is_empty()
    }

    pub fn leader(&self) -> Option<NodeId> {
        self.members().next()
    }

    pub fn members(&self) -> impl Iterator<Item = NodeId> + use<> {
        self.servers.into_iter().filter(|node| !node.is_none())
    }

    /// The members that deliver. Where the client chose the leader, the others only stand by.
    pub fn active_members(&self) -> impl Iterator<Item = NodeId> + use<> {
        self.members().take(if self.steered { SERVING_SET } else { 1 })
    }
}
