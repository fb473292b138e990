//! Answers a ping to the virtual gateway, by turning the request round.

use core::mem::offset_of;

use baton_schema::Family;

use crate::{
    checksum::{Delta, TransportDelta},
    context::Parsed,
    headers::{
        DEFAULT_TTL,
        icmp::{self, Icmp},
        ipv4::Ipv4,
        ipv6::Ipv6,
    },
    packet::Packet,
    stop::{Step, Stop},
};

#[inline(never)]
pub fn answer<P: Packet>(packet: &mut P, cx: &Parsed) -> Stop {
    turn_round(packet, cx).err().unwrap_or(Stop::Reflect)
}

#[inline(always)]
fn turn_round<P: Packet>(packet: &mut P, cx: &Parsed) -> Step {
    let frame = packet.ethernet()?;
    frame.source.swap(&mut frame.destination);
    match cx.datagram.family {
        Family::V4 => {
            let ip = packet.view::<Ipv4>(cx.ingress.inner)?;
            ip.source.swap(&mut ip.destination);
            ip.set_ttl(DEFAULT_TTL);
        }
        Family::V6 => {
            let ip = packet.view::<Ipv6>(cx.ingress.inner)?;
            ip.source.swap(&mut ip.destination);
            ip.hop_limit = DEFAULT_TTL;
        }
    }

    let (at, (request, reply)) = (cx.datagram.ip.transport, icmp::echo(cx.datagram.family));
    packet.view::<Icmp>(at)?.kind = reply;
    let word = |kind| u16::from_ne_bytes([kind, 0]);
    let delta = Delta::NONE.replace(word(request), word(reply));
    packet.update_checksum(usize::from(at) + offset_of!(Icmp, checksum), TransportDelta::of_content(delta))?;
    // A reply of nothing but zeros has one valid checksum, and the update gives the other form of zero.
    let checksum = &mut packet.view::<Icmp>(at)?.checksum;
    if checksum.get() == 0 {
        checksum.set(0xffff);
    }
    Ok(())
}
