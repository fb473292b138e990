//! A gateway's address translation: flows, their owners and their public ports.

mod activity;
mod claim;
mod fragments;
pub mod inbound;
pub mod outbound;

use baton_schema::Uplink;

/// Whether `port` is one that translation may use.
pub fn is_public_port(uplink: &Uplink, port: u16) -> bool {
    port.wrapping_sub(uplink.first_port) < uplink.port_count
}
