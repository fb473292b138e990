//! Builds IP packets of either family, and fragments them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use baton_schema::{Family, Ip, protocol};
use smoltcp::{
    phy::ChecksumCapabilities,
    wire::{IpRepr, Ipv4Packet, Ipv6Packet},
};

use super::{
    IPV6_MIN_MTU, Packet, UDP_BYTES, checksum,
    header::{FRAGMENT, FRAGMENT_HEADER_BYTES},
};

const HOP_LIMIT: u8 = 64;

/// A packet that may not be fragmented, with the checksum of its payload filled in.
pub fn build(source: Ip, destination: Ip, protocol: u8, payload: &[u8]) -> Vec<u8> {
    build_with_hops(source, destination, protocol, HOP_LIMIT, payload)
}

pub fn build_with_hops(source: Ip, destination: Ip, protocol: u8, hop_limit: u8, payload: &[u8]) -> Vec<u8> {
    let (from, to) = match (source.into(), destination.into()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (from.into(), to.into()),
        _ => (Ipv6Addr::from(source.0).into(), Ipv6Addr::from(destination.0).into()),
    };
    let header = IpRepr::new(from, to, protocol.into(), payload.len(), hop_limit);
    let mut packet = [&vec![0; header.header_len()], payload].concat();
    header.emit(&mut packet, &ChecksumCapabilities::default());
    checksum::fill(source, destination, protocol, &mut packet[header.header_len()..]);
    packet
}

/// A UDP header without a checksum, and the payload.
pub fn datagram(source: u16, destination: u16, payload: &[u8]) -> Vec<u8> {
    let header = [source, destination, (UDP_BYTES + payload.len()) as u16, 0].map(u16::to_be_bytes);
    [header.as_flattened(), payload].concat()
}

pub fn build_udp(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let datagram = datagram(source.port(), destination.port(), payload);
    build(source.ip().into(), destination.ip().into(), protocol::UDP, &datagram)
}

/// Lets an IPv4 packet from [`build`] be fragmented, under this identification.
pub fn allow_fragments(packet: &mut [u8], id: u16) {
    let mut packet = Ipv4Packet::new_unchecked(packet);
    packet.set_dont_frag(false);
    packet.set_ident(id);
    packet.fill_checksum();
}

/// Fragments a packet from [`build`] as its sender may, in either family.
pub fn fragment_own(mut packet: Vec<u8>, id: u32, mtu: u16) -> Vec<Vec<u8>> {
    if packet.first().is_some_and(|first| first >> 4 == 4) {
        allow_fragments(&mut packet, id as u16);
        return Packet::parse(&packet).map(|packet| packet.fragments(mtu.into())).unwrap_or_default();
    }
    // Some receivers refuse smaller fragments.
    let mtu = usize::from(mtu.max(IPV6_MIN_MTU));
    let Some(whole) = Packet::parse(&packet).filter(|whole| whole.length() > mtu) else { return vec![packet] };
    let (head, data) = (Family::V6.header_bytes(), whole.payload());
    let step = (mtu - head - FRAGMENT_HEADER_BYTES) & !7;
    let fragment = |(index, part): (usize, &[u8])| {
        let place = (index * step) as u16 | u16::from((index + 1) * step < data.len());
        let bytes = [&packet[..head], &[whole.protocol(), 0], &place.to_be_bytes(), &id.to_be_bytes(), part].concat();
        let mut fragment = Ipv6Packet::new_unchecked(bytes);
        fragment.set_next_header(FRAGMENT.into());
        fragment.set_payload_len((FRAGMENT_HEADER_BYTES + part.len()) as u16);
        fragment.into_inner()
    };
    data.chunks(step).enumerate().map(fragment).collect()
}

impl Packet<'_> {
    /// Fragments of at most `mtu` bytes, as a router makes them (RFC 791); none if it may not.
    /// Options stay with the first.
    pub fn fragments(self, mtu: usize) -> Vec<Vec<u8>> {
        if !self.allows_fragments() {
            return Vec::new();
        }
        let original = Ipv4Packet::new_unchecked(self.bytes);
        let step = (mtu.saturating_sub(self.header.bytes) & !7).max(8);
        let fragment = |(index, data): (usize, &[u8])| {
            let head = if index == 0 { self.header.bytes } else { Family::V4.header_bytes() };
            let mut packet = Ipv4Packet::new_unchecked([&self.bytes[..head], data].concat());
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
