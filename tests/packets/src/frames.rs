//! Builds frames with pnet, and sums every checksum in full. Neither the programs nor the controller use pnet, so these
//! frames are an independent statement of each format.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
};

use baton_schema::{
    Family, Ip, Mac,
    overlay::{Header, UDP_PORT},
    protocol::{ICMP, ICMPV6, TCP, UDP},
};
use pnet_packet::{
    arp::{ArpHardwareTypes, ArpOperation, MutableArpPacket},
    ethernet::{EtherType, EtherTypes, MutableEthernetPacket},
    icmp::{IcmpType, echo_request::MutableEchoRequestPacket},
    ip::IpNextHeaderProtocol,
    ipv4::{self, Ipv4Flags, MutableIpv4Packet},
    ipv6::{MutableExtensionPacket, MutableFragmentPacket, MutableIpv6Packet},
    tcp::{MutableTcpPacket, TcpFlags},
    udp::MutableUdpPacket,
    util,
};

pub const FIN: u8 = TcpFlags::FIN;
pub const SYN: u8 = TcpFlags::SYN;
pub const RST: u8 = TcpFlags::RST;
pub const ACK: u8 = TcpFlags::ACK;

/// IPv6's extension headers.
pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;

pub const NO_ADDRESS: Ip = Ip::v4([0; 4]);

/// Why pnet accepts each buffer here.
const FITS: &str = "the buffer is as long as the header";

/// An address and a port.
pub type End = (Ip, u16);

pub const fn v6(first: u16, second: u16, third: u16, last: u16) -> Ip {
    Ip(Ipv6Addr::new(first, second, third, 0, 0, 0, 0, last).octets())
}

/// The address with another last byte.
pub const fn beside(mut address: Ip, host: u8) -> Ip {
    address.0[15] = host;
    address
}

/// The address as a header of its family holds it.
pub fn octets(address: &Ip) -> &[u8] {
    &address.0[if address.family() == Family::V4 { 12 } else { 0 }..]
}

fn as_ipv4(address: Ip) -> Ipv4Addr {
    address.as_v4().expect("an IPv4 address")
}

/// An Ethernet frame, which prints as hexadecimal.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame(pub Vec<u8>);

impl Frame {
    pub fn new(source: Mac, destination: Mac, ethertype: u16, payload: &[u8]) -> Self {
        let mut bytes = vec![0; 14 + payload.len()];
        let mut frame = MutableEthernetPacket::new(&mut bytes).expect(FITS);
        frame.set_destination(destination.0.into());
        frame.set_source(source.0.into());
        frame.set_ethertype(EtherType(ethertype));
        frame.set_payload(payload);
        Self(bytes)
    }

    /// The same with some bytes overwritten, and no checksum mended.
    pub fn patched(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    /// Cut short, or padded with zeros.
    pub fn resized(mut self, length: usize) -> Self {
        self.0.resize(length, 0);
        self
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().take(200).try_for_each(|byte| write!(f, "{byte:02x}"))?;
        write!(f, " ({} bytes)", self.0.len())
    }
}

/// An IP packet, of its source's family.
#[derive(Clone, Debug)]
pub struct Packet {
    pub source: Ip,
    pub destination: Ip,
    pub protocol: u8,
    pub class: u8,
    pub ttl: u8,
    pub id: u16,
    /// The flags and the offset, in IPv4's form.
    pub fragment: u16,
    pub options: Vec<u8>,
    /// In IPv6, the number and the length of each extension header besides a fragment's.
    pub extensions: Vec<(u8, usize)>,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn new(source: Ip, destination: Ip, protocol: u8, payload: Vec<u8>) -> Self {
        let (options, extensions) = Default::default();
        Self { source, destination, protocol, class: 0, ttl: 64, id: 0x1234, fragment: 0, options, extensions, payload }
    }

    pub fn family(&self) -> Family {
        self.source.family()
    }

    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// After one router.
    pub fn routed(self) -> Self {
        Self { ttl: self.ttl - 1, ..self }
    }

    /// With 40 bytes of IPv4 options, or of IPv6 extension headers.
    pub fn with_options(self) -> Self {
        Self { options: vec![1; 40], extensions: vec![(HOP_BY_HOP, 8), (DESTINATION_OPTIONS, 32)], ..self }
    }

    pub fn without_udp_checksum(mut self) -> Self {
        self.payload[6..8].fill(0);
        self
    }

    /// Two fragments, the first with 16 bytes.
    pub fn fragments(self) -> [Self; 2] {
        let (first, rest) = self.payload.split_at(16);
        [
            Self { fragment: 0x2000, payload: first.to_vec(), ..self.clone() },
            Self { fragment: 2, payload: rest.to_vec(), ..self.clone() },
        ]
    }

    /// The sum of the pseudo-header, which is what a checksum left to the network card starts as.
    pub fn pseudo_sum(&self) -> u16 {
        !self.checksum_with_pseudo_header(&vec![0; self.payload.len()])
    }

