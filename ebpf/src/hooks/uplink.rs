//! The uplink: overlay packets from wired peers and packets for clients are Baton's, and the rest is the host's.

use baton_schema::{Family, Ip};

use crate::{
    backbone,
    gateway::inbound,
    ip::{self, outer, parse, v6::Ipv6},
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::{Step, Stop},
    wire::Address,
};

super::programs!(uplink_tc, uplink_xdp, receive);

#[inline(always)]
fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let family = ip::family_of(packet).ok_or(Stop::Host)?;
    // A client with a routed address may use the overlay's port like any other.
    let clients = &parcel.settings.clients[Family::V6];
    let is_for_client = |ip: &mut Ipv6| clients.contains(Ip::from_words(ip.destination));
    if outer::is_overlay(packet, family) && !(family == Family::V6 && packet.view(BARE).is_ok_and(is_for_client)) {
        return backbone::receive(packet, parcel, family);
    }
    parse::datagram(packet, parcel, family).map_err(|_| Stop::Host)?;
    inbound::receive(packet, parcel.afresh())
}
