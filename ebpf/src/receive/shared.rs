//! An interface that is backbone and access at once: what is not from a node is from a client.

use baton_schema::Family::V4;

use super::{access, backbone, overlay};
use crate::{
    context::{Context, ingress::Path},
    headers::{ethernet::Ethernet, ipv4::Ipv4},
    packet::Packet,
    stop::Step,
};

#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Path> {
    // A client may use the overlay's port like any other, and what it sends there is only ever data.
    let is_from_node = |ip: &mut Ipv4| !cx.epoch.settings.clients[V4].contains(ip.source());
    if packet.family() == Some(V4)
        && overlay::is_overlay(packet, V4)
        && packet.view(Ethernet::BYTES).is_ok_and(is_from_node)
    {
        return overlay::receive(packet, cx, V4);
    }
    backbone::take_control(packet)?;
    cx.barrier();
    access::receive(packet, cx)
}
