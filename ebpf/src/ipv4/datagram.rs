//! Reads a client's IP packet once, into the terms in which the stages decide.

use baton_schema::{Ip, Reason, protocol};

use super::{DSCP, Icmp, Ipv4};
use crate::{
    packet::Packet,
    parcel::Parcel,
    verdict::{Step, ensure},
    wire::{Address, Tcp, Udp},
};

const DNS_PORT: u16 = 53;
const DHCP_SERVER_PORT: u16 = 67;
const DHCP_CLIENT_PORT: u16 = 68;

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: Ip,
    /// In host byte order. An echo's identifier counts as the port of the side that asks.
    pub port: u16,
}

#[derive(Clone, Copy)]
pub struct Ends {
    pub source: Endpoint,
    pub destination: Endpoint,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// Nothing in it names a flow: a later fragment, or another protocol.
    Opaque,
    Ports,
    EchoRequest,
    EchoReply,
    /// An ICMP error about a packet of a flow.
    Error,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Whole,
    First,
    Later,
}

pub struct Datagram {
    pub source: Ip,
    pub destination: Ip,
    /// The flow that it belongs to. An ICMP error has the ends of the quoted packet's answer, so it needs no lookups of
    /// its own.
    pub ends: Ends,
    pub flow_protocol: u8,
    pub protocol: u8,
    pub id: u16,
    pub shape: Shape,
    pub part: Part,
    pub ttl: u8,
    /// 0 unless it is TCP.
    pub tcp_flags: u8,
    /// Offsets in the frame as it came.
    pub transport: u8,
    pub quoted_transport: u8,
}

impl Datagram {
    #[inline(always)]
    fn is_for_port(&self, port: u16) -> bool {
        self.ends.destination.port == port && self.shape == Shape::Ports
    }

    #[inline(always)]
    pub fn is_dhcp_request(&self) -> bool {
        self.is_for_port(DHCP_SERVER_PORT) && self.protocol == protocol::UDP
    }

    #[inline(always)]
    pub fn is_dhcp_reply(&self) -> bool {
        self.is_for_port(DHCP_CLIENT_PORT) && self.protocol == protocol::UDP
    }

    #[inline(always)]
    pub fn is_dns(&self) -> bool {
        self.is_for_port(DNS_PORT) && self.part == Part::Whole
    }

    #[inline(always)]
    pub fn is_whole_ping(&self) -> bool {
        self.shape == Shape::EchoRequest && self.part == Part::Whole
    }

    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.tcp_flags & Tcp::SYN != 0
    }
}

/// Fills the parcel's datagram, lengths and class from the inner packet.
#[inline(always)]
pub fn parse<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let segment_size = packet.segment_size();
    let room = parcel.frame_length.saturating_sub(parcel.inner.into());
    let ip = packet.view::<Ipv4>(parcel.inner)?;
    let mut length = u32::from(u16::from_be(ip.length));
    if segment_size != 0 {
        // A batch past 64 KiB says 0. One that says less than it holds is whole overlay packets run together.
        ensure(length == room || length == 0, Reason::Malformed)?;
        length = room;
    }
    let mut headers = u32::from(ip.header_length());
    ensure(ip.is_valid() && headers <= length && length <= room, Reason::Malformed)?;
    parcel.length = length;
    parcel.class = ip.class & DSCP;

    let datagram = &mut parcel.datagram;
    datagram.source = ip.source();
    datagram.destination = ip.destination();
    datagram.ends.source = Endpoint { address: ip.source(), port: 0 };
    datagram.ends.destination = Endpoint { address: ip.destination(), port: 0 };
    datagram.flow_protocol = ip.protocol;
    datagram.protocol = ip.protocol;
    datagram.id = ip.id;
    datagram.shape = Shape::Opaque;
    datagram.ttl = ip.ttl;
    datagram.tcp_flags = 0;
    datagram.transport = parcel.inner.wrapping_add(ip.header_length());
    datagram.part = match (ip.fragment & Ipv4::FRAGMENT_OFFSET, ip.fragment & Ipv4::MORE_FRAGMENTS) {
        (0, 0) => Part::Whole,
        (0, _) => Part::First,
        _ => Part::Later,
    };
    if datagram.part != Part::Later {
        headers += parse_transport(packet, datagram, length - headers)?;
        ensure(headers <= length, Reason::Malformed)?;
    }
    parcel.segment_length = if segment_size == 0 { length } else { length.min(headers + segment_size) };
    Ok(())
}

