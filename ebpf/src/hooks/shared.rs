//! An interface that is backbone and access at once: what is not from a node is from a client.

use baton_schema::Family::V4;

use crate::{
    access, backbone,
    ip::{self, outer, v4},
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::Step,
};

super::programs!(shared_tc, shared_xdp, receive);

#[inline(always)]
fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    // A client may use the overlay's port like any other, and what it sends there is only ever data.
    let is_from_node = |ip: &mut v4::Ipv4| !parcel.settings.clients[V4].contains(v4::address(ip.source));
    if ip::family_of(packet) == Some(V4) && outer::is_overlay(packet, V4) && packet.view(BARE).is_ok_and(is_from_node) {
        return backbone::receive(packet, parcel, V4);
    }
    backbone::take_control(packet)?;
    access::receive(packet, parcel.afresh())
}
