//! The IP and UDP headers around an overlay packet. UDP has no checksum, which RFC 6935 allows a tunnel in IPv6 too.

use baton_schema::{
    Family, Ip, Link, Reason,
    overlay::{self, CONTROL_MARK, Header, UDP_PORT, flag},
    protocol,
};

use super::{
    DEFAULT_TTL, DSCP,
    datagram::Part,
    v4::Ipv4,
    v6::{self, Ipv6},
};
use crate::{
    checksum::Delta,
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::{Step, ensure},
    wire::{Udp, headers},
};

headers! {
    /// What follows the outer IP header.
    pub struct Envelope {
        pub udp: Udp,
        pub header: Header,
    }

    /// As much of it as tells an overlay packet from others.
    pub struct Label {
        pub udp: Udp,
        pub version: [u8; 2],
    }
}

/// The outer addresses of a link.
#[derive(Clone, Copy)]
pub struct Tunnel {
    source: Ip,
    destination: Ip,
    port: u16,
    pub family: Family,
}

impl Tunnel {
    #[inline(always)]
    pub fn of(link: &Link) -> Self {
        let (source, destination) = (link.source_ip, link.destination_ip);
        Self { source, destination, port: link.destination_port.to_be(), family: destination.family() }
    }
}

#[inline(always)]
fn after_ip(family: Family) -> usize {
    usize::from(BARE) + family.header_bytes()
}

/// Whether a frame of `family` is for the overlay's port and not a control message.
#[inline(always)]
pub fn is_overlay<P: Packet>(packet: &mut P, family: Family) -> bool {
    let is_udp = match family {
        Family::V4 => packet.view::<Ipv4>(BARE).is_ok_and(|ip| {
            ip.protocol == protocol::UDP && ip.version_and_length == Ipv4::WITHOUT_OPTIONS && ip.part() == Part::Whole
        }),
        Family::V6 => packet.view::<Ipv6>(BARE).is_ok_and(|ip| ip.next_header == protocol::UDP),
    };
    is_udp
        && packet
            .view::<Label>(after_ip(family))
            .is_ok_and(|label| label.udp.destination == UDP_PORT.to_be() && label.version[0] & CONTROL_MARK == 0)
}

/// Takes the overlay header, and the lengths and class from the outer header, which is all that a relay reads.
#[inline(always)]
pub fn read<P: Packet>(packet: &mut P, parcel: &mut Parcel, family: Family) -> Step {
    parcel.header = packet.view::<Envelope>(after_ip(family))?.header;
    ensure(parcel.header.version == overlay::VERSION, Reason::UnknownVersion)?;
    let (length, class) = match family {
        Family::V4 => packet.view::<Ipv4>(BARE).map(|ip| (u16::from_be(ip.length).into(), ip.class))?,
        Family::V6 => packet.view::<Ipv6>(BARE).map(|ip| (u32::from(u16::from_be(ip.length)) + 40, ip.class()))?,
    };
    let (room, overhead) = (parcel.frame_length.wrapping_sub(BARE.into()), overlay::overhead(family) as u32);
    let length = if packet.segment_size() != 0 { room } else { length };
    ensure(overhead <= length && length <= room, Reason::Malformed)?;
    parcel.inner = BARE + overhead as u8;
    parcel.length = length - overhead;
    parcel.segment_length = parcel.length;
    parcel.class = class & DSCP;
    Ok(())
}

#[inline(always)]
pub fn write<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let leg = &parcel.leg;
    // Only a batch can be longer than the fields allow, and each of its segments gets a length of its own.
    let most = u32::from(u16::MAX) - size_of::<Ipv4>() as u32;
    let (length, tunnel) = ((parcel.length + size_of::<Envelope>() as u32).min(most) as u16, &leg.tunnel);
    let envelope = match tunnel.family {
        Family::V4 => {
            write_v4(packet.view(BARE)?, tunnel, length + size_of::<Ipv4>() as u16, parcel.class);
            packet.view::<Envelope>(after_ip(Family::V4))?
        }
        Family::V6 => {
            let ip = packet.view::<Ipv6>(BARE)?;
            ip.first = (u32::from(v6::VERSION) << 28 | u32::from(parcel.class) << 20).to_be();
            (ip.length, ip.next_header, ip.hop_limit) = (length.to_be(), protocol::UDP, DEFAULT_TTL);
            ip.source = tunnel.source.words();
            ip.destination = tunnel.destination.words();
            packet.view::<Envelope>(after_ip(Family::V6))?
        }
    };
    envelope.udp = Udp { source: UDP_PORT.to_be(), destination: tunnel.port, length: length.to_be(), checksum: 0 };
    envelope.header = parcel.header;
    envelope.header.flags = parcel.header.flags & !flag::PENDING | leg.pending;
    envelope.header.secret = leg.secret;
    Ok(())
}

#[inline(always)]
fn write_v4(ip: &mut Ipv4, tunnel: &Tunnel, length: u16, class: u8) {
    let (source, destination) = (tunnel.source.words()[3], tunnel.destination.words()[3]);
    let sum = Delta::NONE
        .add(u16::from_ne_bytes([Ipv4::WITHOUT_OPTIONS, class]))
        .add(length.to_be())
        .add(Ipv4::DONT_FRAGMENT)
        .add(u16::from_ne_bytes([DEFAULT_TTL, protocol::UDP]))
        .add_all([source, destination]);
    *ip = Ipv4 {
        version_and_length: Ipv4::WITHOUT_OPTIONS,
        class,
        length: length.to_be(),
        id: 0,
        fragment: Ipv4::DONT_FRAGMENT,
        ttl: DEFAULT_TTL,
        protocol: protocol::UDP,
        checksum: !sum.fold(),
        source,
        destination,
    };
}
