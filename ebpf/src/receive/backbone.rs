//! A backbone interface: overlay packets and control messages are Baton's, and the rest is the host's.

use baton_schema::{
    Cause, Family, Reason,
    overlay::{CONTROL_MARK, UDP_PORT},
    protocol,
};
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use super::overlay;
use crate::{
    context::{Context, ingress::Path},
    headers::{ethernet::Ethernet, ipv6::Ipv6, transport::Udp},
    packet::Packet,
    stop::{Step, Stop, ensure},
};

/// The start of a neighbour's control message, which no message is shorter than.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
struct ControlPacket {
    ip: Ipv6,
    udp: Udp,
    message: [u8; 4],
}

#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Path> {
    if packet.family() == Some(Family::V4) && overlay::is_overlay(packet, Family::V4) {
        return overlay::receive(packet, cx, Family::V4);
    }
    take_control(packet)?;
    Err(Stop::Host)
}

/// Hands a neighbour's control message to the controller, and lets anything else go on.
#[inline(always)]
pub fn take_control<P: Packet>(packet: &mut P) -> Step {
    let is_control = packet.family() == Some(Family::V6)
        && packet.view::<ControlPacket>(Ethernet::BYTES).is_ok_and(|control| {
            control.ip.next_header == protocol::UDP
                && control.udp.destination.get() == UDP_PORT.to_be()
                && control.ip.source().is_link_local()
                && control.message[0] & CONTROL_MARK != 0
        });
    if is_control {
        ensure(!packet.is_for_other_host(), Reason::NotForGateway)?;
        return Err(Cause::Control.into());
    }
    Ok(())
}
