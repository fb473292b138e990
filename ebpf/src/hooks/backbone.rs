//! A backbone interface: overlay packets and control messages are Baton's, and the rest is the host's.

use baton_schema::Family::V4;

use crate::{
    backbone,
    ip::{self, outer},
    packet::Packet,
    parcel::Parcel,
    verdict::{Step, Stop},
};

super::programs!(backbone_tc, backbone_xdp, receive);

#[inline(always)]
fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    if ip::family_of(packet) == Some(V4) && outer::is_overlay(packet, V4) {
        return backbone::receive(packet, parcel, V4);
    }
    backbone::take_control(packet)?;
    Err(Stop::Host)
}