    pub fn bytes(&self) -> Vec<u8> {
        [if self.family() == Family::V4 { self.ipv4_header() } else { self.ipv6_headers() }, self.payload.clone()]
            .concat()
    }

    fn ipv4_header(&self) -> Vec<u8> {
        let length = 20 + self.options.len();
        let mut bytes = vec![0; length];
        let mut ip = MutableIpv4Packet::new(&mut bytes).expect(FITS);
        ip.set_version(4);
        ip.set_header_length((length / 4) as u8);
        ip.set_dscp(self.class >> 2);
        ip.set_ecn(self.class & 3);
        ip.set_total_length((length + self.payload.len()) as u16);
        ip.set_identification(self.id);
        ip.set_flags(self.fragment_flags());
        ip.set_fragment_offset(self.fragment_offset());
        ip.set_ttl(self.ttl);
        ip.set_next_level_protocol(IpNextHeaderProtocol(self.protocol));
        ip.set_source(as_ipv4(self.source));
        ip.set_destination(as_ipv4(self.destination));
        ip.get_options_raw_mut().copy_from_slice(&self.options);
        ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
        bytes
    }

    /// Each header names the next, so they are built from the last to the first.
    fn ipv6_headers(&self) -> Vec<u8> {
        let (mut next, mut extensions) = (self.protocol, Vec::new());
        let has_more = self.fragment_flags() & Ipv4Flags::MoreFragments != 0;
        if has_more || self.fragment_offset() != 0 {
            extensions = vec![0; 8];
            let mut fragment = MutableFragmentPacket::new(&mut extensions).expect(FITS);
            fragment.set_next_header(IpNextHeaderProtocol(next));
            fragment.set_fragment_offset(self.fragment_offset() * 8);
            fragment.set_last_fragment(!has_more);
            fragment.set_id(u32::from(self.id) << 16 | 0x0707);
            next = FRAGMENT;
        }
        for &(number, length) in self.extensions.iter().rev() {
            let mut bytes = vec![0; length];
            let mut extension = MutableExtensionPacket::new(&mut bytes).expect(FITS);
            extension.set_next_header(IpNextHeaderProtocol(next));
            extension.set_hdr_ext_len((length / 8 - 1) as u8);
            (next, extensions) = (number, [bytes, extensions].concat());
        }
        let mut bytes = vec![0; 40];
        let mut ip = MutableIpv6Packet::new(&mut bytes).expect(FITS);
        ip.set_version(6);
        ip.set_traffic_class(self.class);
        ip.set_payload_length((extensions.len() + self.payload.len()) as u16);
        ip.set_next_header(IpNextHeaderProtocol(next));
        ip.set_hop_limit(self.ttl);
        ip.set_source(self.source.0.into());
        ip.set_destination(self.destination.0.into());
        [bytes, extensions].concat()
    }

    fn fragment_flags(&self) -> u8 {
        (self.fragment >> 13) as u8
    }

    /// In units of 8 bytes.
    fn fragment_offset(&self) -> u16 {
        self.fragment & 0x1fff
    }

    pub fn frame(&self, source: Mac, destination: Mac) -> Frame {
        let ethertype = if self.family() == Family::V4 { EtherTypes::Ipv4 } else { EtherTypes::Ipv6 };
        Frame::new(source, destination, ethertype.0, &self.bytes())
    }

    fn checksum_with_pseudo_header(&self, bytes: &[u8]) -> u16 {
        let (source, destination, protocol) = (self.source, self.destination, IpNextHeaderProtocol(self.protocol));
        match self.family() {
            Family::V4 => util::ipv4_checksum(bytes, SKIP_NONE, &[], &as_ipv4(source), &as_ipv4(destination), protocol),
            Family::V6 => util::ipv6_checksum(bytes, SKIP_NONE, &[], &source.0.into(), &destination.0.into(), protocol),
        }
    }

