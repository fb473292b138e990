//! Answers a ping to the virtual gateway, by turning the request round.

use core::mem::{offset_of, swap};

use baton_schema::Family;

use super::{
    DEFAULT_TTL,
    icmp::{self, Icmp},
    set_ttl,
    v4::Ipv4,
    v6::Ipv6,
};
use crate::{
    checksum::{Delta, TransportDelta},
    packet::Packet,
    parcel::Parcel,
    verdict::{Step, Stop},
    wire::Ethernet,
};

#[inline(never)]
pub fn answer<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let frame = packet.view::<Ethernet>(0_u8)?;
    (frame.source, frame.destination) = (frame.destination, frame.source);
    match parcel.datagram.family {
        Family::V4 => packet.view::<Ipv4>(parcel.inner).map(|ip| swap(&mut ip.source, &mut ip.destination))?,
        Family::V6 => {
            packet.view::<Ipv6>(parcel.inner).map(|ip| (ip.source, ip.destination) = (ip.destination, ip.source))?
        }
    }
    set_ttl(packet, parcel, DEFAULT_TTL)?;

    let (at, (request, reply)) = (parcel.datagram.ip.transport, icmp::echo(parcel.datagram.family));
    packet.view::<Icmp>(at)?.kind = reply;
    let word = |kind| u16::from_ne_bytes([kind, 0]);
    let delta = Delta::NONE.replace(word(request), word(reply));
    packet.update_checksum(usize::from(at) + offset_of!(Icmp, checksum), TransportDelta::of_content(delta))?;
    // A reply of nothing but zeros has one valid checksum, and the update gives the other form of zero.
    let checksum = &mut packet.view::<Icmp>(at)?.checksum;
    if *checksum == 0 {
        *checksum = 0xffff;
    }
    Err(Stop::Reflect)
}
