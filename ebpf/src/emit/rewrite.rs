//! Makes the changes to a client's packet that the earlier stages have planned, and keeps every checksum right.

use core::mem::offset_of;

use baton_schema::{Family, Ip, protocol};

use super::mss;
use crate::{
    checksum::{Delta, TransportDelta},
    context::{
        Parsed,
        datagram::{Endpoint, IpHeader, Payload},
    },
    headers::{
        Field,
        icmp::Icmp,
        ipv4::Ipv4,
        ipv6::Ipv6,
        transport::{Tcp, Udp},
    },
    packet::{Offset, Packet},
    stop::{Step, Stop},
};

#[inline(always)]
pub fn apply<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step {
    if let Some(source) = &cx.edits.source {
        translate(packet, cx, true, source)?;
    }
    cx.barrier();
    if let Some(destination) = &cx.edits.destination {
        translate(packet, cx, false, destination)?;
    }
    cx.barrier();
    if cx.edits.decrements_ttl {
        let ttl = cx.datagram.ip.ttl.wrapping_sub(1);
        match cx.datagram.family {
            Family::V4 => packet.view::<Ipv4>(cx.ingress.inner)?.set_ttl(ttl),
            Family::V6 => packet.view::<Ipv6>(cx.ingress.inner)?.hop_limit = ttl,
        }
    }
    if cx.edits.clamps_mss {
        mss::clamp(packet, cx)?;
    }
    Ok(())
}

#[inline(always)]
fn translate<P: Packet>(packet: &mut P, cx: &Parsed, is_source: bool, new: &Endpoint) -> Step {
    let datagram = &cx.datagram;
    let address = set_address(packet, datagram.family, cx.ingress.inner.into(), is_source, &new.address)?;
    match datagram.payload {
        Payload::Opaque | Payload::Discovery => Ok(()),
        Payload::IcmpError => translate_quote(packet, cx, !is_source, new, address),
        _ => {
            let port = set_port(packet, &datagram.ip, is_source, new.port)?;
            packet.update_checksum(checksum_of(&datagram.ip), delta(&datagram.ip, address, port))
        }
    }
}

/// Translates the packet inside an ICMP error (RFC 5508), where the same end is on the other side. `outer` is the
/// change to the error's own address.
#[inline(never)]
fn translate_quote<P: Packet>(packet: &mut P, cx: &Parsed, is_source: bool, new: &Endpoint, outer: Delta) -> Step {
    let (datagram, quote) = (&cx.datagram, cx.datagram.quote.as_ref().ok_or(Stop::UNREACHABLE)?);
    let address =
        set_address(packet, datagram.family, datagram.ip.transport + size_of::<Icmp>(), is_source, &new.address)?;
    let mut changes = set_port(packet, quote, is_source, new.port)?;
    // A short quote ends before TCP's checksum.
    if checksum_of(quote) + 2 <= cx.ingress.end() as usize {
        let checksum = packet.view::<Field<u16, 0>>(checksum_of(quote))?;
        let updated = delta(quote, address, changes).applied_to(checksum.get());
        changes = changes.replace(checksum.replace(updated), updated);
    }
    // In IPv4, the quoted header's own checksum cancels its change out.
    if datagram.family == Family::V6 {
        changes = changes.and(address);
    }
    packet.update_checksum(checksum_of(&datagram.ip), delta(&datagram.ip, outer, changes))
}

#[inline(always)]
fn set_address<P: Packet>(packet: &mut P, family: Family, at: Offset, is_source: bool, new: &Ip) -> Step<Delta> {
    Ok(match family {
        Family::V4 => packet.view::<Ipv4>(at)?.set_address(is_source, new),
        Family::V6 => packet.view::<Ipv6>(at)?.set_address(is_source, new),
    })
}

/// Changes a port of TCP or UDP, or an echo's identifier.
#[inline(always)]
fn set_port<P: Packet>(packet: &mut P, ip: &IpHeader, is_source: bool, new: u16) -> Step<Delta> {
    let field = match (ip.protocol, is_source) {
        (protocol::TCP | protocol::UDP, true) => offset_of!(Udp, source),
        (protocol::TCP | protocol::UDP, false) => offset_of!(Udp, destination),
        _ => offset_of!(Icmp, id),
    };
    let port = packet.view::<Field<u16, 0>>(ip.transport + field)?;
    Ok(Delta::NONE.replace(port.replace(new.to_be()), new.to_be()))
}

#[inline(always)]
fn checksum_of(ip: &IpHeader) -> usize {
    let field = match ip.protocol {
        protocol::TCP => offset_of!(Tcp, checksum),
        protocol::UDP => offset_of!(Udp, checksum),
        _ => offset_of!(Icmp, checksum),
    };
    (ip.transport + field).into()
}

#[inline(always)]
fn delta(ip: &IpHeader, address: Delta, content: Delta) -> TransportDelta {
    let pseudo_header = if ip.protocol == protocol::ICMP { Delta::NONE } else { address };
    TransportDelta { pseudo_header, content, is_udp: ip.protocol == protocol::UDP }
}
