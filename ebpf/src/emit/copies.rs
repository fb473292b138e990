//! The copies of a packet: one for each link of a bi-cast, and one for the replay buffer. Only TC can make them.

use core::ops::ControlFlow;

use baton_schema::{Cause, Outcome, Reason, limits};

use super::{encapsulation::encapsulate, replay_buffer};
use crate::{
    context::Context,
    counters::{count, count_drop},
    exception,
    packet::Packet,
    stop::{Step, Stop, ensure},
    verifier::{opaque, repeat},
};

/// Sends all but the packet itself, which is then for the plan's exit or else for its egress.
#[inline(never)]
pub fn send<P: Packet>(packet: &mut P, cx: &mut Context) {
    if cx.plan.buffers {
        replay_buffer::store(packet, cx);
    }
    cx.barrier();
    let Some(egresses) = cx.plan.egresses.entries() else { return };
    // The kernel resolves a next hop only for the packet itself, and not for a copy.
    let unresolved = egresses.iter().position(|entry| entry.as_ref().is_some_and(|egress| !egress.hop.resolved));
    cx.scratch.original_egress = cx.plan.exit.is_none().then_some(unresolved.unwrap_or(0) as u8);
    cx.barrier();
    repeat(limits::SERVING_SET as u32, |index| {
        if let Err(Stop::Drop(reason)) = send_one(packet, cx, index) {
            count_drop(cx, reason);
        }
        ControlFlow::Continue(())
    });
    let Some(egresses) = cx.plan.egresses.entries() else { return };
    if let Some(original) = cx.scratch.original_egress.and_then(|index| egresses.get(opaque(index.into()))) {
        cx.plan.egress = *original;
    }
}

#[inline(always)]
fn send_one<P: Packet>(packet: &mut P, cx: &mut Context, index: u32) -> Step {
    let entry = cx.plan.egresses.entries().and_then(|entries| entries.get(opaque(index as usize))).ok_or(Stop::Done)?;
    ensure(entry.is_some() && cx.scratch.original_egress != Some(index as u8), Stop::Done)?;
    cx.plan.egress = *entry;
    cx.barrier();
    encapsulate(packet, cx)?;
    cx.barrier();
    let egress = cx.plan.egress.as_ref().ok_or(Stop::UNREACHABLE)?;
    if cx.ingress.segment_length > egress.mtu.into() {
        cx.report.mtu = egress.mtu;
        exception::raise(packet, cx, Cause::Oversize);
        return Ok(());
    }
    ensure(egress.hop.resolved, Reason::NoRoute)?;
    packet.send_copy(egress.hop.ifindex).map_err(|error| cx.refused(error))?;
    count(cx, Outcome::Cloned);
    Ok(())
}
