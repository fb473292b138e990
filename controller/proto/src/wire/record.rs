//! The records of nodes and clients.

use std::{fmt, net::SocketAddr};

use baton_schema::{
    Ip, Mac, NodeId, PerFamily,
    limits::{IPV6_ADDRESSES, SERVING_SET},
};
use serde::{Deserialize, Serialize};

use crate::{Community, MAX_NAME_BYTES, Why, wire::Cost};

/// Of two records with one key, the one with the higher version wins; then the higher author, then the higher body.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record<'a> {
    pub key: Key,
    pub version: u64,
    pub author: NodeId,
    pub lifetime_s: u32,
    pub body: &'a [u8],
}

impl Record<'_> {
    /// So that any record fits a packet.
    pub const MAX_BODY_BYTES: usize = 1_100;
}

/// A kind of record, and then whom it is about. Nodes sort first, and so are flooded first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key(pub [u8; 7]);

impl Key {
    const NODE: u8 = 1;
    const CLIENT: u8 = 2;

    pub fn node(id: NodeId) -> Self {
        let [a, b, c, d] = id.0.to_be_bytes();
        Self([Self::NODE, 0, 0, a, b, c, d])
    }

    pub fn client(Mac([a, b, c, d, e, f]): Mac) -> Self {
        Self([Self::CLIENT, a, b, c, d, e, f])
    }

    pub fn as_node(self) -> Option<NodeId> {
        match self.0 {
            [Self::NODE, 0, 0, id @ ..] => Some(NodeId(u32::from_be_bytes(id))),
            _ => None,
        }
    }

    pub fn as_client(self) -> Option<Mac> {
        match self.0 {
            [Self::CLIENT, mac @ ..] => Some(Mac(mac)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NodeRecord {
    pub instance: u64,
    /// The last instance whose record this one had to overtake: an earlier run, or a twin.
    pub superseded: Option<u64>,
    pub name: Name,
    /// A checksum of the clients' prefixes, on which all nodes must agree.
    pub prefixes: u32,
    /// The largest client packet that fits each of the node's links.
    pub mtu: u16,
    /// The node is stopping: paths avoid it.
    pub leaving: bool,
    pub gateway: Option<GatewayRecord>,
    /// In the order of their peers, one each.
    pub links: Vec<Adjacency>,
    /// It forgets clients that fall silent, so it must be asked to probe for a client that no record places.
    pub has_silent_clients: bool,
}

impl NodeRecord {
    /// An adjacency takes 10 bytes at most, so that a record with this many fits a packet.
    pub const MAX_LINKS: usize = 96;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Adjacency {
    pub peer: NodeId,
    pub cost: Cost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GatewayRecord {
    pub health: PerFamily<Health>,
    /// Where other gateways can link up with it.
    pub tunnel_endpoints: PerFamily<Option<SocketAddr>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Health {
    Working,
    /// Only traffic speaks against it, so it is still used where no gateway is working.
    Doubtful,
    Down,
}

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
    /// Stands for a name in a community that nobody had before this client.
    pub claim: Option<u32>,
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

/// A name of bounded length, with nothing in it that a terminal would act on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String")]
pub(crate) struct Name(Box<str>);

impl From<String> for Name {
    fn from(text: String) -> Self {
        let is_plain = |c: char| c.is_alphanumeric() || c.is_ascii_graphic() || c == ' ';
        let plain: String = text.chars().map(|c| if is_plain(c) { c } else { '?' }).collect();
        Self(plain[..plain.floor_char_boundary(MAX_NAME_BYTES)].into())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
