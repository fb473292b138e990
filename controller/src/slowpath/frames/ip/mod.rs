//! IP packets of either family, read even when cut short. What differs between the families ends in [`header`].

mod build;
mod checksum;
mod header;

use std::net::SocketAddr;

use baton_model::Transport;
use baton_schema::{Family, FlowKey, Ip, protocol};
use smoltcp::wire::{EthernetProtocol, TcpPacket, UdpPacket};

use self::header::Header;
pub use self::{
    build::{allow_fragments, build, build_udp, build_with_hops, datagram, fragment_own},
    header::Fragment,
};

pub const UDP_BYTES: usize = 8;
/// Every IPv6 link carries a packet of this size, and no sender can be told to go below it (RFC 8200, 5).
pub const IPV6_MIN_MTU: u16 = 1280;

pub const fn ethertype(family: Family) -> EthernetProtocol {
    match family {
        Family::V4 => EthernetProtocol::Ipv4,
        Family::V6 => EthernetProtocol::Ipv6,
    }
}

pub const fn icmp_protocol(family: Family) -> u8 {
    match family {
        Family::V4 => protocol::ICMP,
        Family::V6 => protocol::ICMPV6,
    }
}

pub fn endpoint(address: Ip, port: u16) -> SocketAddr {
    SocketAddr::new(address.into(), port)
}

/// A packet whose IP header is all there. The rest may not be.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    bytes: &'a [u8],
    header: Header,
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = Header::parse(bytes)?;
        Some(Self { bytes: &bytes[..bytes.len().min(header.packet_bytes)], header })
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    pub fn family(self) -> Family {
        self.source().family()
    }

    pub fn source(self) -> Ip {
        self.header.source
    }

    pub fn destination(self) -> Ip {
        self.header.destination
    }

    /// What follows the IP header and any extension headers.
    pub fn protocol(self) -> u8 {
        self.header.protocol
    }

    pub fn hop_limit(self) -> u8 {
        self.header.hop_limit
    }

    /// The length that the header states.
    pub fn length(self) -> usize {
        self.header.packet_bytes
    }

    pub fn is_whole(self) -> bool {
        self.bytes.len() == self.length()
    }

    pub fn fragment(self) -> Option<Fragment> {
        self.header.fragment
    }

    /// Whether it is a fragment other than the first.
    pub fn is_continuation(self) -> bool {
        self.fragment().is_some_and(|fragment| fragment.offset != 0)
    }

    /// Whether a router may fragment it, which in IPv6 none may.
    pub fn allows_fragments(self) -> bool {
        self.header.allows_fragments
    }

    pub fn payload(self) -> &'a [u8] {
        &self.bytes[self.header.bytes..]
    }

    /// The payload, if it starts with the header of this protocol.
    pub fn transport(self, protocol: u8) -> Option<&'a [u8]> {
        (self.protocol() == protocol && !self.is_continuation()).then(|| self.payload())
    }

    /// The message of its own family's ICMP.
    pub fn icmp(self) -> Option<&'a [u8]> {
        self.transport(icmp_protocol(self.family()))
    }

    pub fn tcp(self) -> Option<TcpPacket<&'a [u8]>> {
        TcpPacket::new_checked(self.transport(protocol::TCP)?).ok()
    }

    /// The source and destination of a TCP or UDP packet.
    pub fn endpoints(self) -> Option<(SocketAddr, SocketAddr)> {
        let [a, b, c, d] = *self.transport(protocol::TCP).or(self.transport(protocol::UDP))?.first_chunk()?;
        let at = |address, port| endpoint(address, u16::from_be_bytes(port));
        Some((at(self.source(), [a, b]), at(self.destination(), [c, d])))
    }

    /// What a whole UDP datagram carries.
    pub fn udp_payload(self) -> Option<&'a [u8]> {
        let datagram = self.transport(protocol::UDP).filter(|_| self.fragment().is_none())?;
        Some(UdpPacket::new_checked(datagram).ok()?.payload())
    }

    /// The flow of a client's packet that needs an owner.
    pub fn flow(self) -> Option<FlowKey> {
        self.summary().flow_key(&[])
    }

    /// What the hold queue goes by: the addresses, and the flow if the packet could open one.
    pub fn summary(self) -> baton_model::Packet {
        let transport = match (self.family(), self.icmp(), self.endpoints()) {
            (Family::V4, Some(&[8, _, _, _, high, low, ..]), _)
            | (Family::V6, Some(&[128, _, _, _, high, low, ..]), _) => {
                Transport::EchoRequest { id: u16::from_be_bytes([high, low]) }
            }
            (_, _, Some((from, to))) if self.protocol() == protocol::TCP => {
                Transport::Tcp { source: from.port(), destination: to.port(), flags: 0, mss: None }
            }
            (_, _, Some((from, to))) => Transport::Udp { source: from.port(), destination: to.port() },
            _ => Transport::Other(self.protocol()),
        };
        baton_model::Packet::new(self.source(), self.destination(), transport, self.length() as u32)
    }

    /// Whether the checksum of a whole TCP, UDP or ICMPv6 packet is right.
    pub fn has_valid_checksum(self) -> bool {
        checksum::is_valid(self.source(), self.destination(), self.protocol(), self.payload())
    }

    /// A copy that is fit to send. A sender on veth or virtio leaves its checksum to a network card that the packet
    /// never met.
    pub fn with_checksum(self) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        if self.is_whole() && self.fragment().is_none() {
            checksum::finish(self.source(), self.destination(), self.protocol(), &mut bytes[self.header.bytes..]);
        }
        bytes
    }
}
