//! An IP packet of either family, reduced to the fields on which forwarding depends.

use std::net::Ipv6Addr;

use baton_schema::{Family, FlowKey, Ip, protocol};

const DNS_PORT: u16 = 53;
const MULTICAST_DNS_PORT: u16 = 5353;
const MULTICAST_DNS: [Ip; 2] = [Ip::v4([224, 0, 0, 251]), Ip(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb).octets())];
/// The IPv6 extension header that a later fragment may name in place of its protocol.
const DESTINATION_OPTIONS: u8 = 60;
/// The time to live of the packets that a node makes.
const DEFAULT_TTL: u8 = 64;

/// TCP's flags.
pub mod tcp {
    pub use baton_schema::tcp_seen::{ACK, FIN, RST};

    pub const SYN: u8 = 0x02;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: Ip,
    pub destination: Ip,
    pub transport: Transport,
    pub fragment: Fragment,
    pub ttl: u8,
    /// The traffic class without its two ECN bits, unshifted.
    pub dscp: u8,
    /// In bytes, with the IP header.
    pub length: u32,
    /// For a GSO batch, the length of the longest packet that it will be cut into.
    pub segment_length: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp {
        source: u16,
        destination: u16,
        flags: u8,
        mss: Option<u16>,
    },
    Udp {
        source: u16,
        destination: u16,
    },
    EchoRequest {
        id: u16,
    },
    EchoReply {
        id: u16,
    },
    /// An ICMP error about a packet of a flow.
    Error(Quote),
    Discovery(Discovery),
    /// Anything else, and every later fragment, by its protocol number.
    Other(u8),
}

/// The packet inside an ICMP error. Its source is the error's destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quote {
    pub destination: Ip,
    pub transport: Quoted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoted {
    Tcp { source: u16, destination: u16 },
    Udp { source: u16, destination: u16 },
    EchoRequest { id: u16 },
    EchoReply { id: u16 },
}

/// IPv6 neighbour discovery (RFC 4861).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discovery {
    NeighbourSolicitation {
        target: Ip,
    },
    /// A router advertisement or a redirect.
    FromRouter,
    Other,
}

/// The fragments of one packet share an identification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fragment {
    Whole,
    First(u32),
    Later(u32),
}

/// One end of a flow. An echo's identifier counts as the port of the side that asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: Ip,
    pub port: u16,
}

impl Packet {
    pub fn new(source: Ip, destination: Ip, transport: Transport, length: u32) -> Self {
        let fragment = Fragment::Whole;
        Self { source, destination, transport, fragment, ttl: DEFAULT_TTL, dscp: 0, length, segment_length: None }
    }

    pub fn family(&self) -> Family {
        self.source.family()
    }

    /// 0 if it has none. An ICMP error has the ports of the answer to the packet that it quotes.
    pub fn source_port(&self) -> u16 {
        self.ports().0
    }

    /// As [`source_port`](Self::source_port).
    pub fn destination_port(&self) -> u16 {
        self.ports().1
    }

    /// The key of its flow in `FLOWS`, if it is on its way out.
    pub fn flow_key(&self, connectionless_ports: &[u16]) -> Option<FlowKey> {
        let (protocol, client, port) = (self.flow_protocol()?, self.flow_source(), self.destination_port());
        let (remote, remote_port) = match protocol {
            protocol::UDP if connectionless_ports.contains(&port) => (Ip::NONE, port),
            protocol::UDP => (Ip::NONE, 0),
            _ => (self.destination, port),
        };
        let (client, client_port) = (client.address, client.port);
        Some(FlowKey { client, client_port, remote, remote_port, protocol, ..FlowKey::default() })
    }

    fn ports(&self) -> (u16, u16) {
        match self.transport {
            Transport::Tcp { source, destination, .. } | Transport::Udp { source, destination } => {
                (source, destination)
            }
            Transport::EchoRequest { id } => (id, 0),
            Transport::EchoReply { id } => (0, id),
            Transport::Error(quote) => match quote.transport {
                Quoted::Tcp { source, destination } | Quoted::Udp { source, destination } => (destination, source),
                Quoted::EchoRequest { id } => (0, id),
                Quoted::EchoReply { id } => (id, 0),
            },
            Transport::Discovery(_) | Transport::Other(_) => (0, 0),
        }
    }

    /// The protocol in its IP header.
    pub fn protocol(&self) -> u8 {
        match self.transport {
            Transport::Tcp { .. } => protocol::TCP,
            Transport::Udp { .. } => protocol::UDP,
            Transport::Other(number) => number,
            _ => self.icmp_protocol(),
        }
    }

