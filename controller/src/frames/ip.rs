//! IPv4 packets: reading them, even when cut short, building them, and fragmenting them.

use std::net::{Ipv4Addr, SocketAddrV4};

use baton_schema::{FlowKey, Ip, protocol};
use smoltcp::{
    phy::ChecksumCapabilities,
    wire::{Ipv4Packet, Ipv4Repr, TcpPacket, UdpPacket},
};

pub const HEADER_BYTES: usize = 20;
pub const UDP_BYTES: usize = 8;
const TIME_TO_LIVE: u8 = 64;
const ICMP_ECHO_REQUEST: u8 = 8;

/// A packet whose IP header is all there. The rest may not be.
#[derive(Clone, Copy)]
pub struct Packet<'a>(&'a [u8]);

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = Ipv4Packet::new_unchecked(bytes.get(..HEADER_BYTES)?);
        let bytes = &bytes[..bytes.len().min(header.total_len().into())];
        let is_sound =
            header.version() == 4 && (HEADER_BYTES..=bytes.len()).contains(&usize::from(header.header_len()));
        is_sound.then_some(Self(bytes))
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn header(self) -> Ipv4Packet<&'a [u8]> {
        Ipv4Packet::new_unchecked(self.0)
    }

    pub fn source(self) -> Ip {
        self.header().src_addr().into()
    }

    pub fn destination(self) -> Ip {
        self.header().dst_addr().into()
    }

    pub fn protocol(self) -> u8 {
        self.header().next_header().into()
    }

    pub fn is_whole(self) -> bool {
        self.0.len() == usize::from(self.header().total_len())
    }

    pub fn is_fragment(self) -> bool {
        self.header().more_frags() || self.header().frag_offset() != 0
    }

    pub fn payload(self) -> &'a [u8] {
        &self.0[self.header().header_len().into()..]
    }

    /// The payload, if it starts with the header of this protocol.
    pub fn transport(self, protocol: u8) -> Option<&'a [u8]> {
        (self.protocol() == protocol && self.header().frag_offset() == 0).then(|| self.payload())
    }

    pub fn tcp(self) -> Option<TcpPacket<&'a [u8]>> {
        TcpPacket::new_checked(self.transport(protocol::TCP)?).ok()
    }

    /// The source and destination of a TCP or UDP packet.
    pub fn endpoints(self) -> Option<(SocketAddrV4, SocketAddrV4)> {
        let [a, b, c, d] = *self.transport(protocol::TCP).or(self.transport(protocol::UDP))?.first_chunk()?;
        let at = |address: Ip, port| SocketAddrV4::new(address.into(), u16::from_be_bytes(port));
        Some((at(self.source(), [a, b]), at(self.destination(), [c, d])))
    }

    /// What a whole UDP datagram carries.
    pub fn udp_payload(self) -> Option<&'a [u8]> {
        let datagram = self.transport(protocol::UDP).filter(|_| !self.is_fragment())?;
        Some(UdpPacket::new_checked(datagram).ok()?.payload())
    }

    /// The flow of a client's packet that needs an owner.
    pub fn flow(self) -> Option<FlowKey> {
        let key = FlowKey { client: self.source(), protocol: self.protocol(), ..FlowKey::default() };
        if let Some(&[ICMP_ECHO_REQUEST, _, _, _, high, low, ..]) = self.transport(protocol::ICMP) {
            return Some(FlowKey { remote: self.destination(), client_port: u16::from_be_bytes([high, low]), ..key });
        }
        let (client, remote) = self.endpoints()?;
        let key = FlowKey { client_port: client.port(), ..key };
        Some(match key.protocol {
            protocol::TCP => FlowKey { remote: self.destination(), remote_port: remote.port(), ..key },
            _ => key,
        })
    }

    /// A copy that is fit to send. A sender on veth or virtio leaves its checksum to a network card that the packet
    /// never met, and has put only the sum of the pseudo-header there.
    pub fn with_checksum(self) -> Vec<u8> {
        let mut bytes = self.0.to_vec();
        if !self.is_whole() || self.is_fragment() {
            return bytes;
        }
        let (source, destination) = (self.header().src_addr().into(), self.header().dst_addr().into());
        let transport = &mut bytes[self.header().header_len().into()..];
        let unfinished = self.pseudo_header_sum();
        if self.protocol() == protocol::TCP
            && let Ok(mut tcp) = TcpPacket::new_checked(&mut *transport)
            && tcp.checksum() == unfinished
        {
            tcp.fill_checksum(&source, &destination);
        } else if self.protocol() == protocol::UDP
            && let Ok(mut udp) = UdpPacket::new_checked(transport)
            && udp.checksum() == unfinished
        {
            udp.fill_checksum(&source, &destination);
        }
        bytes
    }

    pub(super) fn pseudo_header_sum(self) -> u16 {
        let addresses = self.0[12..HEADER_BYTES].as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
        addresses.chain([self.protocol().into(), self.payload().len() as u16]).fold(0, |sum: u16, word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        })
    }

    /// Fragments of at most `mtu` bytes (RFC 791). Options stay with the first.
    pub fn fragments(self, mtu: usize) -> Vec<Vec<u8>> {
        let original = self.header();
        let head = usize::from(original.header_len());
        let step = (mtu.saturating_sub(head) & !7).max(8);
        let fragment = |(index, data): (usize, &[u8])| {
            let head = if index == 0 { head } else { HEADER_BYTES };
            let mut packet = Ipv4Packet::new_unchecked([&self.0[..head], data].concat());
            packet.set_header_len(head as u8);
            packet.set_total_len((head + data.len()) as u16);
            packet.set_frag_offset(original.frag_offset().checked_add((index * step) as u16)?);
            packet.set_more_frags(original.more_frags() || (index + 1) * step < self.payload().len());
            packet.fill_checksum();
            Some(packet.into_inner())
        };
        self.payload().chunks(step).enumerate().map_while(fragment).collect()
    }
}

/// A packet that may not be fragmented.
pub fn build(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let header = Ipv4Repr {
        src_addr: source,
        dst_addr: destination,
        next_header: protocol.into(),
        payload_len: payload.len(),
        hop_limit: TIME_TO_LIVE,
    };
    let mut packet = Ipv4Packet::new_unchecked([&[0; HEADER_BYTES], payload].concat());
    header.emit(&mut packet, &ChecksumCapabilities::default());
    packet.into_inner()
}

/// A UDP header without a checksum, and the payload.
pub fn datagram(source: u16, destination: u16, payload: &[u8]) -> UdpPacket<Vec<u8>> {
    let mut udp = UdpPacket::new_unchecked([&[0; UDP_BYTES], payload].concat());
    udp.set_src_port(source);
    udp.set_dst_port(destination);
    udp.set_len((UDP_BYTES + payload.len()) as u16);
    udp
}

pub fn build_udp(source: SocketAddrV4, destination: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
    let mut udp = datagram(source.port(), destination.port(), payload);
    udp.fill_checksum(&(*source.ip()).into(), &(*destination.ip()).into());
    build(*source.ip(), *destination.ip(), protocol::UDP, &udp.into_inner())
}

/// Lets a packet from [`build`] be fragmented, under this identification.
pub fn allow_fragments(packet: &mut [u8], id: u16) {
    let mut packet = Ipv4Packet::new_unchecked(packet);
    packet.set_dont_frag(false);
    packet.set_ident(id);
    packet.fill_checksum();
}
