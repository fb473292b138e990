//! An interface that is backbone and access at once: what is not from a node is from a client.

use crate::{access, backbone, ipv4::outer, maps, packet::Packet, parcel::Parcel, verdict::Step};

super::programs!(shared_tc, shared_xdp, receive);

#[inline(always)]
fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let clients = maps::settings()?.clients.0[0];
    // A client may use the overlay's port like any other, and what it sends there is only ever data.
    if outer::is_overlay(packet) && outer::header_of(packet).is_some_and(|ip| !clients.contains(ip.source())) {
        return backbone::receive(packet, parcel);
    }
    backbone::take_control(packet)?;
    access::receive(packet, parcel)
}
