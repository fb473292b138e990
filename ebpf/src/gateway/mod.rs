//! A gateway's stages: flows, their owners and their translation.

mod claim;
pub mod flows;
pub mod fragments;
mod host;
pub mod inbound;
pub mod outbound;

use baton_schema::{RoughStamp, Stamp, Uplink, tcp_seen};

use crate::{
    ip::datagram::{Datagram, Shape},
    maps,
    wire::Tcp,
};

#[inline(always)]
fn is_translated_port(uplink: &Uplink, port: u16) -> bool {
    port.wrapping_sub(uplink.first_port) < uplink.port_count
}

/// Whether [`note_use`] would note for the packet just what it does for any other of its flow.
#[inline(always)]
fn is_routine(datagram: &Datagram) -> bool {
    datagram.shape != Shape::Error && datagram.tcp_flags & (Tcp::SYN | tcp_seen::FIN | tcp_seen::RST) == 0
}

/// The word of a question that tells flows between two addresses apart.
#[inline(always)]
fn ports_and_protocol(source_port: u16, datagram: &Datagram) -> u64 {
    u64::from(source_port) << 24 | u64::from(datagram.destination_port) << 8 | u64::from(datagram.flow_protocol)
}

/// Notes a packet on one direction of a flow, for the controller to expire it by.
#[inline(always)]
fn note_use(datagram: &Datagram, now: Stamp, used: &mut RoughStamp, seen: &mut u8) {
    // Anybody can send an error, so one must not keep a flow alive (RFC 5508).
    if datagram.shape != Shape::Error {
        maps::update(used, RoughStamp::of(now));
        let earlier = if datagram.is_syn() { 0 } else { *seen };
        maps::update(seen, earlier | datagram.tcp_flags & (tcp_seen::FIN | tcp_seen::RST | tcp_seen::ACK));
    }
}
