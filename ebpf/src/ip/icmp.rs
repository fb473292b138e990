//! ICMP and ICMPv6, which differ in their numbers and in what the checksum covers.

use baton_schema::{Family, protocol};

use super::datagram::Shape;
use crate::wire::headers;

pub const ROUTER_SOLICITATION: u8 = 133;
pub const ROUTER_ADVERTISEMENT: u8 = 134;
pub const NEIGHBOUR_SOLICITATION: u8 = 135;
pub const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
pub const REDIRECT: u8 = 137;

headers! {
    pub struct Icmp {
        pub kind: u8,
        pub code: u8,
        pub checksum: u16,
        pub id: u16,
        pub sequence: u16,
    }
}

#[inline(always)]
pub fn protocol(family: Family) -> u8 {
    if family == Family::V4 { protocol::ICMP } else { protocol::ICMPV6 }
}

/// The kinds of an echo request and of its reply.
#[inline(always)]
pub fn echo(family: Family) -> (u8, u8) {
    if family == Family::V4 { (8, 0) } else { (128, 129) }
}

#[inline(always)]
pub fn shape(family: Family, kind: u8) -> Shape {
    match (family, kind) {
        _ if kind == echo(family).0 => Shape::EchoRequest,
        _ if kind == echo(family).1 => Shape::EchoReply,
        // Unreachable, time exceeded and parameter problem; in IPv6, too big as well.
        (Family::V4, 3 | 11 | 12) | (Family::V6, 1..=4) => Shape::Error,
        (Family::V6, ROUTER_SOLICITATION..=REDIRECT) => Shape::Discovery,
        _ => Shape::Opaque,
    }
}
