//! Makes the changes to a client's packet that the stages have asked for, and keeps every checksum right.

use core::mem::offset_of;

use baton_schema::{Family, Ip, protocol};

use super::{
    datagram::{Endpoint, Head, Shape},
    icmp::Icmp,
    mss, set_ttl,
    v4::Ipv4,
    v6::Ipv6,
};
use crate::{
    checksum::{Delta, TransportDelta},
    packet::{Offset, Packet},
    parcel::Parcel,
    verdict::Step,
    wire::{Tcp, Udp},
};

/// The bits of [`Parcel::edits`]. The first two take [`Parcel::new_source`] and [`Parcel::new_destination`].
pub const SOURCE: u8 = 1;
pub const DESTINATION: u8 = 2;
pub const TTL: u8 = 4;
pub const MSS: u8 = 8;

#[inline(always)]
pub fn apply<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    if parcel.edits == 0 {
        return Ok(());
    }
    if parcel.edits & SOURCE != 0 {
        translate(packet, parcel, true, &parcel.new_source)?;
    }
    let parcel = parcel.afresh();
    if parcel.edits & DESTINATION != 0 {
        translate(packet, parcel, false, &parcel.new_destination)?;
    }
    let parcel = parcel.afresh();
    if parcel.edits & TTL != 0 {
        set_ttl(packet, parcel, parcel.datagram.ip.ttl.wrapping_sub(1))?;
    }
    if parcel.edits & MSS != 0 {
        mss::clamp(packet, parcel)?;
    }
    Ok(())
}

#[inline(always)]
fn translate<P: Packet>(packet: &mut P, parcel: &Parcel, is_source: bool, new: &Endpoint) -> Step {
    let datagram = &parcel.datagram;
    let address = set_address(packet, datagram.family, parcel.inner.into(), is_source, &new.address)?;
    match datagram.shape {
        Shape::Opaque | Shape::Discovery => Ok(()),
        Shape::Error => translate_quote(packet, parcel, !is_source, new, address),
        _ => {
            let port = set_port(packet, &datagram.ip, is_source, new.port)?;
            packet.update_checksum(checksum_of(&datagram.ip), delta(&datagram.ip, address, port))
        }
    }
}

/// Translates the packet inside an ICMP error (RFC 5508), where the same end is on the other side. `outer` is the change
/// to the error's own address.
#[inline(never)]
fn translate_quote<P: Packet>(packet: &mut P, parcel: &Parcel, is_source: bool, new: &Endpoint, outer: Delta) -> Step {
    let (datagram, quote) = (&parcel.datagram, &parcel.datagram.quote);
    let address =
        set_address(packet, datagram.family, datagram.ip.transport + size_of::<Icmp>(), is_source, &new.address)?;
    let mut changes = set_port(packet, quote, is_source, new.port)?;
    // A short quote ends before TCP's checksum.
    if checksum_of(quote) + 2 <= usize::from(parcel.inner) + parcel.length as usize {
        let checksum = packet.view::<u16>(checksum_of(quote))?;
        let updated = delta(quote, address, changes).applied_to(*checksum);
        changes = changes.replace(*checksum, updated);
        *checksum = updated;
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
fn set_port<P: Packet>(packet: &mut P, head: &Head, is_source: bool, new: u16) -> Step<Delta> {
    let field = match (head.protocol, is_source) {
        (protocol::TCP | protocol::UDP, true) => offset_of!(Udp, source),
        (protocol::TCP | protocol::UDP, false) => offset_of!(Udp, destination),
        _ => offset_of!(Icmp, id),
    };
    let port = packet.view::<u16>(head.transport + field)?;
    Ok(Delta::NONE.replace(core::mem::replace(port, new.to_be()), new.to_be()))
}

#[inline(always)]
fn checksum_of(head: &Head) -> usize {
    let field = match head.protocol {
        protocol::TCP => offset_of!(Tcp, checksum),
        protocol::UDP => offset_of!(Udp, checksum),
        _ => offset_of!(Icmp, checksum),
    };
    (head.transport + field).into()
}

#[inline(always)]
fn delta(head: &Head, address: Delta, content: Delta) -> TransportDelta {
    let pseudo_header = if head.protocol == protocol::ICMP { Delta::NONE } else { address };
    TransportDelta { pseudo_header, content, is_udp: head.protocol == protocol::UDP }
}
