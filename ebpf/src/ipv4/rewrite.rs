//! Makes the changes to a client's packet that the stages have asked for, and keeps every checksum right.

use core::mem::offset_of;

use baton_schema::{Ip, protocol};

use super::{
    Icmp, Ipv4,
    datagram::{Endpoint, Shape},
    mss,
};
use crate::{
    checksum::{Delta, TransportDelta},
    packet::Packet,
    parcel::Parcel,
    verdict::Step,
    wire::{Tcp, Udp},
};

/// The bits of [`Parcel::edits`]. The first two take that end from [`Parcel::translated`].
pub const SOURCE: u8 = 1;
pub const DESTINATION: u8 = 2;
pub const TTL: u8 = 4;
pub const MSS: u8 = 8;

#[inline(always)]
pub fn apply<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    if parcel.edits & SOURCE != 0 {
        translate::<P, true>(packet, parcel)?;
    }
    if parcel.edits & DESTINATION != 0 {
        translate::<P, false>(packet, parcel)?;
    }
    if parcel.edits & TTL != 0 {
        packet.view::<Ipv4>(parcel.inner)?.set_ttl(parcel.datagram.ttl.wrapping_sub(1));
    }
    if parcel.edits & MSS != 0 {
        mss::clamp(packet, parcel)?;
    }
    Ok(())
}

#[inline(always)]
fn translate<P: Packet, const IS_SOURCE: bool>(packet: &mut P, parcel: &Parcel) -> Step {
    let datagram = &parcel.datagram;
    let new = if IS_SOURCE { &parcel.translated.source } else { &parcel.translated.destination };
    let address = set_address(packet.view(parcel.inner)?, IS_SOURCE, new.address);
    match datagram.shape {
        Shape::Opaque => Ok(()),
        Shape::Error => translate_quote(packet, parcel, !IS_SOURCE, new),
        _ => {
            let transport = Transport { protocol: datagram.protocol, offset: datagram.transport.into() };
            let port = transport.set_port(packet, IS_SOURCE, new.port)?;
            packet.update_checksum(transport.checksum(), transport.delta(address, port))
        }
    }
}

/// Translates the packet inside an ICMP error (RFC 5508), where the same end is on the other side.
#[inline(never)]
fn translate_quote<P: Packet>(packet: &mut P, parcel: &Parcel, is_source: bool, new: &Endpoint) -> Step {
    let datagram = &parcel.datagram;
    let icmp = usize::from(datagram.transport);
    // The quoted IP header's own checksum cancels its change out of the ICMP checksum.
    let address = set_address(packet.view(icmp + size_of::<Icmp>())?, is_source, new.address);
    let transport = Transport { protocol: datagram.flow_protocol, offset: datagram.quoted_transport.into() };
    let mut changes = transport.set_port(packet, is_source, new.port)?;
    // A short quote ends before TCP's checksum.
    if transport.checksum() + 2 <= usize::from(parcel.inner) + parcel.length as usize {
        let checksum = packet.view::<u16>(transport.checksum())?;
        let updated = transport.delta(address, changes).applied_to(*checksum);
        changes = changes.replace(*checksum, updated);
        *checksum = updated;
    }
    packet.update_checksum(icmp + offset_of!(Icmp, checksum), TransportDelta::of_content(changes))
}

#[inline(always)]
fn set_address(ip: &mut Ipv4, is_source: bool, new: Ip) -> Delta {
    let address = if is_source { &mut ip.source } else { &mut ip.destination };
    let delta = Delta::NONE.replace(*address, new.words()[3]);
    *address = new.words()[3];
    ip.checksum = delta.applied_to(ip.checksum);
    delta
}

/// A TCP, UDP or ICMP echo header.
struct Transport {
    protocol: u8,
    offset: usize,
}

impl Transport {
    #[inline(always)]
    fn set_port<P: Packet>(&self, packet: &mut P, is_source: bool, new: u16) -> Step<Delta> {
        let field = match (self.protocol, is_source) {
            (protocol::ICMP, _) => offset_of!(Icmp, id),
            (_, true) => offset_of!(Udp, source),
            (_, false) => offset_of!(Udp, destination),
        };
        let port = packet.view::<u16>(self.offset + field)?;
        let delta = Delta::NONE.replace(*port, new.to_be());
        *port = new.to_be();
        Ok(delta)
    }

    #[inline(always)]
    fn checksum(&self) -> usize {
        self.offset
            + match self.protocol {
                protocol::TCP => offset_of!(Tcp, checksum),
                protocol::UDP => offset_of!(Udp, checksum),
                _ => offset_of!(Icmp, checksum),
            }
    }

    #[inline(always)]
    fn delta(&self, address: Delta, port: Delta) -> TransportDelta {
        let pseudo_header = if self.protocol == protocol::ICMP { Delta::NONE } else { address };
        TransportDelta { pseudo_header, content: port, is_udp: self.protocol == protocol::UDP }
    }
}
