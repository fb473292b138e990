//! A packet under TC: a socket buffer, which may be a batch of segments, non-linear, or with its checksum unfinished.

use core::{mem::offset_of, ptr};

use aya_ebpf::{
    EbpfContext,
    bindings::{__sk_buff, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC},
    helpers::{
        bpf_clone_redirect, bpf_l4_csum_replace, bpf_redirect, bpf_redirect_neigh, bpf_skb_change_head,
        bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_pull_data,
    },
    programs::TcContext,
};
use baton_schema::{Family, Reason};

use super::{HelperResult, Hop, Packet, helper_result, read_bounds};
use crate::{
    checksum::{Delta, TransportDelta},
    stop::{Step, ensure},
    verifier::opaque,
};

const PACKET_OTHERHOST: u32 = 3;

pub struct Tc(pub TcContext);

/// Reads a field of the socket buffer.
macro_rules! skb_field {
    ($packet:expr, $name:ident) => {
        // SAFETY: the context is valid while the program runs. Volatile, since the verifier wants each load as written.
        unsafe { (&raw const (*$packet.buffer()).$name).read_volatile() }
    };
}

/// Calls a helper whose arguments are the socket buffer and numbers.
macro_rules! call {
    ($helper:ident($packet:expr, $($argument:expr),*)) => {
        // SAFETY: the context is valid while the program runs, and the kernel checks the numbers.
        helper_result(unsafe { $helper($packet.buffer(), $($argument),*) })
    };
}

// After the macros, which it uses.
mod room;

impl Tc {
    #[inline(always)]
    fn buffer(&self) -> *mut __sk_buff {
        self.0.as_ptr().cast()
    }

    /// The ethertype as the kernel knows it, big-endian.
    #[inline(always)]
    pub fn protocol(&self) -> u16 {
        skb_field!(self, protocol) as u16
    }

    /// Puts zeros in front of the packet.
    #[inline(always)]
    pub fn prepend(&mut self, length: u32) -> HelperResult {
        call!(bpf_skb_change_head(self, length, 0))
    }

    #[inline(always)]
    fn add_to_checksum(&mut self, offset: usize, delta: Delta, flags: u32) -> Step {
        let result = call!(bpf_l4_csum_replace(self, offset as u32, 0, delta.fold().into(), flags.into()));
        ensure(result.is_ok(), Reason::Malformed)
    }
}

impl Packet for Tc {
    const IS_XDP: bool = false;
    /// Lets the interface's other filters have their turn.
    const PASS: u32 = TC_ACT_UNSPEC as u32;
    const DROP: u32 = TC_ACT_SHOT as u32;
    const REDIRECT: u32 = TC_ACT_REDIRECT as u32;

    #[inline(always)]
    fn program_context(&self) -> &impl EbpfContext {
        &self.0
    }

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        skb_field!(self, ifindex)
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        skb_field!(self, len)
    }

    #[inline(always)]
    fn segment_size(&self) -> u32 {
        skb_field!(self, gso_size)
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> Option<u16> {
        if skb_field!(self, vlan_present) == 0 { None } else { Some(skb_field!(self, vlan_tci) as u16) }
    }

    #[inline(always)]
    fn is_for_other_host(&self) -> bool {
        skb_field!(self, pkt_type) == PACKET_OTHERHOST
    }

    #[inline(always)]
    fn bounds(&self) -> (usize, usize) {
        // SAFETY: `data_end` follows `data`.
        unsafe { read_bounds::<{ offset_of!(__sk_buff, data) }>(self.0.as_ptr()) }
    }

    #[inline(always)]
    fn pull(&mut self, length: usize) {
        let ((start, end), whole) = (self.bounds(), self.length());
        let linear = opaque(end - start) as u32;
        if linear < whole && linear < length as u32 {
            // A failure shows in the bounds.
            let _ = call!(bpf_skb_pull_data(self, whole.min(length as u32)));
        }
    }

    #[inline(always)]
    fn copy_to(&self, buffer: &mut [u8]) -> HelperResult {
        // SAFETY: the helper writes no more than the buffer's length.
        helper_result(unsafe {
            bpf_skb_load_bytes(self.0.as_ptr(), 0, buffer.as_mut_ptr().cast(), buffer.len() as u32)
        })
    }

    #[inline(always)]
    fn update_checksum(&mut self, offset: usize, delta: TransportDelta) -> Step {
        let flags = if delta.is_udp { BPF_F_MARK_MANGLED_0 } else { 0 };
        self.add_to_checksum(offset, delta.pseudo_header, flags | BPF_F_PSEUDO_HDR)?;
        self.add_to_checksum(offset, delta.content, flags)
    }

    #[inline(always)]
    fn trim(&mut self, length: u32) -> HelperResult {
        call!(bpf_skb_change_tail(self, length, 0))
    }

    #[inline(always)]
    fn encapsulate(&mut self, growth: i32, family: Family, was_encapsulated: bool) -> HelperResult {
        room::encapsulate(self, growth, family, was_encapsulated)
    }

    #[inline(always)]
    fn decapsulate(&mut self, growth: i32, family: Family) -> HelperResult {
        room::shrink(self, growth, family)
    }

    #[inline(always)]
    fn send_copy(&mut self, ifindex: u32) -> HelperResult {
        // A positive result is the queue's congestion notice, and the queue counts its own drops.
        call!(bpf_clone_redirect(self, ifindex, 0)).or_else(|error| if error > 0 { Ok(()) } else { Err(error) })
    }

    #[inline(always)]
    fn redirect(&mut self, hop: &Hop) {
        // SAFETY: both take numbers, and a null next hop asks for a route lookup.
        unsafe {
            if hop.resolved {
                bpf_redirect(hop.ifindex, 0)
            } else {
                bpf_redirect_neigh(hop.ifindex, ptr::null_mut(), 0, 0)
            }
        };
    }

    #[inline(always)]
    fn reflect(&mut self) -> u32 {
        // SAFETY: the helper takes numbers.
        unsafe { bpf_redirect(self.ifindex(), 0) as u32 }
    }
}
