//! Builds packets the plain way, with every checksum summed in full.

use std::{fmt, net::Ipv6Addr};

use baton_schema::{
    Family, Ip, Mac,
    overlay::{Header, UDP_PORT},
    protocol::{ICMP, ICMPV6, TCP, UDP},
};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// IPv6's extension headers.
pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;

pub const NO_ADDRESS: Ip = Ip::v4([0; 4]);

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

/// An Ethernet frame, which prints as hexadecimal.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame(pub Vec<u8>);

impl Frame {
    pub fn new(source: Mac, destination: Mac, ethertype: u16, payload: &[u8]) -> Self {
        Self([&destination.0[..], &source.0, &ethertype.to_be_bytes(), payload].concat())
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
        let length = (self.payload.len() as u16).to_be_bytes();
        !checksum(&[octets(&self.source), octets(&self.destination), &[0, self.protocol], &length].concat())
    }

    pub fn bytes(&self) -> Vec<u8> {
        [if self.family() == Family::V4 { self.ipv4_header() } else { self.ipv6_headers() }, self.payload.clone()]
            .concat()
    }

    fn ipv4_header(&self) -> Vec<u8> {
        let header_length = 20 + self.options.len();
        let mut header = vec![0x40 | (header_length / 4) as u8, self.class];
        header.extend(
            [(header_length + self.payload.len()) as u16, self.id, self.fragment].map(u16::to_be_bytes).concat(),
        );
        header.extend([self.ttl, self.protocol, 0, 0]);
        header.extend([octets(&self.source), octets(&self.destination), &self.options].concat());
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        header
    }

    fn ipv6_headers(&self) -> Vec<u8> {
        let (mut next, mut rest) = (self.protocol, Vec::new());
        if self.fragment & 0x3fff != 0 {
            let place = self.fragment << 3 | self.fragment >> 13 & 1;
            (next, rest) = (FRAGMENT, [[next, 0], place.to_be_bytes(), self.id.to_be_bytes(), [7, 7]].concat());
        }
        for &(number, length) in self.extensions.iter().rev() {
            (next, rest) = (number, [vec![next, (length / 8 - 1) as u8], vec![0; length - 2], rest].concat());
        }
        let first = (6 << 28 | u32::from(self.class) << 20).to_be_bytes();
        let length = ((rest.len() + self.payload.len()) as u16).to_be_bytes();
        [&first[..], &length, &[next, self.ttl], &self.source.0, &self.destination.0, &rest].concat()
    }

    pub fn frame(&self, source: Mac, destination: Mac) -> Frame {
        Frame::new(source, destination, if self.family() == Family::V4 { 0x0800 } else { 0x86dd }, &self.bytes())
    }

    fn summed(mut self, field: usize) -> Self {
        let seed = if self.protocol == ICMP { 0 } else { self.pseudo_sum() };
        let sum = checksum(&[&seed.to_be_bytes()[..], &self.payload].concat());
        let sum = if sum == 0 && self.protocol == UDP { 0xffff } else { sum };
        self.payload[field..field + 2].copy_from_slice(&sum.to_be_bytes());
        self
    }
}

/// The Internet checksum (RFC 1071): 0 over bytes that hold a right one.
pub fn checksum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    !words.fold(0, |sum, word| ((sum + word) & 0xffff) + ((sum + word) >> 16)) as u16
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
    let header = [source.1, destination.1, 8 + data.len() as u16, 0].map(u16::to_be_bytes).concat();
    Packet::new(source.0, destination.0, UDP, [&header, data].concat()).summed(6)
}

pub fn tcp(source: End, destination: End, flags: u8) -> Packet {
    tcp_with(source, destination, flags, 1, &[], &[])
}

pub fn tcp_with(source: End, destination: End, flags: u8, sequence: u16, options: &[u8], data: &[u8]) -> Packet {
    let shape = ((20 + options.len() as u16) / 4) << 12 | u16::from(flags);
    let header = [source.1, destination.1, 0, sequence, 0, 7, shape, 512, 0, 0].map(u16::to_be_bytes).concat();
    Packet::new(source.0, destination.0, TCP, [&header, options, data].concat()).summed(16)
}

/// A SYN that offers a segment size.
pub fn syn(source: End, destination: End, flags: u8, mss: u16) -> Packet {
    tcp_with(source, destination, SYN | flags, 1, &[[2, 4], mss.to_be_bytes()].concat(), &[])
}

/// `kinds` is the message's type in ICMP, and in ICMPv6.
pub fn icmp(source: Ip, destination: Ip, kinds: [u8; 2], id: u16, data: &[u8]) -> Packet {
    let family = source.family() as usize;
    let message = [&[kinds[family], 0, 0, 0][..], &id.to_be_bytes(), &[0, 0], data].concat();
    Packet::new(source, destination, [ICMP, ICMPV6][family], message).summed(2)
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
    let body = [&[0, 1, 8, 0, 6, 4, 0, operation][..], &sender.0.0, octets(&sender.1), &target.0.0, octets(&target.1)]
        .concat();
    Frame::new(sender.0, destination, 0x0806, &body)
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
