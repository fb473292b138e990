//! Makes and removes a socket buffer's room for the overlay headers.
//!
//! Segmentation and neighbour lookups go by the protocol that the kernel has noted for the buffer, so that must follow
//! the family of the first IP header.

use aya_ebpf::{
    bindings::{
        BPF_F_ADJ_ROOM_DECAP_L3_IPV4, BPF_F_ADJ_ROOM_DECAP_L3_IPV6, BPF_F_ADJ_ROOM_ENCAP_L3_IPV4,
        BPF_F_ADJ_ROOM_ENCAP_L3_IPV6, BPF_F_ADJ_ROOM_ENCAP_L4_UDP, BPF_F_ADJ_ROOM_FIXED_GSO,
        bpf_adj_room_mode::BPF_ADJ_ROOM_MAC,
    },
    helpers::{bpf_skb_adjust_room, bpf_skb_change_proto},
};
use baton_schema::Family;

use super::Tc;
use crate::{
    headers::ethernet::ethertype,
    packet::{HelperResult, helper_result},
};

const EINVAL: i32 = -22;
const EALREADY: i32 = -114;
/// By how many bytes an IPv6 header is longer than an IPv4 one.
const DIFFERENCE: i32 = 20;

#[inline(always)]
pub fn encapsulate(packet: &mut Tc, growth: i32, family: Family, was_encapsulated: bool) -> HelperResult {
    if !was_encapsulated {
        let network = if family == Family::V4 { BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 } else { BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 };
        match adjust(packet, growth, network | BPF_F_ADJ_ROOM_ENCAP_L4_UDP) {
            // A buffer that was decapsulated on this machine and came back over a virtual link still has the marks.
            Err(EALREADY) => {}
            result => return result,
        }
    }
    helper_result(reencapsulate(packet, growth, family))
}

/// Only a shrink can set the protocol of a buffer that has a tunnel's marks, so this grows by too much first.
#[inline(never)]
fn reencapsulate(packet: &mut Tc, growth: i32, family: Family) -> i64 {
    let result = adjust(packet, growth + 2 * DIFFERENCE, 0).and_then(|()| shrink(packet, -2 * DIFFERENCE, family));
    result.err().unwrap_or(0).into()
}

#[inline(always)]
pub fn shrink(packet: &mut Tc, growth: i32, family: Family) -> HelperResult {
    let flags = match family {
        _ if packet.protocol() == ethertype::of(family) => 0,
        Family::V4 => BPF_F_ADJ_ROOM_DECAP_L3_IPV4,
        Family::V6 => BPF_F_ADJ_ROOM_DECAP_L3_IPV6,
    };
    match adjust(packet, growth, flags) {
        Err(EINVAL) => helper_result(shrink_by_translation(packet, growth, family)),
        result => result,
    }
}

/// Linux has those flags since 6.3. Before, only the helper for NAT64 sets the protocol, and it changes the room too.
/// It also marks a batch of TCP segments as being of `family`, so one of the other family cannot then be segmented.
#[inline(never)]
fn shrink_by_translation(packet: &mut Tc, growth: i32, family: Family) -> i64 {
    let rest = growth + if family == Family::V4 { DIFFERENCE } else { -DIFFERENCE };
    let translated = call!(bpf_skb_change_proto(packet, ethertype::of(family), 0));
    translated.and_then(|()| adjust(packet, rest, 0)).err().unwrap_or(0).into()
}

#[inline(always)]
fn adjust(packet: &mut Tc, growth: i32, flags: u32) -> HelperResult {
    call!(bpf_skb_adjust_room(packet, growth, BPF_ADJ_ROOM_MAC, (flags | BPF_F_ADJ_ROOM_FIXED_GSO).into()))
}
