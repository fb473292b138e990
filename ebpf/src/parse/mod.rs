//! Reads a client's IP packet once, into the context's [`Datagram`], lengths and traffic class.

mod ipv4;
mod ipv6;

use baton_schema::{Family, Reason, protocol};

use crate::{
    address::IpWords,
    context::{
        Context, Parsed,
        datagram::{Datagram, IpHeader, Part, Payload},
    },
    headers::{
        self, DSCP,
        icmp::{self, Icmp},
        transport::{Tcp, Udp},
    },
    packet::{Offset, Packet},
    stop::{Step, ensure},
};

/// Inside the overlay, only the packet itself tells its family.
#[inline(always)]
pub fn inner_family<P: Packet>(packet: &mut P, cx: &Context) -> Step<Family> {
    let version = *packet.view::<u8>(cx.ingress.inner)? >> 4;
    Ok(if version == headers::ipv6::VERSION { Family::V6 } else { Family::V4 })
}

#[inline(always)]
pub fn encapsulated<'a, P: Packet>(packet: &mut P, cx: &'a mut Context) -> Step<&'a mut Parsed> {
    let family = inner_family(packet, cx)?;
    datagram(packet, cx, family)
}

#[inline(always)]
pub fn datagram<'a, P: Packet>(packet: &mut P, cx: &'a mut Context, family: Family) -> Step<&'a mut Parsed> {
    let cx = cx.begin_parsing(family);
    read_ip(packet, family, cx.ingress.inner.into(), &mut cx.datagram.ip)?;

    cx.barrier();
    let (ingress, datagram) = (&mut cx.ingress, &mut cx.datagram);
    let room = ingress.frame_length.wrapping_sub(ingress.inner.into());
    ingress.length = datagram.ip.length;
    if packet.segment_size() != 0 {
        // A batch past 64 KiB says 0. One that says less than it holds is whole overlay packets run together.
        ensure(ingress.length == room || room > u16::MAX.into() && ingress.length <= 40, Reason::Malformed)?;
        ingress.length = room;
    }
    ensure(ingress.length <= room, Reason::Malformed)?;
    ingress.class = datagram.ip.class & DSCP;
    datagram.flow_source.address = datagram.ip.source;
    datagram.flow_protocol = datagram.ip.protocol;

    let transport = if datagram.ip.part == Part::Later { 0 } else { read_transport(packet, cx)? };
    let ingress = &mut cx.ingress;
    let headers = (usize::from(cx.datagram.ip.transport) as u32 + transport).wrapping_sub(ingress.inner.into());
    ensure(headers <= ingress.length, Reason::Malformed)?;
    ingress.segment_length = match packet.segment_size() {
        0 => ingress.length,
        size => ingress.length.min(headers + size),
    };
    cx.barrier();
    Ok(cx)
}

#[inline(always)]
fn read_ip<P: Packet>(packet: &mut P, family: Family, at: Offset, header: &mut IpHeader) -> Step {
    match family {
        Family::V4 => ipv4::read(packet, at, header),
        Family::V6 => ipv6::read(packet, at, header),
    }
}

/// Returns the length of the transport header.
#[inline(always)]
fn read_transport<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step<u32> {
    let datagram = &mut cx.datagram;
    let (ports, length) = match datagram.ip.protocol {
        protocol::TCP => {
            let tcp = packet.view::<Tcp>(datagram.ip.transport)?;
            ensure(tcp.header_length() >= size_of::<Tcp>(), Reason::Malformed)?;
            datagram.tcp_flags = tcp.flags;
            ([tcp.source.number(), tcp.destination.number()], tcp.header_length())
        }
        protocol::UDP => {
            let udp = packet.view::<Udp>(datagram.ip.transport)?;
            ([udp.source.number(), udp.destination.number()], size_of::<Udp>())
        }
        number if number == icmp::protocol(datagram.family) => {
            return read_icmp(packet, cx).map(|()| size_of::<Icmp>() as u32);
        }
        _ => return Ok(0),
    };
    [datagram.flow_source.port, datagram.destination_port] = ports;
    datagram.payload = Payload::Ports;
    Ok(length as u32)
}

#[inline(never)]
fn read_icmp<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step {
    let datagram = &mut cx.datagram;
    let message = packet.view::<Icmp>(datagram.ip.transport)?;
    let payload = classify_icmp(datagram.family, message.kind);
    datagram.payload = payload;
    match payload {
        Payload::EchoRequest => datagram.flow_source.port = message.id.number(),
        Payload::EchoReply => datagram.destination_port = message.id.number(),
        // An error that quotes nothing of use is still a packet that one client may send to another.
        Payload::IcmpError if read_quote(packet, datagram, cx.ingress.end()).is_err() => {
            datagram.payload = Payload::Opaque;
        }
        _ => {}
    }
    Ok(())
}

#[inline(always)]
fn classify_icmp(family: Family, kind: u8) -> Payload {
    match (family, kind) {
        _ if kind == icmp::echo(family).0 => Payload::EchoRequest,
        _ if kind == icmp::echo(family).1 => Payload::EchoReply,
        // Unreachable, time exceeded and parameter problem; in IPv6, too big as well.
        (Family::V4, 3 | 11 | 12) | (Family::V6, 1..=4) => Payload::IcmpError,
        (Family::V6, icmp::ROUTER_SOLICITATION..=icmp::REDIRECT) => Payload::Discovery,
        _ => Payload::Opaque,
    }
}

/// An error must quote the IP header and eight bytes more. `end` is where the packet ends in the frame.
#[inline(always)]
fn read_quote<P: Packet>(packet: &mut P, datagram: &mut Datagram, end: u32) -> Step {
    packet.pull(Offset::LIMIT);
    let (family, quote) = (datagram.family, datagram.quote.insert(IpHeader::empty()));
    read_ip(packet, family, datagram.ip.transport + size_of::<Icmp>(), quote)?;
    let is_usable = quote.part != Part::Later
        && quote.source.is(datagram.ip.destination)
        && usize::from(quote.transport) + size_of::<Udp>() <= end as usize;
    ensure(is_usable, Reason::Malformed)?;
    let ports = if matches!(quote.protocol, protocol::TCP | protocol::UDP) {
        let ports = packet.view::<Udp>(quote.transport)?;
        [ports.source.number(), ports.destination.number()]
    } else {
        let message = packet.view::<Icmp>(quote.transport)?;
        let (request, reply) = icmp::echo(family);
        let is_echo = quote.protocol == icmp::protocol(family) && (message.kind == request || message.kind == reply);
        ensure(is_echo, Reason::Malformed)?;
        if message.kind == request { [message.id.number(), 0] } else { [0, message.id.number()] }
    };
    [datagram.destination_port, datagram.flow_source.port] = ports;
    datagram.flow_source.address = quote.destination;
    datagram.flow_protocol = quote.protocol;
    Ok(())
}
