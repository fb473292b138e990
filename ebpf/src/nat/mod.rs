//! A gateway's address translation: flows, their owners and their public ports. It plans the changes to a packet, and
//! the emit stage makes them.

mod activity;
mod claim;
mod fragments;
pub mod host_sockets;
pub mod inbound;
pub mod outbound;

use baton_schema::Uplink;

/// Whether `port` is one that translation may use.
#[inline(always)]
pub fn is_public_port(uplink: &Uplink, port: u16) -> bool {
    port.wrapping_sub(uplink.first_port) < uplink.port_count
}
