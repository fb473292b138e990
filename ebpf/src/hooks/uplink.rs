//! The uplink: overlay packets from wired peers and answers to clients are Baton's, and the rest is the host's.

use crate::{
    backbone,
    gateway::inbound,
    ipv4::outer,
    maps,
    packet::Packet,
    parcel::Parcel,
    verdict::{Step, Stop, ensure},
    wire::Address,
};

super::programs!(uplink_tc, uplink_xdp, receive);

#[inline(always)]
fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    if outer::is_overlay(packet) {
        return backbone::receive(packet, parcel);
    }
    let address = maps::uplink()?.address;
    ensure(outer::header_of(packet).is_some_and(|ip| ip.destination().is(address)), Stop::Host)?;
    inbound::receive(packet, parcel)
}
