//! Counts packets and their bytes, by outcome or by drop reason.

use aya_ebpf::btf_maps::PerCpuArray;
use baton_schema::{Counter, Outcome, Reason};

use crate::{context::Context, maps};

#[inline(always)]
pub fn count(cx: &Context, outcome: Outcome) {
    add(&maps::OUTCOMES, outcome as u32, cx.ingress.frame_length);
}

#[inline(always)]
pub fn count_drop(cx: &Context, reason: Reason) {
    add(&maps::DROPS, reason as u32, cx.ingress.frame_length);
}

#[inline(always)]
fn add<const SLOTS: usize>(counters: &PerCpuArray<Counter, SLOTS>, index: u32, bytes: u32) {
    if let Some(counter) = counters.get_ptr_mut(index) {
        // SAFETY: the entry is this CPU's, and the program runs to its end before another starts here.
        let counter = unsafe { &mut *counter };
        counter.packets += 1;
        counter.bytes += u64::from(bytes);
    }
}
