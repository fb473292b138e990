//! Keeps a copy of a packet for a Wi-Fi client. BPF cannot queue, but the controller can send a copy again.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use baton_schema::{Outcome, Reason, ReplayEntry, ReplayKey, limits};

use crate::{
    maps::{self, Find},
    packet::{Packet, opaque},
    parcel::{Exit, Parcel},
    verdict::{Step, Stop, count, count_drop, ensure},
};

/// Where the copy is all that this node wants, it is counted as the packet's end.
#[inline(never)]
pub fn copy<P: Packet>(packet: &mut P, parcel: &mut Parcel) {
    match (store(packet, parcel), parcel.exit) {
        (Ok(()), Exit::Held) => count(parcel, Outcome::Held),
        (Err(Stop::Drop(reason)), Exit::Held) => count_drop(parcel, reason),
        _ => {}
    }
}

/// Fails for a batch of segments and for a jumbo frame, which TCP will send again.
#[inline(always)]
fn store<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    ensure(packet.segment_size() == 0, Reason::HoldFull)?;
    // SAFETY: the entry is this CPU's, and nothing else refers to it.
    let kept = unsafe { &mut *maps::KEEPING.get_ptr_mut(0).ok_or(Reason::KernelRefused)? };
    // Older verifiers learn nothing from `!= 0`, so the range is checked before the 1 is added.
    let last = opaque((usize::from(parcel.inner) + parcel.length as usize).wrapping_sub(1));
    let frame = kept.frame.get_mut(..=last).filter(|_| last < limits::REPLAY_BYTES).ok_or(Reason::HoldFull)?;
    packet.copy_to(frame).map_err(|error| parcel.refused(error))?;
    // SAFETY: the helper takes no arguments.
    kept.at = unsafe { bpf_ktime_get_ns() };
    (kept.start, kept.end) = (parcel.inner.into(), last as u16 + 1);
    kept.delivered = (parcel.exit == Exit::Client).into();

    let client = parcel.exit_hop.destination;
    let slot = match maps::LAST_SLOTS.find(&client) {
        Some(slot) => {
            *slot = slot.wrapping_add(1) % limits::REPLAY_PER_CLIENT;
            *slot
        }
        None => maps::LAST_SLOTS.insert(client, 0, 0).map(|()| 0).map_err(|_| Reason::HoldFull)?,
    };
    // A reference, since the value is larger than the stack.
    let kept: &ReplayEntry = kept;
    maps::REPLAY_BUFFER.insert(ReplayKey { client, slot }, kept, 0).map_err(|_| Reason::HoldFull.into())
}
