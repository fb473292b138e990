//! A packet under XDP: one run of bytes with finished checksums, which can be neither copied nor held.

use core::mem::offset_of;

use aya_ebpf::{
    EbpfContext,
    bindings::{xdp_action, xdp_md},
    helpers::{bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_adjust_tail},
    programs::XdpContext,
};
use baton_schema::Family;

use super::{HelperResult, Hop, Packet, helper_result, read_bounds};
use crate::{checksum::TransportDelta, headers::Field, stop::Step, verifier::opaque};

const EOPNOTSUPP: i32 = -95;

pub struct Xdp(pub XdpContext);

impl Packet for Xdp {
    const IS_XDP: bool = true;
    const PASS: u32 = xdp_action::XDP_PASS;
    const DROP: u32 = xdp_action::XDP_DROP;
    const REDIRECT: u32 = xdp_action::XDP_REDIRECT;

    #[inline(always)]
    fn program_context(&self) -> &impl EbpfContext {
        &self.0
    }

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0.ctx).ingress_ifindex }
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        let (start, end) = self.bounds();
        opaque(end - start) as u32
    }

    #[inline(always)]
    fn segment_size(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> Option<u16> {
        None
    }

    #[inline(always)]
    fn is_for_other_host(&self) -> bool {
        false
    }

    #[inline(always)]
    fn bounds(&self) -> (usize, usize) {
        // SAFETY: `data_end` follows `data`.
        unsafe { read_bounds::<{ offset_of!(xdp_md, data) }>(self.0.as_ptr()) }
    }

    #[inline(always)]
    fn pull(&mut self, _: usize) {}

    #[inline(always)]
    fn copy_to(&self, _: &mut [u8]) -> HelperResult {
        Err(EOPNOTSUPP)
    }

    #[inline(always)]
    fn update_checksum(&mut self, offset: usize, delta: TransportDelta) -> Step {
        let checksum = self.view::<Field<u16, 0>>(offset)?;
        checksum.set(delta.applied_to(checksum.get()));
        Ok(())
    }

    #[inline(always)]
    fn trim(&mut self, length: u32) -> HelperResult {
        // SAFETY: the context is valid while the program runs, and the kernel checks the number.
        helper_result(unsafe { bpf_xdp_adjust_tail(self.0.ctx, length as i32 - self.length() as i32) })
    }

    #[inline(always)]
    fn encapsulate(&mut self, growth: i32, family: Family, _: bool) -> HelperResult {
        self.decapsulate(growth, family)
    }

    #[inline(always)]
    fn decapsulate(&mut self, growth: i32, _: Family) -> HelperResult {
        // SAFETY: the context is valid while the program runs, and the kernel checks the number.
        helper_result(unsafe { bpf_xdp_adjust_head(self.0.ctx, -growth) })
    }

    #[inline(always)]
    fn send_copy(&mut self, _: u32) -> HelperResult {
        Err(EOPNOTSUPP)
    }

    #[inline(always)]
    fn redirect(&mut self, hop: &Hop) {
        // SAFETY: the helper takes numbers.
        unsafe { bpf_redirect(hop.ifindex, 0) };
    }

    #[inline(always)]
    fn reflect(&mut self) -> u32 {
        xdp_action::XDP_TX
    }
}
