//! Adds, rewrites and removes the outer headers. UDP has no checksum, which RFC 6935 allows a tunnel in IPv6 too.

use baton_schema::{Family, overlay::UDP_PORT, protocol};

use crate::{
    checksum::Delta,
    context::{Context, plan::Egress},
    headers::{
        DEFAULT_TTL,
        ethernet::{Ethernet, ethertype},
        ipv4::Ipv4,
        ipv6::{self, Ipv6},
        overlay::Encapsulation,
    },
    packet::{Hop, Packet},
    stop::{Step, Stop},
};

/// Makes room for the headers of the plan's egress in front of the inner packet, and writes them.
#[inline(always)]
pub fn encapsulate<P: Packet>(packet: &mut P, cx: &mut Context) -> Step {
    // Ethernet pads short packets, and the padding should not cross the mesh.
    if packet.length() > cx.ingress.end() {
        packet.trim(cx.ingress.end()).map_err(|error| cx.refused(error))?;
    }
    cx.barrier();
    let &Egress { inner, family, .. } = egress(cx)?;
    let growth = i32::from(inner) - i32::from(cx.ingress.inner);
    if growth != 0 {
        packet.encapsulate(growth, family, cx.ingress.is_encapsulated()).map_err(|error| cx.refused(error))?;
        cx.ingress.inner = inner;
    }
    cx.barrier();
    let egress = egress(cx)?;
    write_ethernet(packet, &egress.hop, egress.family)?;
    write_outer(packet, cx, egress)
}

/// Leaves the inner packet, which is of `family`, behind room for an Ethernet header.
#[inline(always)]
pub fn decapsulate<P: Packet>(packet: &mut P, cx: &mut Context, family: Family) -> Step {
    if cx.ingress.is_encapsulated() {
        let growth = i32::from(Ethernet::BYTES) - i32::from(cx.ingress.inner);
        packet.decapsulate(growth, family).map_err(|error| cx.refused(error))?;
    }
    Ok(())
}

#[inline(always)]
fn egress(cx: &Context) -> Step<&Egress> {
    cx.plan.egress.as_ref().ok_or(Stop::UNREACHABLE)
}

#[inline(always)]
pub fn write_ethernet<P: Packet>(packet: &mut P, hop: &Hop, family: Family) -> Step {
    let frame = packet.ethernet()?;
    frame.destination.set(hop.destination);
    frame.source.set(hop.source);
    frame.ethertype.set(ethertype::of(family));
    Ok(())
}

#[inline(always)]
fn write_outer<P: Packet>(packet: &mut P, cx: &Context, egress: &Egress) -> Step {
    // Only a batch can be longer than the fields allow, and each of its segments gets a length of its own.
    let max_length = u32::from(u16::MAX) - size_of::<Ipv4>() as u32;
    let length = (cx.ingress.length + size_of::<Encapsulation>() as u32).min(max_length) as u16;
    let Encapsulation { udp, header } = match egress.family {
        Family::V4 => {
            write_ipv4(packet.view(Ethernet::BYTES)?, egress, length, cx.ingress.class);
            packet.view(Encapsulation::offset(Family::V4))?
        }
        Family::V6 => {
            write_ipv6(packet.view(Ethernet::BYTES)?, egress, length, cx.ingress.class);
            packet.view(Encapsulation::offset(Family::V6))?
        }
    };
    udp.source.set(UDP_PORT.to_be());
    udp.destination.set(egress.destination_port);
    udp.length.set(length.to_be());
    udp.checksum.set(0);
    header.write(&cx.header, egress.pending, egress.secret);
    Ok(())
}

#[inline(always)]
fn write_ipv4(ip: &mut Ipv4, egress: &Egress, payload_length: u16, class: u8) {
    let (source, destination) = (egress.source.words()[3], egress.destination.words()[3]);
    let length = (payload_length + size_of::<Ipv4>() as u16).to_be();
    let sum = Delta::NONE
        .add(u16::from_ne_bytes([Ipv4::WITHOUT_OPTIONS, class]))
        .add(length)
        .add(Ipv4::DONT_FRAGMENT)
        .add(u16::from_ne_bytes([DEFAULT_TTL, protocol::UDP]))
        .add_all([source, destination]);
    (ip.version_and_length, ip.class) = (Ipv4::WITHOUT_OPTIONS, class);
    ip.length.set(length);
    ip.id.set(0);
    ip.fragment.set(Ipv4::DONT_FRAGMENT);
    (ip.ttl, ip.protocol) = (DEFAULT_TTL, protocol::UDP);
    ip.checksum.set(!sum.fold());
    ip.source.set(source);
    ip.destination.set(destination);
}

#[inline(always)]
fn write_ipv6(ip: &mut Ipv6, egress: &Egress, payload_length: u16, class: u8) {
    ip.version_class_and_label.set((u32::from(ipv6::VERSION) << 28 | u32::from(class) << 20).to_be());
    ip.length.set(payload_length.to_be());
    (ip.next_header, ip.hop_limit) = (protocol::UDP, DEFAULT_TTL);
    ip.source.set(egress.source.words());
    ip.destination.set(egress.destination.words());
}
