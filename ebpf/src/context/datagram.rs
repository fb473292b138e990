//! A client's IP packet of either family, as the parser has read it. IPv4 addresses are in their mapped form,
//! so the stages that decide are the same for both families.

use core::net::Ipv6Addr;

use baton_schema::{Family, Ip, protocol};

use crate::{
    address::IpWords,
    headers::{icmp, ipv6, transport::Tcp},
    packet::Offset,
};

const DNS_PORT: u16 = 53;
const MULTICAST_DNS_PORT: u16 = 5353;
const MULTICAST_DNS: [Ip; 2] = [Ip::v4([224, 0, 0, 251]), Ip(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb).octets())];
const DHCP_SERVER_PORT: u16 = 67;
const DHCP_CLIENT_PORT: u16 = 68;

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: Ip,
    /// In host byte order. An echo's identifier counts as the port of the side that asks.
    pub port: u16,
}

/// What follows the IP headers.
#[derive(Clone, Copy, PartialEq)]
pub enum Payload {
    /// Nothing in it names a flow: a later fragment, or another protocol.
    Opaque,
    /// Neighbour discovery, which never leaves its link.
    Discovery,
    /// TCP or UDP.
    Ports,
    EchoRequest,
    EchoReply,
    /// An ICMP error about a packet of a flow.
    IcmpError,
}

impl Payload {
    #[inline(always)]
    pub fn names_flow(self) -> bool {
        !matches!(self, Self::Opaque | Self::Discovery)
    }
}

/// Which fragment of a packet it is.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Whole,
    First,
    Later,
}

impl Part {
    #[inline(always)]
    pub fn of(offset: u16, more_fragments: u16) -> Self {
        match (offset, more_fragments) {
            (0, 0) => Self::Whole,
            (0, _) => Self::First,
            _ => Self::Later,
        }
    }
}

/// What an IP header says, with its options or extensions.
pub struct IpHeader {
    pub source: Ip,
    pub destination: Ip,
    /// Of the whole packet.
    pub length: u32,
    /// What fragments of one packet have in common, besides their addresses.
    pub id: u32,
    /// In the frame as it came.
    pub transport: Offset,
    pub protocol: u8,
    pub part: Part,
    pub ttl: u8,
    pub class: u8,
    /// A running count, while IPv6's extension headers are read.
    pub extension_bytes: u8,
}

impl IpHeader {
    #[inline(always)]
    pub fn empty() -> Self {
        Self {
            source: Ip::NONE,
            destination: Ip::NONE,
            length: 0,
            id: 0,
            transport: 0.into(),
            protocol: 0,
            part: Part::Whole,
            ttl: 0,
            class: 0,
            extension_bytes: 0,
        }
    }
}

pub struct Datagram {
    pub ip: IpHeader,
    /// The flow that it belongs to leads from here to `ip.destination`. An ICMP error has the ends of the quoted
    /// packet's answer, so it needs no lookups of its own.
    pub flow_source: Endpoint,
    pub destination_port: u16,
    pub flow_protocol: u8,
    pub family: Family,
    pub payload: Payload,
    /// 0 unless it is TCP.
    pub tcp_flags: u8,
    /// The packet inside an ICMP error.
    pub quote: Option<IpHeader>,
}

impl Datagram {
    #[inline(always)]
    pub(super) fn empty(family: Family) -> Self {
        Self {
            ip: IpHeader::empty(),
            flow_source: Endpoint { address: Ip::NONE, port: 0 },
            destination_port: 0,
            flow_protocol: 0,
            family,
            payload: Payload::Opaque,
            tcp_flags: 0,
            quote: None,
        }
    }

    #[inline(always)]
    pub fn flow_destination(&self) -> Endpoint {
        Endpoint { address: self.ip.destination, port: self.destination_port }
    }

    /// Whether it is DHCP or neighbour discovery.
    #[inline(always)]
    pub fn is_link_control(&self) -> bool {
        let has_dhcp_port = matches!(self.destination_port, DHCP_SERVER_PORT | DHCP_CLIENT_PORT);
        self.payload == Payload::Discovery
            || has_dhcp_port && self.ip.protocol == protocol::UDP && self.family == Family::V4
    }

    /// Given that it is DHCP.
    #[inline(always)]
    pub fn is_dhcp_request(&self) -> bool {
        self.destination_port == DHCP_SERVER_PORT
    }

    #[inline(always)]
    pub fn is_dns(&self) -> bool {
        self.destination_port == DNS_PORT && self.payload == Payload::Ports && self.ip.part == Part::Whole
    }

    #[inline(always)]
    pub fn is_multicast_dns(&self) -> bool {
        let IpHeader { destination, protocol, part, .. } = self.ip;
        (protocol, part, self.destination_port) == (protocol::UDP, Part::Whole, MULTICAST_DNS_PORT)
            && (destination.is(MULTICAST_DNS[0]) || destination.is(MULTICAST_DNS[1]))
    }

    #[inline(always)]
    pub fn is_whole_ping(&self) -> bool {
        self.payload == Payload::EchoRequest && self.ip.part == Part::Whole
    }

    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.tcp_flags & Tcp::SYN != 0
    }

    /// Whether it is the SYN that opens a connection, and not the one that answers.
    #[inline(always)]
    pub fn opens_connection(&self) -> bool {
        self.tcp_flags & (Tcp::SYN | Tcp::ACK) == Tcp::SYN
    }

    /// Whether it is a later fragment of a protocol that has flows. In IPv6 it may name only the options before that.
    #[inline(always)]
    pub fn may_follow_flow(&self) -> bool {
        let number = self.ip.protocol;
        self.ip.part == Part::Later
            && (matches!(number, protocol::TCP | protocol::UDP)
                || number == icmp::protocol(self.family)
                || number == ipv6::DESTINATION_OPTIONS && self.family == Family::V6)
    }
}
