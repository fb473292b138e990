//! What a packet notes on its flow, for the controller to expire the flow by.

use crate::packet::{Packet, tcp};

/// The TCP flags that one direction of a flow has shown with this packet, or `None` if it does not count as a use.
/// Anybody can send an error, so one must not keep a flow alive (RFC 5508).
pub fn seen_after(packet: &Packet, before: u8) -> Option<u8> {
    let flags = packet.tcp_flags();
    let earlier = if flags & tcp::SYN != 0 { 0 } else { before };
    (!packet.is_error()).then_some(earlier | flags & (tcp::FIN | tcp::RST | tcp::ACK))
}
