//! Answers a ping to the virtual gateway, by turning the request round.

use core::mem::offset_of;

use super::{DEFAULT_TTL, Icmp, Ipv4};
use crate::{
    checksum::{Delta, TransportDelta},
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::{Step, Stop},
    wire::Ethernet,
};

#[inline(never)]
pub fn answer<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let frame = packet.view::<Ethernet>(0_u8)?;
    (frame.source, frame.destination) = (frame.destination, frame.source);
    let ip = packet.view::<Ipv4>(BARE)?;
    (ip.source, ip.destination) = (ip.destination, ip.source);
    ip.set_ttl(DEFAULT_TTL);

    let icmp = usize::from(parcel.datagram.transport);
    packet.view::<Icmp>(icmp)?.kind = Icmp::ECHO_REPLY;
    let word = |kind| u16::from_ne_bytes([kind, 0]);
    let delta = Delta::NONE.replace(word(Icmp::ECHO_REQUEST), word(Icmp::ECHO_REPLY));
    packet.update_checksum(icmp + offset_of!(Icmp, checksum), TransportDelta::of_content(delta))?;
    // A reply of nothing but zeros has one valid checksum, and the update gives the other form of zero.
    let checksum = &mut packet.view::<Icmp>(icmp)?.checksum;
    if *checksum == 0 {
        *checksum = 0xffff;
    }
    Err(Stop::Reflect)
}