    /// Fills in the transport checksum, which lies at offset `field` of the payload and is still 0.
    fn with_checksum(mut self, field: usize) -> Self {
        let sum = if self.protocol == ICMP {
            checksum(&self.payload)
        } else {
            self.checksum_with_pseudo_header(&self.payload)
        };
        let sum = if sum == 0 && self.protocol == UDP { 0xffff } else { sum };
        self.payload[field..field + 2].copy_from_slice(&sum.to_be_bytes());
        self
    }
}

/// pnet leaves one word out of a sum. No packet has this one.
const SKIP_NONE: usize = usize::MAX;

/// The Internet checksum (RFC 1071): 0 over bytes that hold a right one.
pub fn checksum(bytes: &[u8]) -> u16 {
    util::checksum(bytes, SKIP_NONE)
}

/// Bytes in which a shift would show.
pub fn filler(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

pub fn udp(source: End, destination: End) -> Packet {
    udp_with(source, destination, &filler(33))
}

/// A packet of `length` bytes in all.
pub fn udp_of(source: End, destination: End, length: usize) -> Packet {
    udp_with(source, destination, &filler(length - source.0.family().header_bytes() - 8))
}

pub fn udp_with(source: End, destination: End, data: &[u8]) -> Packet {
    let mut bytes = vec![0; 8 + data.len()];
    let mut udp = MutableUdpPacket::new(&mut bytes).expect(FITS);
    udp.set_source(source.1);
    udp.set_destination(destination.1);
    udp.set_length(8 + data.len() as u16);
    udp.set_payload(data);
    Packet::new(source.0, destination.0, UDP, bytes).with_checksum(6)
}

pub fn tcp(source: End, destination: End, flags: u8) -> Packet {
    tcp_with(source, destination, flags, 1, &[], &[])
}

pub fn tcp_with(source: End, destination: End, flags: u8, sequence: u16, options: &[u8], data: &[u8]) -> Packet {
    let header_length = 20 + options.len();
    let mut bytes = vec![0; header_length + data.len()];
    let mut tcp = MutableTcpPacket::new(&mut bytes).expect(FITS);
    tcp.set_source(source.1);
    tcp.set_destination(destination.1);
    tcp.set_sequence(sequence.into());
    tcp.set_acknowledgement(7);
    tcp.set_data_offset((header_length / 4) as u8);
    tcp.set_flags(flags);
    tcp.set_window(512);
    // As raw bytes, because the tables have malformed options too.
    bytes[20..].copy_from_slice(&[options, data].concat());
    Packet::new(source.0, destination.0, TCP, bytes).with_checksum(16)
}

/// A SYN that offers a segment size.
pub fn syn(source: End, destination: End, flags: u8, mss: u16) -> Packet {
    tcp_with(source, destination, SYN | flags, 1, &[[2, 4], mss.to_be_bytes()].concat(), &[])
}

/// `kinds` is the message's type in ICMP, and in ICMPv6.
pub fn icmp(source: Ip, destination: Ip, kinds: [u8; 2], id: u16, data: &[u8]) -> Packet {
    let family = source.family() as usize;
    // Every message that the tables need has the layout of an echo request, in both families.
    let mut bytes = vec![0; 8 + data.len()];
    let mut message = MutableEchoRequestPacket::new(&mut bytes).expect(FITS);
    message.set_icmp_type(IcmpType(kinds[family]));
    message.set_identifier(id);
    message.set_payload(data);
    Packet::new(source, destination, [ICMP, ICMPV6][family], bytes).with_checksum(2)
}

/// A message of neighbour discovery, with the sender's MAC as the option numbered `option`.
pub fn discovery(
    source: Ip,
    destination: Ip,
    (kind, flags): (u8, u8),
    target: Ip,
    option: Option<(u8, Mac)>,
) -> Packet {
    let option = option.map_or(vec![], |(number, mac)| [&[number, 1][..], &mac.0].concat());
    icmp(source, destination, [0, kind], u16::from(flags) << 8, &[&target.0[..], &option].concat()).ttl(255)
}

pub fn ping((source, id): End, destination: Ip) -> Packet {
    icmp(source, destination, [8, 128], id, &filler(25))
}

pub fn pong(source: Ip, (destination, id): End) -> Packet {
    icmp(source, destination, [0, 129], id, &filler(25))
}

/// "Destination unreachable" from `source`, quoting the IP header and up to `quoted` more bytes of `about`.
pub fn unreachable(source: Ip, about: &Packet, quoted: usize) -> Packet {
    let length = about.bytes().len() - about.payload.len().saturating_sub(quoted);
    icmp(source, about.source, [3, 1], 0, &about.bytes()[..length])
}

pub fn arp(operation: u8, sender: (Mac, Ip), target: (Mac, Ip), destination: Mac) -> Frame {
    let mut bytes = [0; 28];
    let mut arp = MutableArpPacket::new(&mut bytes).expect(FITS);
    arp.set_hardware_type(ArpHardwareTypes::Ethernet);
    arp.set_protocol_type(EtherTypes::Ipv4);
    arp.set_hw_addr_len(6);
    arp.set_proto_addr_len(4);
    arp.set_operation(ArpOperation(operation.into()));
    arp.set_sender_hw_addr(sender.0.0.into());
    arp.set_sender_proto_addr(as_ipv4(sender.1));
    arp.set_target_hw_addr(target.0.0.into());
    arp.set_target_proto_addr(as_ipv4(target.1));
    Frame::new(sender.0, destination, EtherTypes::Arp.0, &bytes)
}

/// The outer IP packet of the overlay.
pub fn overlay(source: Ip, destination: End, header: &Header, inner: &[u8]) -> Packet {
    let Header { version, kind, hop_limit, flags, secret: [s, t], destinations: [a, b, c], .. } = *header;
    let mut bytes = vec![version, kind, hop_limit, flags];
    bytes.extend([s, t, header.source, a, b, c].map(u32::to_ne_bytes).concat());
    bytes.extend([header.community, header.reserved].map(u16::to_ne_bytes).concat());
    bytes.extend(header.locator.to_ne_bytes());
    bytes.extend(inner);
    Packet { id: 0, fragment: 0x4000, ..udp_with((source, UDP_PORT), destination, &bytes).without_udp_checksum() }
}
