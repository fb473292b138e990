//! Reads a client's IP packet once, into the parcel's datagram, lengths and class.

use baton_schema::{Family, Reason, protocol};

use super::{
    DSCP,
    datagram::{Datagram, Endpoint, Head, Part, Shape},
    icmp::{self, Icmp},
    v4, v6,
};
use crate::{
    packet::{Offset, Packet},
    parcel::Parcel,
    verdict::{Step, ensure},
    wire::{Address, Tcp, Udp},
};

/// Inside the overlay, only the packet itself tells its family.
#[inline(always)]
pub fn wrapped<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let is_v6 = *packet.view::<u8>(parcel.inner)? >> 4 == v6::VERSION;
    datagram(packet, parcel, if is_v6 { Family::V6 } else { Family::V4 })
}

#[inline(always)]
pub fn datagram<P: Packet>(packet: &mut P, parcel: &mut Parcel, family: Family) -> Step {
    parcel.datagram.family = family;
    read_head(packet, family, parcel.inner.into(), &mut parcel.datagram.ip)?;

    let parcel = parcel.afresh();
    let datagram = &mut parcel.datagram;
    let room = parcel.frame_length.wrapping_sub(parcel.inner.into());
    parcel.length = datagram.ip.length;
    if packet.segment_size() != 0 {
        // A batch past 64 KiB says 0. One that says less than it holds is whole overlay packets run together.
        ensure(parcel.length == room || room > u16::MAX.into() && parcel.length <= 40, Reason::Malformed)?;
        parcel.length = room;
    }
    ensure(parcel.length <= room, Reason::Malformed)?;
    parcel.class = datagram.ip.class & DSCP;
    datagram.flow_source = Endpoint { address: datagram.ip.source, port: 0 };
    datagram.destination_port = 0;
    datagram.flow_protocol = datagram.ip.protocol;
    datagram.shape = Shape::Opaque;
    datagram.tcp_flags = 0;

    let transport = if datagram.ip.part == Part::Later { 0 } else { read_transport(packet, parcel)? };
    let headers = (usize::from(parcel.datagram.ip.transport) as u32 + transport).wrapping_sub(parcel.inner.into());
    ensure(headers <= parcel.length, Reason::Malformed)?;
    parcel.segment_length = match packet.segment_size() {
        0 => parcel.length,
        size => parcel.length.min(headers + size),
    };
    Ok(())
}

#[inline(always)]
fn read_head<P: Packet>(packet: &mut P, family: Family, at: Offset, head: &mut Head) -> Step {
    match family {
        Family::V4 => v4::read(packet, at, head),
        Family::V6 => v6::read(packet, at, head),
    }
}

/// Gives the length of the transport header.
#[inline(always)]
fn read_transport<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<u32> {
    let datagram = &mut parcel.datagram;
    let (ports, length) = match datagram.ip.protocol {
        protocol::TCP => {
            let tcp = packet.view::<Tcp>(datagram.ip.transport)?;
            ensure(tcp.header_length() >= size_of::<Tcp>(), Reason::Malformed)?;
            datagram.tcp_flags = tcp.flags;
            ([tcp.source, tcp.destination], tcp.header_length())
        }
        protocol::UDP => {
            let udp = packet.view::<Udp>(datagram.ip.transport)?;
            ([udp.source, udp.destination], size_of::<Udp>())
        }
        number if number == icmp::protocol(datagram.family) => {
            return read_icmp(packet, parcel).map(|()| size_of::<Icmp>() as u32);
        }
        _ => return Ok(0),
    };
    [datagram.flow_source.port, datagram.destination_port] = ports.map(u16::from_be);
    datagram.shape = Shape::Ports;
    Ok(length as u32)
}

#[inline(never)]
fn read_icmp<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let datagram = &mut parcel.datagram;
    let message = packet.view::<Icmp>(datagram.ip.transport)?;
    let shape = icmp::shape(datagram.family, message.kind);
    datagram.shape = shape;
    match shape {
        Shape::EchoRequest => datagram.flow_source.port = u16::from_be(message.id),
        Shape::EchoReply => datagram.destination_port = u16::from_be(message.id),
        // An error that quotes nothing of use is still a packet that one client may send to another.
        Shape::Error if read_quote(packet, datagram, u32::from(parcel.inner) + parcel.length).is_err() => {
            datagram.shape = Shape::Opaque;
        }
        _ => {}
    }
    Ok(())
}

/// An error must quote the IP header and eight bytes more. `end` is where the packet ends in the frame.
#[inline(always)]
fn read_quote<P: Packet>(packet: &mut P, datagram: &mut Datagram, end: u32) -> Step {
    packet.expose(Offset::LIMIT);
    let (family, quote) = (datagram.family, &mut datagram.quote);
    read_head(packet, family, datagram.ip.transport + size_of::<Icmp>(), quote)?;
    let is_usable = quote.part != Part::Later
        && quote.source.is(datagram.ip.destination)
        && usize::from(quote.transport) + size_of::<Udp>() <= end as usize;
    ensure(is_usable, Reason::Malformed)?;
    let ports = if matches!(quote.protocol, protocol::TCP | protocol::UDP) {
        let ports = packet.view::<Udp>(quote.transport)?;
        [ports.source, ports.destination]
    } else {
        let message = packet.view::<Icmp>(quote.transport)?;
        let (request, reply) = icmp::echo(family);
        let is_echo = quote.protocol == icmp::protocol(family) && (message.kind == request || message.kind == reply);
        ensure(is_echo, Reason::Malformed)?;
        if message.kind == request { [message.id, 0] } else { [0, message.id] }
    };
    [datagram.destination_port, datagram.flow_source.port] = ports.map(u16::from_be);
    datagram.flow_source.address = quote.destination;
    datagram.flow_protocol = quote.protocol;
    Ok(())
}
