//! Packets and frames as values, and how the model of forwarding sees each of them.

use std::net::SocketAddr;

use baton_model::{Content, Discovery, Frame, Inner, Transport, hold, tcp};
use baton_proto::{ClientMessage, ClientReply, DhcpRequest};
use baton_schema::{Family, FlowKey, Ip, Link, Mac, overlay::Header};

use crate::CallRef;

/// Bytes of a call's IP packet: 160 of speech, and the UDP and IPv4 headers.
const PACKET_BYTES: u32 = 188;
/// Bytes of a neighbour solicitation that has the sender's MAC, which the programs answer in place.
const DISCOVERY_BYTES: u32 = 72;
const DHCP_BYTES: u32 = 328;

/// DNS and NTP, which every gateway translates for itself.
pub(crate) const CONNECTIONLESS_PORTS: [u16; 2] = [53, 123];

/// A packet of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Packet {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub segment: Segment,
    pub call: CallRef,
    /// Its place among the packets of its direction, if it has data.
    pub number: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
        self.header().flow_key(&CONNECTIONLESS_PORTS).expect("TCP and UDP have flows")
    }

    pub fn answer(&self, segment: Segment) -> Self {
        Self { source: self.destination, destination: self.source, segment, number: None, ..*self }
    }

    /// Its IP and transport headers.
    pub fn header(&self) -> baton_model::Packet {
        let (source, destination) = (self.source.port(), self.destination.port());
        let tcp = |flags| Transport::Tcp { source, destination, flags, mss: None };
        let transport = match self.segment {
            Segment::Udp => Transport::Udp { source, destination },
            Segment::Syn => tcp(tcp::SYN),
            Segment::SynAck => tcp(tcp::SYN | tcp::ACK),
            Segment::Ack => tcp(tcp::ACK),
            Segment::Reset => tcp(tcp::RST),
        };
        baton_model::Packet::new(self.source_ip(), self.destination_ip(), transport, PACKET_BYTES)
    }

    /// The packet after translation.
    pub fn with_endpoints_of(self, header: &baton_model::Packet) -> Self {
        Self {
            source: SocketAddr::new(header.source.into(), header.source_port()),
            destination: SocketAddr::new(header.destination.into(), header.destination_port()),
            ..self
        }
    }
}

impl hold::Payload for Packet {
    fn inner(&self) -> Inner {
        Inner::Ip(self.header())
    }

    fn length(&self) -> usize {
        PACKET_BYTES as usize
    }

    fn reset(&self) -> Option<Self> {
        (!matches!(self.segment, Segment::Udp | Segment::Reset)).then(|| self.answer(Segment::Reset))
    }
}

/// A packet between two nodes' dataplanes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Overlay {
    /// The source and the destination of its outer IP header.
    pub outer: [Ip; 2],
    pub header: Header,
    pub payload: Payload,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Payload {
    Ip(Packet),
    /// A link echo or its reply, padded to `length` bytes.
    Echo {
        token: u64,
        length: u32,
    },
}

impl Overlay {
    /// Only XDP looks at an overlay frame's MACs, so they are left out.
    pub fn frame(&self) -> Frame {
        let [source_ip, destination_ip] = self.outer;
        Frame::over(&Link { source_ip, destination_ip, ..Link::default() }, self.header, self.payload.inner())
    }
}

impl Payload {
    pub fn inner(&self) -> Inner {
        match self {
            Self::Ip(packet) => Inner::Ip(packet.header()),
            Self::Echo { length, .. } => Inner::Opaque(*length),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum FromClient {
    /// ARP, or a neighbour solicitation or advertisement.
    Neighbour {
        request: bool,
        sender: Ip,
        target: Ip,
    },
    /// A router solicitation.
    Solicit {
        source: Ip,
    },
    Dhcp(Box<DhcpRequest>),
    Ip(Packet),
    /// The 802.2 frame that Linux makes up in the name of a station that it has just authorised.
    Layer2Update,
}

impl FromClient {
    /// What the programs see of it.
    pub fn content(&self) -> Content {
        let discovery = |source, destination, message| {
            let packet = baton_model::Packet::new(source, destination, Transport::Discovery(message), DISCOVERY_BYTES);
            Content::Ip(baton_model::Packet { ttl: u8::MAX, ..packet })
        };
        match *self {
            Self::Neighbour { request, sender, target } if target.family() == Family::V4 => {
                Content::Arp { is_request: request, sender, target }
            }
            Self::Neighbour { request: true, sender, target } => {
                discovery(sender, target, Discovery::NeighbourSolicitation { target })
            }
            Self::Neighbour { sender, target, .. } => discovery(sender, target, Discovery::Other),
            Self::Solicit { source } => discovery(source, Ip::ROUTER, Discovery::Other),
            Self::Dhcp(ref request) => {
                let (source, everyone) = (request.current.unwrap_or(Ip::v4([0; 4])), Ip::v4([255; 4]));
                let udp = Transport::Udp { source: 68, destination: 67 };
                Content::Ip(baton_model::Packet::new(source, everyone, udp, DHCP_BYTES))
            }
            Self::Ip(packet) => Content::Ip(packet.header()),
            // In place of an EtherType it has its length.
            Self::Layer2Update => Content::Other(6),
        }
    }

    /// What the controller reads in it, if it went to the MAC `to`.
    pub fn message(&self, to: Mac) -> ClientMessage {
        match *self {
            Self::Neighbour { request, sender, target } => {
                ClientMessage::Neighbour { request, broadcast: to.is_group(), sender, target }
            }
            Self::Solicit { source } => ClientMessage::Solicit { source },
            Self::Dhcp(ref request) => ClientMessage::Dhcp(DhcpRequest::clone(request)),
            Self::Ip(packet) => ClientMessage::Other { source: Some(packet.source_ip()) },
            Self::Layer2Update => ClientMessage::Other { source: None },
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum ToClient {
    Reply(Box<ClientReply>),
    Ip(Packet),
}
