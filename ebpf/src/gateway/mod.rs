//! A gateway's stages: flows, their owners and their translation.

mod claim;
pub mod fragments;
mod host;
pub mod inbound;
pub mod outbound;

use baton_schema::{RoughStamp, Uplink, tcp_seen};

use crate::{ip::datagram::Shape, maps, parcel::Parcel};

#[inline(always)]
fn is_translated_port(uplink: &Uplink, port: u16) -> bool {
    port.wrapping_sub(uplink.first_port) < uplink.port_count
}

/// Notes a packet on one direction of a flow, for the controller to expire it by.
#[inline(always)]
fn note_use(parcel: &Parcel, used: &mut RoughStamp, seen: &mut u8) {
    let datagram = &parcel.datagram;
    // Anybody can send an error, so one must not keep a flow alive (RFC 5508).
    if datagram.shape != Shape::Error {
        maps::update(used, RoughStamp::of(parcel.now));
        let earlier = if datagram.is_syn() { 0 } else { *seen };
        maps::update(seen, earlier | datagram.tcp_flags & (tcp_seen::FIN | tcp_seen::RST | tcp_seen::ACK));
    }
}