    fn icmp_protocol(&self) -> u8 {
        if self.family() == Family::V4 { protocol::ICMP } else { protocol::ICMPV6 }
    }

    /// The protocol of the flow that it names, if it names one.
    pub(crate) fn flow_protocol(&self) -> Option<u8> {
        match self.transport {
            Transport::Discovery(_) | Transport::Other(_) => None,
            Transport::Error(Quote { transport: Quoted::Tcp { .. }, .. }) => Some(protocol::TCP),
            Transport::Error(Quote { transport: Quoted::Udp { .. }, .. }) => Some(protocol::UDP),
            _ => Some(self.protocol()),
        }
    }

    /// Any router on the way may send an ICMP error, so the end of its flow is in the quote.
    pub(crate) fn flow_source(&self) -> Endpoint {
        let address = if let Transport::Error(quote) = self.transport { quote.destination } else { self.source };
        Endpoint { address, port: self.source_port() }
    }

    pub(crate) fn flow_destination(&self) -> Endpoint {
        Endpoint { address: self.destination, port: self.destination_port() }
    }

    /// 0 unless it is TCP.
    pub(crate) fn tcp_flags(&self) -> u8 {
        if let Transport::Tcp { flags, .. } = self.transport { flags } else { 0 }
    }

    pub(crate) fn opens_connection(&self) -> bool {
        self.tcp_flags() & (tcp::SYN | tcp::ACK) == tcp::SYN
    }

    pub(crate) fn is_error(&self) -> bool {
        matches!(self.transport, Transport::Error(_))
    }

    pub(crate) fn is_whole_ping(&self) -> bool {
        matches!(self.transport, Transport::EchoRequest { .. }) && self.fragment == Fragment::Whole
    }

    pub(crate) fn is_dns(&self) -> bool {
        matches!(
            self.transport,
            Transport::Tcp { destination: DNS_PORT, .. } | Transport::Udp { destination: DNS_PORT, .. }
        ) && self.fragment == Fragment::Whole
    }

    pub(crate) fn is_multicast_dns(&self) -> bool {
        matches!(self.transport, Transport::Udp { destination: MULTICAST_DNS_PORT, .. })
            && self.fragment == Fragment::Whole
            && MULTICAST_DNS.contains(&self.destination)
    }

    /// Whether it is a later fragment of a protocol that has flows.
    pub(crate) fn may_follow_flow(&self) -> bool {
        let number = self.protocol();
        matches!(self.fragment, Fragment::Later(_))
            && ([protocol::TCP, protocol::UDP, self.icmp_protocol()].contains(&number)
                || number == DESTINATION_OPTIONS && self.family() == Family::V6)
    }

    /// Translates the source, which in a quoted packet is the destination (RFC 5508).
    pub(crate) fn set_source(&mut self, new: Endpoint) {
        self.source = new.address;
        match &mut self.transport {
            Transport::Tcp { source: port, .. }
            | Transport::Udp { source: port, .. }
            | Transport::EchoRequest { id: port }
            | Transport::EchoReply { id: port } => *port = new.port,
            Transport::Error(quote) => {
                let (Quoted::Tcp { destination: port, .. }
                | Quoted::Udp { destination: port, .. }
                | Quoted::EchoRequest { id: port }
                | Quoted::EchoReply { id: port }) = &mut quote.transport;
                (quote.destination, *port) = (new.address, new.port);
            }
            Transport::Discovery(_) | Transport::Other(_) => {}
        }
    }

    /// Translates the destination, which in a quoted packet is the source.
    pub(crate) fn set_destination(&mut self, new: Endpoint) {
        self.destination = new.address;
        match &mut self.transport {
            Transport::Tcp { destination: port, .. }
            | Transport::Udp { destination: port, .. }
            | Transport::EchoRequest { id: port }
            | Transport::EchoReply { id: port }
            | Transport::Error(Quote {
                transport:
                    Quoted::Tcp { source: port, .. }
                    | Quoted::Udp { source: port, .. }
                    | Quoted::EchoRequest { id: port }
                    | Quoted::EchoReply { id: port },
                ..
            }) => *port = new.port,
            Transport::Discovery(_) | Transport::Other(_) => {}
        }
    }

    /// The reply to an echo request.
    pub(crate) fn echo_reply(&self) -> Self {
        let transport = Transport::EchoReply { id: self.source_port() };
        Self { source: self.destination, destination: self.source, transport, ttl: DEFAULT_TTL, ..*self }
    }
}
