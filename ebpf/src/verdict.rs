//! The one place that turns a packet's result into its counters and an action for the kernel.

use aya_ebpf::EbpfContext;
use aya_log_ebpf::warn;
use baton_schema::Outcome;

use crate::{
    context::Context,
    counters::{count, count_drop},
    exception,
    packet::Packet,
    rate_limit,
    stop::{Step, Stop},
};

/// `Ok` means that the packet has been redirected.
#[inline(always)]
pub fn finish<P: Packet>(packet: &mut P, cx: &mut Context, result: Step<Outcome>) -> u32 {
    let action = match result {
        Ok(outcome) => {
            count(cx, outcome);
            P::REDIRECT
        }
        Err(Stop::Host | Stop::LeaveToTc) => return P::PASS,
        Err(stop) => {
            let stop = cx.hide(stop);
            finish_stopped(packet, cx, stop)
        }
    };
    if action != P::PASS {
        cx.barrier();
        if let Some(outcome) = cx.report.extra_outcome {
            count(cx, outcome);
        }
        if cx.report.error != 0 {
            log_refusal(packet.program_context(), cx);
        }
    }
    action
}

#[inline(never)]
fn finish_stopped<P: Packet>(packet: &mut P, cx: &mut Context, stop: Stop) -> u32 {
    match stop {
        Stop::Reflect => {
            count(cx, Outcome::Answered);
            return packet.reflect();
        }
        Stop::Exception(_) if P::IS_XDP => return P::PASS,
        Stop::Exception(cause) => exception::raise(packet, cx, cause),
        Stop::Drop(reason) => count_drop(cx, reason),
        Stop::Done | Stop::Host | Stop::LeaveToTc => {}
    }
    P::DROP
}

#[inline(never)]
fn log_refusal(program: &impl EbpfContext, cx: &Context) {
    if rate_limit::LOG.admits(0, cx.epoch.now) {
        let (ifindex, error) = (cx.ingress.ifindex, cx.report.error);
        warn!(program, "the kernel refused a packet from interface {} with error {}", ifindex, error);
    }
}
