//! The cached lookups: for each, the key that is all of its input, and the value that it gives.

use baton_schema::{Family, Ip, Mac, NodeId, limits};
use zerocopy::{Immutable, IntoBytes};

use super::{
    cache::{Cache, Key},
    datagram::{Datagram, Endpoint, Payload},
    ingress::{Sender, Trust},
    plan::Egress,
};
use crate::{headers::transport::Tcp, packet::Hop};

pub struct Caches {
    pub senders: Cache<SenderLookup, Sender>,
    pub links: Cache<LinkLookup, ()>,
    pub recipients: Cache<RecipientLookup, Recipient>,
    pub routes: Cache<RouteLookup, Egress>,
    pub flows: Cache<FlowLookup, Binding>,
    pub returns: Cache<ReturnLookup, Endpoint>,
}

/// Who has sent a frame on an access interface?
#[repr(C, align(8))]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct SenderLookup {
    pub address: Ip,
    pub ifindex: u32,
    pub source: Mac,
    pub destination: Mac,
}

impl Key for SenderLookup {}

/// Did an overlay packet come over a link?
#[repr(C, align(8))]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct LinkLookup {
    /// As a whole word. A [`LinkKey`](baton_schema::LinkKey) would be put together on the stack in halves, and the
    /// processor stalls when it reads those back as one.
    pub secret: u64,
    pub ifindex: u32,
    pub padding: [u8; 6],
    /// The frame's destination under XDP, which cannot ask the kernel whether it is the interface's. Otherwise zero.
    pub destination: Mac,
}

impl Key for LinkLookup {}

/// Where is the client that has an address, and may this sender reach it?
#[repr(C, align(8))]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct RecipientLookup {
    pub address: Ip,
    /// The node that encapsulates the packet.
    pub source: NodeId,
    /// The sender's.
    pub community: u32,
    pub trust: Trust,
    /// The packet's header already names this node.
    pub is_addressed: bool,
    pub padding: [u8; 6],
}

impl Key for RecipientLookup {}

pub struct Recipient {
    pub servers: [NodeId; limits::SERVING_SET],
    /// Its interface is 0 unless this node can deliver.
    pub hop: Hop,
    pub buffers: bool,
}

/// Which link leads to a node?
#[repr(C, align(8))]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct RouteLookup {
    pub destination: NodeId,
    pub padding: u32,
}

impl Key for RouteLookup {}

/// Who owns the flow of a packet for the outside, and which public port does it have?
#[repr(C, align(8))]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct FlowLookup {
    pub client: Ip,
    pub remote: Ip,
    pub client_port: u16,
    pub remote_port: u16,
    pub protocol: u8,
    /// A [`Family`].
    pub family: u8,
    pub activity: Activity,
}

impl FlowLookup {
    #[inline(always)]
    pub fn of(datagram: &Datagram) -> Self {
        Self {
            client: datagram.flow_source.address,
            remote: datagram.ip.destination,
            client_port: datagram.flow_source.port,
            remote_port: datagram.destination_port,
            protocol: datagram.flow_protocol,
            family: datagram.family as u8,
            activity: Activity::of(datagram),
        }
    }

    #[inline(always)]
    pub fn family(&self) -> Family {
        if self.family == Family::V4 as u8 { Family::V4 } else { Family::V6 }
    }
}

impl Key for FlowLookup {
    #[inline(always)]
    fn slot_key(self) -> Self {
        Self { activity: Activity::default(), ..self }
    }
}

/// What a flow's packets need of its entry.
#[derive(Clone, Copy, Default)]
pub struct Binding {
    /// [`NodeId::NONE`] for this node.
    pub owner: NodeId,
    pub public_port: u16,
}

/// Which client is a packet for a public port translated back to?
#[repr(C, align(8))]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct ReturnLookup {
    pub remote: Ip,
    pub remote_port: u16,
    pub public_port: u16,
    pub protocol: u8,
    /// A [`Family`].
    pub family: u8,
    pub activity: Activity,
}

impl Key for ReturnLookup {
    #[inline(always)]
    fn slot_key(self) -> Self {
        Self { activity: Activity::default(), ..self }
    }
}

/// What a lookup records of a packet in its flow's entry.
///
/// All packets of a flow share one slot. So a SYN, which clears the recorded flags, evicts the entry of the ACKs, and
/// the next of those is recorded again.
#[repr(C)]
#[derive(Clone, Copy, Default, IntoBytes, Immutable)]
pub struct Activity {
    /// Only those that open, confirm or end a connection.
    pub tcp_flags: u8,
    pub is_icmp_error: bool,
}

impl Activity {
    #[inline(always)]
    pub fn of(datagram: &Datagram) -> Self {
        Self {
            tcp_flags: datagram.tcp_flags & (Tcp::SYN | Tcp::ACK | Tcp::FIN | Tcp::RST),
            is_icmp_error: datagram.payload == Payload::IcmpError,
        }
    }
}