/// Gives the length of the transport header.
#[inline(always)]
fn parse_transport<P: Packet>(packet: &mut P, datagram: &mut Datagram, room: u32) -> Step<u32> {
    if !matches!(datagram.protocol, protocol::TCP | protocol::UDP | protocol::ICMP) {
        return Ok(0);
    }
    let Ends { source, destination } = &mut datagram.ends;
    datagram.shape =
        read_ports(packet, datagram.protocol, datagram.transport, &mut source.port, &mut destination.port)?;
    if datagram.protocol == protocol::TCP {
        let tcp = packet.view::<Tcp>(datagram.transport)?;
        ensure(tcp.header_length() >= size_of::<Tcp>(), Reason::Malformed)?;
        datagram.tcp_flags = tcp.flags;
        return Ok(tcp.header_length() as u32);
    }
    // An error that quotes nothing of use is still a packet that one client may send to another.
    if datagram.shape == Shape::Error && parse_quote(packet, datagram, room).is_err() {
        datagram.shape = Shape::Opaque;
    }
    Ok(size_of::<Udp>() as u32)
}

/// Reads the first eight bytes of TCP, UDP or ICMP, which are all that an ICMP error must quote.
#[inline(always)]
fn read_ports<P: Packet>(packet: &mut P, protocol: u8, at: u8, source: &mut u16, destination: &mut u16) -> Step<Shape> {
    if protocol != protocol::ICMP {
        let ports = packet.view::<Udp>(at)?;
        (*source, *destination) = (u16::from_be(ports.source), u16::from_be(ports.destination));
        return Ok(Shape::Ports);
    }
    let icmp = packet.view::<Icmp>(at)?;
    let (shape, asker) = match icmp.kind {
        Icmp::ECHO_REQUEST => (Shape::EchoRequest, source),
        Icmp::ECHO_REPLY => (Shape::EchoReply, destination),
        Icmp::UNREACHABLE | Icmp::TIME_EXCEEDED | Icmp::PARAMETER_PROBLEM => return Ok(Shape::Error),
        _ => return Ok(Shape::Opaque),
    };
    *asker = u16::from_be(icmp.id);
    Ok(shape)
}

#[inline(never)]
fn parse_quote<P: Packet>(packet: &mut P, datagram: &mut Datagram, room: u32) -> Step {
    let quote = datagram.transport.wrapping_add(size_of::<Icmp>() as u8);
    let ip = packet.view::<Ipv4>(quote)?;
    let is_usable = ip.is_valid()
        && ip.fragment & Ipv4::FRAGMENT_OFFSET == 0
        && ip.source().is(datagram.destination)
        && matches!(ip.protocol, protocol::TCP | protocol::UDP | protocol::ICMP)
        && u32::from(ip.header_length()) + (size_of::<Icmp>() + size_of::<Udp>()) as u32 <= room;
    ensure(is_usable, Reason::Malformed)?;
    let Ends { source, destination } = &mut datagram.ends;
    source.address = ip.destination();
    datagram.flow_protocol = ip.protocol;
    datagram.quoted_transport = quote.wrapping_add(ip.header_length());
    let shape =
        read_ports(packet, datagram.flow_protocol, datagram.quoted_transport, &mut destination.port, &mut source.port)?;
    ensure(!matches!(shape, Shape::Opaque | Shape::Error), Reason::Malformed)
}
