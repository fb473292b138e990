//! ICMP and ICMPv6, which differ in their numbers and in what the checksum covers.

use baton_schema::{Family, protocol};
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use super::Field;

pub const ROUTER_SOLICITATION: u8 = 133;
pub const ROUTER_ADVERTISEMENT: u8 = 134;
pub const NEIGHBOUR_SOLICITATION: u8 = 135;
pub const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
pub const REDIRECT: u8 = 137;

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Icmp {
    pub kind: u8,
    pub code: u8,
    pub checksum: Field<u16, 2>,
    pub id: Field<u16, 4>,
    pub sequence: Field<u16, 6>,
}

#[inline(always)]
pub fn protocol(family: Family) -> u8 {
    if family == Family::V4 { protocol::ICMP } else { protocol::ICMPV6 }
}

/// The types of an echo request and of its reply.
#[inline(always)]
pub fn echo(family: Family) -> (u8, u8) {
    if family == Family::V4 { (8, 0) } else { (128, 129) }
}
