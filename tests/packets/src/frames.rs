//! Builds packets the plain way, with every checksum summed in full.

use std::fmt;

use baton_schema::{
    Ip, Mac,
    overlay::{Header, UDP_PORT},
    protocol::{ICMP, TCP, UDP},
};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// An address and a port.
pub type End = (Ip, u16);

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

/// An IPv4 packet.
#[derive(Clone, Debug)]
pub struct Packet {
    pub source: Ip,
    pub destination: Ip,
    pub protocol: u8,
    pub class: u8,
    pub ttl: u8,
    pub id: u16,
    /// The flags and the offset.
    pub fragment: u16,
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn new(source: Ip, destination: Ip, protocol: u8, payload: Vec<u8>) -> Self {
        Self { source, destination, protocol, class: 0, ttl: 64, id: 0x1234, fragment: 0, options: vec![], payload }
    }

    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// After one router.
    pub fn routed(self) -> Self {
        Self { ttl: self.ttl - 1, ..self }
    }

    /// With as many IP options as fit.
    pub fn with_options(self) -> Self {
        Self { options: vec![1; 40], ..self }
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
        !checksum(&[&self.source.0[..], &self.destination.0, &[0, self.protocol], &length].concat())
    }

    pub fn bytes(&self) -> Vec<u8> {
        let header_length = 20 + self.options.len();
        let mut header = vec![0x40 | (header_length / 4) as u8, self.class];
        header.extend(
            [(header_length + self.payload.len()) as u16, self.id, self.fragment].map(u16::to_be_bytes).concat(),
        );
        header.extend([self.ttl, self.protocol, 0, 0]);
        header.extend([&self.source.0[..], &self.destination.0, &self.options].concat());
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        [header, self.payload.clone()].concat()
    }

    pub fn frame(&self, source: Mac, destination: Mac) -> Frame {
        Frame::new(source, destination, 0x0800, &self.bytes())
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

pub fn icmp(source: Ip, destination: Ip, kind: u8, id: u16, data: &[u8]) -> Packet {
    Packet::new(source, destination, ICMP, [&[kind, 0, 0, 0][..], &id.to_be_bytes(), &[0, 0], data].concat()).summed(2)
}

pub fn ping((source, id): End, destination: Ip) -> Packet {
    icmp(source, destination, 8, id, &filler(25))
}

pub fn pong(source: Ip, (destination, id): End) -> Packet {
    icmp(source, destination, 0, id, &filler(25))
}

/// "Destination unreachable" from `source`, quoting the IP header and up to `quoted` more bytes of `about`.
pub fn unreachable(source: Ip, about: &Packet, quoted: usize) -> Packet {
    let length = 20 + about.options.len() + quoted.min(about.payload.len());
    icmp(source, about.source, 3, 0, &about.bytes()[..length])
}

pub fn arp(operation: u8, sender: (Mac, Ip), target: (Mac, Ip), destination: Mac) -> Frame {
    let body = [&[0, 1, 8, 0, 6, 4, 0, operation][..], &sender.0.0, &sender.1.0, &target.0.0, &target.1.0].concat();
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
