//! The IPv6 header and its extension headers (RFC 8200).

use core::ops::ControlFlow;

use baton_schema::{Family, Ip, Reason};

use super::datagram::{Head, Part};
use crate::{
    checksum::Delta,
    packet::{Offset, Packet},
    repeat::repeat,
    verdict::{Step, Stop, ensure},
    wire::{Address, headers},
};

pub const VERSION: u8 = 6;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;

/// A longer chain could hide a router advertisement (RFC 7113), so its packet is dropped.
const MOST_EXTENSIONS: u32 = 4;
const MOST_EXTENSION_BYTES: usize = 128;

headers! {
    pub struct Ipv6 {
        /// The version, the traffic class and the flow label.
        pub first: u32,
        /// Of all that follows this header.
        pub length: u16,
        pub next_header: u8,
        pub hop_limit: u8,
        pub source: [u32; 4],
        pub destination: [u32; 4],
    }

    /// The start of any extension header. The last two fields are a fragment's.
    pub struct Extension {
        pub next_header: u8,
        /// In units of 8 bytes, without the first.
        pub length: u8,
        pub place: u16,
        pub id: u32,
    }
}

impl Ipv6 {
    #[inline(always)]
    pub fn class(&self) -> u8 {
        (u32::from_be(self.first) >> 20) as u8
    }

    /// Gives what the change adds to a pseudo-header, and to a sum over this header.
    #[inline(always)]
    pub fn set_address(&mut self, is_source: bool, new: &Ip) -> Delta {
        let address = if is_source { &mut self.source } else { &mut self.destination };
        address
            .iter_mut()
            .zip(new.words())
            .fold(Delta::NONE, |sum, (word, new)| sum.replace(core::mem::replace(word, new), new))
    }
}

#[inline(always)]
pub fn read<P: Packet>(packet: &mut P, at: Offset, head: &mut Head) -> Step {
    let ip = packet.view::<Ipv6>(at)?;
    ensure(u32::from_be(ip.first) >> 28 == VERSION.into(), Reason::Malformed)?;
    head.source = Ip::from_words(ip.source);
    head.destination = Ip::from_words(ip.destination);
    head.length = u32::from(u16::from_be(ip.length)) + size_of::<Ipv6>() as u32;
    head.transport = at + size_of::<Ipv6>();
    head.protocol = ip.next_header;
    head.part = Part::Whole;
    head.ttl = ip.hop_limit;
    head.class = ip.class();
    // A mapped address would pass for an IPv4 one in every table.
    ensure(head.source.family() == Family::V6 && head.destination.family() == Family::V6, Reason::Malformed)?;
    if is_extension(head.protocol) { skip_extensions(packet, head) } else { Ok(()) }
}

#[inline(always)]
fn is_extension(number: u8) -> bool {
    matches!(number, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
}

#[inline(never)]
fn skip_extensions<P: Packet>(packet: &mut P, head: &mut Head) -> Step {
    packet.expose(Offset::LIMIT);
    head.extension_bytes = 0;
    let is_done = |head: &Head| head.part == Part::Later || !is_extension(head.protocol);
    repeat(MOST_EXTENSIONS, |_| {
        if skip_extension(packet, head).is_err() || is_done(head) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    });
    ensure(is_done(head), Reason::UnsupportedProtocol)
}

#[inline(always)]
fn skip_extension<P: Packet>(packet: &mut P, head: &mut Head) -> Step {
    let extension = packet.view::<Extension>(head.transport)?;
    let is_fragment = head.protocol == FRAGMENT;
    let length = size_of::<Extension>() * if is_fragment { 1 } else { usize::from(extension.length) + 1 };
    // A routing header names destinations that no check has seen.
    ensure(head.protocol != ROUTING && usize::from(head.extension_bytes) + length <= MOST_EXTENSION_BYTES, Stop::Done)?;
    if is_fragment {
        ensure(head.part == Part::Whole, Stop::Done)?;
        head.part = Part::of(extension.place & 0xfff8_u16.to_be(), extension.place & 1_u16.to_be());
        head.id = extension.id;
    }
    head.protocol = extension.next_header;
    head.transport = head.transport + length;
    head.extension_bytes += length as u8;
    Ok(())
}
