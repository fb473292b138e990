//! The maps as the programs use them: what they read, as a trait, and what they write, as values.

mod memory;
mod replay_buffer;

use baton_schema::{
    Client, Family, Flow, FlowKey, Ip, Link, LinkKey, Mac, NodeId, Port, Return, ReturnKey, Route, Settings, Stamp,
    Uplink,
};

pub use self::{
    memory::{Capacity, Full, Maps},
    replay_buffer::{Buffered, ReplayBuffer},
};
use crate::packet::Endpoint;

/// Every lookup that the programs make. The methods that have a default are about a gateway's state, and find nothing.
pub trait MapView {
    fn settings(&self) -> &Settings;
    fn port(&self, ifindex: u32) -> Option<Port>;
    fn link(&self, key: LinkKey) -> Option<Link>;
    fn route(&self, node: NodeId) -> Option<Route>;
    /// The MAC of the client that has an address.
    fn holder(&self, address: Ip) -> Option<Mac>;
    fn client(&self, mac: Mac) -> Option<Client>;

    fn uplink(&self, _: Family) -> Uplink {
        Uplink::default()
    }

    /// The MAC of an address on the uplink's own network.
    fn neighbour(&self, _address: Ip) -> Option<Mac> {
        None
    }

    fn flow(&self, _: &FlowKey) -> Option<Flow> {
        None
    }

    fn return_entry(&self, _: &ReturnKey) -> Option<Return> {
        None
    }

    /// Whether this gateway knows all of a client's flows, wherever they are.
    fn is_home(&self, _client: Ip) -> bool {
        false
    }

    fn flow_count(&self, _client: Ip) -> Option<u32> {
        None
    }

    fn fragment(&self, _: &FragmentKey) -> Option<FragmentVerdict> {
        None
    }

    fn is_full(&self, _: FlowTable) -> bool {
        false
    }

    /// Whether one of the host's own sockets would take a TCP or UDP packet for `local`.
    fn has_socket(&self, _protocol: u8, _local: Endpoint) -> bool {
        false
    }
}

/// The tables to which a claim adds entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowTable {
    Flows,
    Returns,
    FlowCounts,
}

/// What the fragments of one packet have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FragmentKey {
    pub source: Ip,
    pub destination: Ip,
    pub id: u32,
    /// 0 in IPv6, where fragments need not agree on it.
    pub protocol: u8,
    /// A hairpinned packet has a verdict each way.
    pub direction: Direction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Out,
    In,
}

/// What became of a first fragment at a gateway. The later ones have no ports, and follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentVerdict {
    /// Coming in: the client that it was for, or [`Ip::NONE`] if it was the host's.
    pub client: Ip,
    /// Going out: the gateway that it was redirected to, or [`NodeId::NONE`] if it was translated here.
    pub owner: NodeId,
    pub at: Stamp,
}

impl FragmentVerdict {
    /// In nanoseconds: enough for a packet's fragments to arrive, and too short for its identification to come again.
    const LIFETIME: u64 = 2_000_000_000;

    pub(crate) fn is_fresh(&self, now: Stamp) -> bool {
        now < self.at + Self::LIFETIME
    }
}

/// A write to the maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    LinkHeard(LinkKey),
    LinkSent(LinkKey),
    RouteUsed(NodeId),
    ClientHeard(Mac),
    /// A packet that `source` has encapsulated ends here. The client's entry notes both the time and that node.
    ClientDelivered {
        client: Mac,
        source: NodeId,
    },
    /// The client gets an entry of 0 in `FLOW_COUNTS`, even if its claim then fails.
    StartCount(Ip),
    /// This gateway owns the flow: it is added to `FLOWS`, `RETURNS`, its client's count and the journal.
    Claim {
        key: FlowKey,
        remote: Endpoint,
        public_port: u16,
    },
    FlowUsed {
        key: FlowKey,
        tcp_seen: u8,
    },
    ReturnUsed {
        key: ReturnKey,
        tcp_seen: u8,
    },
    FirstFragment(FragmentKey, FragmentVerdict),
    /// A copy goes to the [`ReplayBuffer`]. It is not delivered if this node only stands by.
    Buffer {
        client: Mac,
        is_delivered: bool,
    },
}
