//! The checksums of TCP, UDP and ICMP (RFC 1071).
//!
//! One sum serves both families: the 0xffff of a mapped IPv4 address is a zero in ones' complement.

use baton_schema::{Ip, protocol};

/// Sets the checksum of a message of `protocol`, if that has one.
pub fn fill(source: Ip, destination: Ip, protocol: u8, message: &mut [u8]) {
    let pseudo_header = pseudo_header_sum(source, destination, protocol, message.len());
    let Some(field) = field(protocol, message) else { return };
    *field = [0; 2];
    let checksum = match !sum(pseudo_header, message) {
        // To UDP, zero means that there is none.
        0 if protocol == protocol::UDP => 0xffff,
        checksum => checksum,
    };
    if let Some(field) = self::field(protocol, message) {
        *field = checksum.to_be_bytes();
    }
}

/// Sets it only if its sender has put the sum of the pseudo-header there, for a network card to go on from.
pub fn finish(source: Ip, destination: Ip, protocol: u8, message: &mut [u8]) {
    let unfinished = pseudo_header_sum(source, destination, protocol, message.len()).to_be_bytes();
    if matches!(protocol, protocol::TCP | protocol::UDP) && field(protocol, message).is_some_and(|it| *it == unfinished)
    {
        fill(source, destination, protocol, message);
    }
}

pub fn is_valid(source: Ip, destination: Ip, protocol: u8, message: &[u8]) -> bool {
    sum(pseudo_header_sum(source, destination, protocol, message.len()), message) == 0xffff
}

fn field(protocol: u8, message: &mut [u8]) -> Option<&mut [u8; 2]> {
    let offset = match protocol {
        protocol::TCP => 16,
        protocol::UDP => 6,
        protocol::ICMP | protocol::ICMPV6 => 2,
        _ => return None,
    };
    message.get_mut(offset..)?.first_chunk_mut()
}

fn pseudo_header_sum(source: Ip, destination: Ip, protocol: u8, length: usize) -> u16 {
    let rest = [u16::from(protocol), length as u16].map(u16::to_be_bytes);
    // IPv4's ICMP is the one that has no pseudo-header.
    if protocol == protocol::ICMP {
        0
    } else {
        [&source.0[..], &destination.0, rest.as_flattened()].into_iter().fold(0, sum)
    }
}

fn sum(start: u16, bytes: &[u8]) -> u16 {
    let (pairs, odd) = bytes.as_chunks();
    let words = pairs.iter().copied().chain(odd.first().map(|last| [*last, 0])).map(u16::from_be_bytes);
    words.fold(start, |sum, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}
