//! Packets and frames as values: only the fields on which some decision depends.

use std::net::SocketAddr;

use baton_proto::{ClientReply, DhcpRequest};
use baton_schema::{
    Family, FlowKey, Ip, NodeId,
    limits::{HOP_LIMIT, SERVING_SET},
    protocol,
};

use crate::CallRef;

/// Bytes of a call's IP packet: 160 of speech, and the UDP and IPv4 headers.
pub(crate) const PACKET_BYTES: usize = 188;

/// DNS and NTP, which every gateway translates for itself.
const CONNECTIONLESS_PORTS: [u16; 2] = [53, 123];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub segment: Segment,
    pub call: CallRef,
    /// Its place among the packets of its direction, if it has data.
    pub number: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    Udp,
    Syn,
    SynAck,
    Ack,
    Reset,
}

impl Packet {
    pub fn source_ip(&self) -> Ip {
        self.source.ip().into()
    }

    pub fn destination_ip(&self) -> Ip {
        self.destination.ip().into()
    }

    pub fn family(&self) -> Family {
        self.source_ip().family()
    }

    /// The flow of a packet from a client.
    pub fn flow(&self) -> FlowKey {
        let port = self.destination.port();
        let (protocol, remote, remote_port) = match self.segment {
            Segment::Udp if CONNECTIONLESS_PORTS.contains(&port) => (protocol::UDP, Ip::NONE, port),
            Segment::Udp => (protocol::UDP, Ip::NONE, 0),
            _ => (protocol::TCP, self.destination_ip(), port),
        };
        let (client, client_port) = (self.source_ip(), self.source.port());
        FlowKey { client, remote, client_port, remote_port, protocol, padding: [0; 3] }
    }

    pub fn answer(&self, segment: Segment) -> Self {
        Self { source: self.destination, destination: self.source, segment, number: None, ..*self }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Overlay {
    pub secret: [u32; 2],
    pub cargo: Cargo,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Cargo {
    EchoRequest { token: u64, size: u16 },
    EchoReply { token: u64, size: u16 },
    Wrapped(Wrapped),
}

/// A client's packet under an overlay header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wrapped {
    pub kind: Kind,
    pub hop_limit: u8,
    pub destinations: [NodeId; SERVING_SET],
    /// Which of the destinations this copy is still to reach.
    pub pending: [bool; SERVING_SET],
    pub packet: Packet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Client,
    Gateway,
    Owner,
}

impl Wrapped {
    pub fn new(kind: Kind, destinations: [NodeId; SERVING_SET], packet: Packet) -> Self {
        Self { kind, hop_limit: HOP_LIMIT, destinations, pending: destinations.map(|node| !node.is_none()), packet }
    }

    pub fn for_one(kind: Kind, destination: NodeId, packet: Packet) -> Self {
        Self::new(kind, [destination, NodeId::NONE, NodeId::NONE], packet)
    }

    pub fn pending_nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        self.destinations.into_iter().zip(self.pending).filter_map(|(node, pending)| pending.then_some(node))
    }

    /// Whether it is for a client, and still at the node that addressed it.
    pub fn is_fresh_for_client(&self) -> bool {
        self.kind == Kind::Client && self.hop_limit == HOP_LIMIT
    }
}

#[derive(Clone, Debug)]
pub(crate) enum FromClient {
    Neighbour { request: bool, sender: Ip, target: Ip },
    Solicit { source: Ip },
    Dhcp(Box<DhcpRequest>),
    Ip(Packet),
}

#[derive(Clone, Debug)]
pub(crate) enum ToClient {
    ClientReply(Box<ClientReply>),
    Ip(Packet),
}
