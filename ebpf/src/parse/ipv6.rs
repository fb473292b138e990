//! Reads an IPv6 header and its chain of extension headers.

use core::ops::ControlFlow;

use baton_schema::{Family, Reason};

use crate::{
    context::datagram::{IpHeader, Part},
    headers::ipv6::{DESTINATION_OPTIONS, Extension, FRAGMENT, HOP_BY_HOP, Ipv6, ROUTING, VERSION},
    packet::{Offset, Packet},
    stop::{Step, Stop, ensure},
    verifier::repeat,
};

/// A longer chain could hide a router advertisement (RFC 7113), so its packet is dropped.
const MAX_EXTENSIONS: u32 = 4;
const MAX_EXTENSION_BYTES: usize = 128;

/// `header` must be empty.
#[inline(always)]
pub fn read<P: Packet>(packet: &mut P, at: Offset, header: &mut IpHeader) -> Step {
    let ip = packet.view::<Ipv6>(at)?;
    ensure(ip.version() == VERSION, Reason::Malformed)?;
    header.class = ip.class();
    header.source = ip.source();
    header.destination = ip.destination();
    header.length = ip.total_length();
    header.transport = at + size_of::<Ipv6>();
    header.protocol = ip.next_header;
    header.ttl = ip.hop_limit;
    // A mapped address would pass for an IPv4 one in every table.
    ensure(header.source.family() == Family::V6 && header.destination.family() == Family::V6, Reason::Malformed)?;
    if is_extension(header.protocol) { skip_extensions(packet, header) } else { Ok(()) }
}

#[inline(always)]
fn is_extension(number: u8) -> bool {
    matches!(number, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
}

#[inline(never)]
fn skip_extensions<P: Packet>(packet: &mut P, header: &mut IpHeader) -> Step {
    packet.pull(Offset::LIMIT);
    let is_done = |header: &IpHeader| header.part == Part::Later || !is_extension(header.protocol);
    repeat(MAX_EXTENSIONS, |_| {
        if skip_extension(packet, header).is_err() || is_done(header) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    });
    ensure(is_done(header), Reason::UnsupportedProtocol)
}

#[inline(always)]
fn skip_extension<P: Packet>(packet: &mut P, header: &mut IpHeader) -> Step {
    let extension = packet.view::<Extension>(header.transport)?;
    let is_fragment = header.protocol == FRAGMENT;
    let length = size_of::<Extension>() * if is_fragment { 1 } else { usize::from(extension.length) + 1 };
    // A routing header names destinations that no check has seen.
    ensure(header.protocol != ROUTING, Stop::Done)?;
    ensure(usize::from(header.extension_bytes) + length <= MAX_EXTENSION_BYTES, Stop::Done)?;
    if is_fragment {
        ensure(header.part == Part::Whole, Stop::Done)?;
        let fragment = extension.fragment.get();
        header.part = Part::of(fragment & Extension::FRAGMENT_OFFSET, fragment & Extension::MORE_FRAGMENTS);
        header.id = extension.id.get();
    }
    header.protocol = extension.next_header;
    header.transport = header.transport + length;
    header.extension_bytes += length as u8;
    Ok(())
}
