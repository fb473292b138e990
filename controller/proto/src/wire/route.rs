//! The messages of on-demand routing.

use std::time::Duration;

use baton_schema::{Ip, Mac, NodeId, PerFamily};
use serde::{Deserialize, Serialize};

use super::node::NodeRecord;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum RouteMessage {
    /// Goes to every node within `reach` hops, and leaves a route to its origin at each.
    Request { reach: u8, purpose: Purpose, advert: Advert },
    /// Goes along the route to `to`, and leaves a route to its origin at each hop. `asked` is false for one that only
    /// goes ahead of a unicast message, to leave a route for the answer.
    Reply { to: NodeId, asked: bool, advert: Advert },
    /// The sender has searched in vain for a node that it last heard with this sequence number.
    Error { node: NodeId, sequence: u64 },
    /// The link is new to the sender, which may therefore have missed announcements.
    LinkUp,
    /// Goes along the route to `to`, and asks it to announce itself.
    AnnounceRequest { to: NodeId, hop_limit: u8 },
    /// The sender is stopping: find routes around it.
    Leaving,
    /// Under geographic routing, which has messages of its own.
    Geographic(Vec<u8>),
    /// Goes back along the path of an advert: another run of `to` has got as far as this sequence number.
    Outdated { to: NodeId, sequence: u64, hop_limit: u8 },
}

impl RouteMessage {
    /// Adds to the age of the advert that it carries, if any.
    pub fn aged_by(mut self, time: Duration) -> Self {
        if let Self::Request { advert, .. } | Self::Reply { advert, .. } = &mut self {
            advert.age_by(time);
        }
        self
    }
}

/// What a route request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Announce,
    Node(NodeId),
    Client(Query),
    /// An announcement, to be answered by the nodes that send to this gateway.
    Poll,
}

/// A question about the client with this MAC, and about the one with this address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Query {
    pub mac: Option<Mac>,
    pub address: Option<Ip>,
    /// A packet waits for it, so whoever is asked should probe for it.
    pub probe: bool,
}

/// The clients that have something in common, by a hash of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Group {
    Name(u32),
    Community(u32),
}

/// A node's advertisement of itself, with the length and weight of the path that it has come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Advert {
    pub node: NodeId,
    /// Higher in each advert of the node.
    pub sequence: u64,
    pub hops: u8,
    pub weight: u64,
    /// The time that it has waited in the nodes on its way.
    pub age_ms: u32,
    pub role: Role,
    pub nearest_gateways: PerFamily<Option<NodeId>>,
    /// It has links only on its way to an observer. It has a tail, so it stays the last field, as the advert does in
    /// each message.
    pub record: NodeRecord,
}

impl Advert {
    /// So that an advert fits a packet.
    pub const MAX_LINKS: usize = 80;

    pub fn age_by(&mut self, time: Duration) {
        self.age_ms = self.age_ms.saturating_add(time.as_millis().try_into().unwrap_or(u32::MAX));
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    #[default]
    Quiet,
    /// It announces itself, and wants every client's record.
    Registrar,
    /// It also wants every node to answer its announcements.
    Observer,
}
