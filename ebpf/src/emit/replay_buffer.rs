//! Stores a copy of a packet for a Wi-Fi client. BPF cannot queue, but the controller can send a copy again.

use aya_ebpf::{
    btf_maps::{LruHashMap, PerCpuArray},
    helpers::bpf_ktime_get_ns,
    macros::btf_map,
};
use baton_schema::{Mac, Outcome, Reason, ReplayEntry, ReplayKey, limits};

use crate::{
    context::{Context, plan::Exit},
    counters::{count, count_drop},
    maps::{self, Find},
    packet::Packet,
    stop::{Step, Stop, ensure},
    verifier::opaque,
};

/// The slot that each client's latest packet went into.
#[btf_map]
static REPLAY_SLOTS: LruHashMap<Mac, u16, { limits::REPLAY_ENTRIES }> = LruHashMap::new();

/// An entry is put together here, because it is larger than the stack.
#[btf_map]
static REPLAY_STAGING: PerCpuArray<ReplayEntry, 1> = PerCpuArray::new();

/// Where the copy is all that this node wants, it is counted as the packet's end.
#[inline(never)]
pub fn store<P: Packet>(packet: &mut P, cx: &mut Context) {
    match (try_store(packet, cx), &cx.plan.exit) {
        (Ok(()), Exit::Standby(_)) => count(cx, Outcome::Held),
        (Err(Stop::Drop(reason)), Exit::Standby(_)) => count_drop(cx, reason),
        _ => {}
    }
}

/// Fails for a batch of segments and for a jumbo frame, which TCP will send again.
#[inline(always)]
fn try_store<P: Packet>(packet: &mut P, cx: &mut Context) -> Step {
    ensure(packet.segment_size() == 0, Reason::HoldFull)?;
    // SAFETY: the entry is this CPU's, and nothing else refers to it.
    let entry = unsafe { &mut *REPLAY_STAGING.get_ptr_mut(0).ok_or(Stop::UNREACHABLE)? };
    // Older verifiers learn nothing from `!= 0`, so the range is checked before the 1 is added.
    let last = opaque((cx.ingress.end() as usize).wrapping_sub(1));
    let frame = entry.frame.get_mut(..=last).filter(|_| last < limits::REPLAY_BYTES).ok_or(Reason::HoldFull)?;
    packet.copy_to(frame).map_err(|error| cx.refused(error))?;
    // SAFETY: the helper takes no arguments.
    entry.at = unsafe { bpf_ktime_get_ns() };
    (entry.start, entry.end) = (cx.ingress.inner.into(), last as u16 + 1);
    entry.delivered = matches!(cx.plan.exit, Exit::Client(_)).into();

    let (Exit::Client(hop) | Exit::Standby(hop)) = &cx.plan.exit else { return Err(Stop::UNREACHABLE) };
    let client = hop.destination;
    let slot = match REPLAY_SLOTS.find(&client) {
        Some(latest) => {
            let slot = latest.get().wrapping_add(1) % limits::REPLAY_PER_CLIENT;
            latest.set(slot);
            slot
        }
        None => REPLAY_SLOTS.insert(client, 0, 0).map(|()| 0).map_err(|_| Reason::HoldFull)?,
    };
    // By reference, since the value is larger than the stack.
    let entry: &ReplayEntry = entry;
    maps::REPLAY_BUFFER.insert(ReplayKey { client, slot }, entry, 0).map_err(|_| Reason::HoldFull.into())
}
