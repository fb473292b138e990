//! The IPv4 and UDP headers around an overlay packet.

use baton_schema::{
    Ip, Link, Reason,
    overlay::{CONTROL_MARK, Header, OVERHEAD, UDP_PORT},
    protocol,
};

use super::{DEFAULT_TTL, DSCP, Ipv4};
use crate::{
    checksum::Delta,
    packet::Packet,
    parcel::{BARE, Parcel, WRAPPED},
    verdict::{Step, ensure},
    wire::{Ethernet, Udp, ethertype, headers},
};

/// Where the overlay header starts in a wrapped frame.
pub const HEADER: u8 = WRAPPED - size_of::<Header>() as u8;

headers! {
    pub struct Outer {
        pub ip: Ipv4,
        pub udp: Udp,
        pub header: Header,
    }
}

/// The outer addresses of a link.
#[derive(Clone, Copy)]
pub struct Tunnel {
    source: Ip,
    destination: Ip,
    port: u16,
}

impl Tunnel {
    #[inline(always)]
    pub fn of(link: &Link) -> Self {
        Self { source: link.source_ip, destination: link.destination_ip, port: link.destination_port }
    }
}

/// The header of an untagged IPv4 frame.
#[inline(always)]
pub fn header_of<P: Packet>(packet: &mut P) -> Option<&mut Ipv4> {
    let is_ipv4 = packet.view::<Ethernet>(0_u8).ok()?.ethertype == ethertype::IPV4 && packet.stripped_vlan().is_none();
    if is_ipv4 { packet.view(BARE).ok() } else { None }
}

/// Whether the frame is for the overlay's port and not a control message.
#[inline(always)]
pub fn is_overlay<P: Packet>(packet: &mut P) -> bool {
    header_of(packet).is_some_and(|ip| {
        ip.version_and_length == Ipv4::WITHOUT_OPTIONS
            && ip.protocol == protocol::UDP
            && ip.fragment & (Ipv4::FRAGMENT_OFFSET | Ipv4::MORE_FRAGMENTS) == 0
    }) && packet.view::<Udp>(HEADER - size_of::<Udp>() as u8).is_ok_and(|udp| udp.destination == UDP_PORT.to_be())
        && packet.view::<u8>(HEADER).is_ok_and(|first| *first & CONTROL_MARK == 0)
}

/// Takes the parcel's lengths and class from the outer header, which is all that a relay reads.
#[inline(always)]
pub fn measure<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let is_batch = packet.segment_size() != 0;
    let room = parcel.frame_length.saturating_sub(BARE.into());
    let ip = packet.view::<Ipv4>(BARE)?;
    let length = if is_batch { room } else { u16::from_be(ip.length).into() };
    ensure(OVERHEAD as u32 <= length && length <= room, Reason::Malformed)?;
    parcel.length = length - OVERHEAD as u32;
    parcel.segment_length = parcel.length;
    parcel.class = ip.class & DSCP;
    Ok(())
}

#[inline(always)]
pub fn write<P: Packet>(packet: &mut P, parcel: &Parcel, tunnel: &Tunnel, header: Header) -> Step {
    // Only a batch can be longer than the field allows, and each of its segments gets a length of its own.
    let length = (parcel.length + OVERHEAD as u32).min(u16::MAX.into()) as u16;
    let sum = Delta::NONE
        .add(u16::from_ne_bytes([Ipv4::WITHOUT_OPTIONS, parcel.class]))
        .add(length.to_be())
        .add(Ipv4::DONT_FRAGMENT)
        .add(u16::from_ne_bytes([DEFAULT_TTL, protocol::UDP]))
        .add(tunnel.source.words()[3])
        .add(tunnel.destination.words()[3]);
    let outer = packet.view::<Outer>(BARE)?;
    outer.ip = Ipv4 {
        version_and_length: Ipv4::WITHOUT_OPTIONS,
        class: parcel.class,
        length: length.to_be(),
        id: 0,
        fragment: Ipv4::DONT_FRAGMENT,
        ttl: DEFAULT_TTL,
        protocol: protocol::UDP,
        checksum: !sum.fold(),
        source: tunnel.source.words()[3],
        destination: tunnel.destination.words()[3],
    };
    outer.udp = Udp {
        source: UDP_PORT.to_be(),
        destination: tunnel.port.to_be(),
        length: (length - size_of::<Ipv4>() as u16).to_be(),
        checksum: 0,
    };
    outer.header = header;
    Ok(())
}
