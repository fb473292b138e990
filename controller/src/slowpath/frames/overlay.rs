//! Overlay packets, as the controller gets them from the programs and gives them back.

use baton_model::HeaderExt;
use baton_schema::{
    Family, Ip, Link, NodeId,
    overlay::{self, Header, kind},
    protocol,
};
use zerocopy::{FromBytes, IntoBytes};

use super::{Ethernet, ip};

/// An overlay header and what follows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OverlayPacket {
    pub header: Header,
    pub payload: Vec<u8>,
}

impl OverlayPacket {
    /// A packet for a client, wherever that is: the programs look it up.
    pub fn to_client(source: NodeId, payload: Vec<u8>) -> Self {
        Self { header: Header::to_client(source), payload }
    }

    pub fn to_node(kind: u8, source: NodeId, destination: NodeId, payload: Vec<u8>) -> Self {
        Self { header: Header::to_node(kind, source, destination), payload }
    }

    pub fn source(&self) -> NodeId {
        self.header.source()
    }

    /// The frame to write to the tap.
    pub fn for_injection(&self) -> Vec<u8> {
        let nobody = Ip::v4([0; 4]);
        self.over(&Link {
            source_ip: nobody,
            destination_ip: nobody,
            destination_port: overlay::UDP_PORT,
            ..Link::default()
        })
    }

    fn over(&self, link: &Link) -> Vec<u8> {
        let header = Header { secret: link.secret, ..self.header };
        let content = [header.as_bytes(), &self.payload].concat();
        let (outer, udp) =
            (link.destination_ip.family(), ip::datagram(overlay::UDP_PORT, link.destination_port, &content));
        let mut packet = ip::build(link.source_ip, link.destination_ip, protocol::UDP, &udp);
        // Like the programs' packets, it has no UDP checksum (RFC 6935), so an echo fails wherever they would.
        packet[outer.header_bytes()..].copy_from_slice(&udp);
        Ethernet {
            destination: link.destination_mac,
            source: link.source_mac,
            protocol: ip::ethertype(outer),
            payload: &packet,
        }
        .build()
    }
}

/// The header of an encapsulated frame, and what follows it.
pub fn unwrap(frame: &[u8]) -> Option<(Header, &[u8])> {
    Header::read_from_prefix(udp_payload(frame)?).ok()
}

/// It goes by no length in the outer headers: in a batch of segments, those mean nothing.
pub fn udp_payload(frame: &[u8]) -> Option<&[u8]> {
    let ethernet = Ethernet::parse(frame)?;
    let outer = Family::ALL.into_iter().find(|family| ip::ethertype(*family) == ethernet.protocol)?;
    ethernet.payload.get(outer.header_bytes() + ip::UDP_BYTES..)
}

/// An echo request, in an outer IP packet of at least `size` bytes.
pub fn echo(source: NodeId, link: &Link, token: u64, size: u16) -> Vec<u8> {
    let mut payload = token.to_be_bytes().to_vec();
    payload.resize(
        usize::from(size).saturating_sub(overlay::overhead(link.destination_ip.family())).max(payload.len()),
        0,
    );
    OverlayPacket::to_node(kind::ECHO_REQUEST, source, link.peer, payload).over(link)
}

/// The link secret and the token of an echo reply.
pub fn parse_echo(frame: &[u8]) -> Option<([u32; 2], u64)> {
    let (header, payload) = unwrap(frame)?;
    Some((header.secret, u64::from_be_bytes(*payload.first_chunk()?)))
}
