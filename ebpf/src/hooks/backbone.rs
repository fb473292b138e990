//! A backbone interface: overlay packets and control messages are Baton's, and the rest is the host's.

use crate::{
    backbone,
    ipv4::outer,
    packet::Packet,
    parcel::Parcel,
    verdict::{Step, Stop},
};

super::programs!(backbone_tc, backbone_xdp, receive);

#[inline(always)]
fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    if outer::is_overlay(packet) {
        return backbone::receive(packet, parcel);
    }
    backbone::take_control(packet)?;
    Err(Stop::Host)
}
