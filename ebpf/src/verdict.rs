//! How a packet's journey ends: the one place that turns a result into a counter and an action.

use aya_ebpf::{EbpfContext, btf_maps::PerCpuArray};
use aya_log_ebpf::warn;
use baton_schema::{Cause, Counter, Outcome, Reason};

use crate::{budget, exception, maps, packet::Packet, parcel::Parcel};

/// Why a packet goes no further down the stages.
// The alignment makes it one integer to the compiler: a BPF function cannot return a pair.
#[repr(u8, align(4))]
#[derive(Clone, Copy)]
pub enum Stop {
    Drop(Reason),
    /// The controller gets it.
    Except(Cause),
    /// It has become its own answer, and goes back the way it came.
    Reflect,
    /// It is not Baton's.
    Host,
    /// XDP cannot finish it, and has not changed it.
    LeaveToTc,
    /// It needs nothing more, and has been counted.
    Done,
}

impl From<Reason> for Stop {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self::Drop(reason)
    }
}

impl From<Cause> for Stop {
    #[inline(always)]
    fn from(cause: Cause) -> Self {
        Self::Except(cause)
    }
}

pub type Step<T = ()> = Result<T, Stop>;

#[inline(always)]
pub fn ensure(condition: bool, otherwise: impl Into<Stop>) -> Step {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

/// Goes on only under TC.
#[inline(always)]
pub fn needs_tc<P: Packet>() -> Step {
    ensure(!P::IS_XDP, Stop::LeaveToTc)
}

/// `Ok` means that the packet has been redirected.
#[inline(always)]
pub fn conclude<P: Packet>(packet: &mut P, parcel: &mut Parcel, result: Step<Outcome>) -> u32 {
    let action = match result {
        Ok(outcome) => {
            count(parcel, outcome);
            P::REDIRECT
        }
        Err(Stop::Host | Stop::LeaveToTc) => return P::PASS,
        Err(stop) => {
            // By way of the parcel, or the verifier would walk the rest once for each reason.
            parcel.stop = stop;
            halt(packet, parcel.afresh())
        }
    };
    if action != P::PASS {
        let parcel = parcel.afresh();
        if let Some(passage) = parcel.passage {
            count(parcel, passage);
        }
        if parcel.error != 0 {
            log_refusal(packet.context(), parcel);
        }
    }
    action
}

#[inline(never)]
fn halt<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> u32 {
    match parcel.stop {
        Stop::Reflect => {
            count(parcel, Outcome::Answered);
            return packet.reflect();
        }
        Stop::Except(_) if P::IS_XDP => return P::PASS,
        Stop::Except(cause) => exception::raise(packet, parcel, cause),
        Stop::Drop(reason) => count_drop(parcel, reason),
        Stop::Done | Stop::Host | Stop::LeaveToTc => {}
    }
    P::DROP
}

#[inline(always)]
pub fn count(parcel: &Parcel, outcome: Outcome) {
    add(&maps::OUTCOMES, outcome as u32, parcel.frame_length);
}

#[inline(always)]
pub fn count_drop(parcel: &Parcel, reason: Reason) {
    add(&maps::DROPS, reason as u32, parcel.frame_length);
}

#[inline(always)]
fn add<const SLOTS: usize>(counters: &PerCpuArray<Counter, SLOTS>, index: u32, bytes: u32) {
    if let Some(tally) = counters.get_ptr_mut(index) {
        // SAFETY: the entry is this CPU's, and the program runs to its end before another starts here.
        let tally = unsafe { &mut *tally };
        tally.packets += 1;
        tally.bytes += u64::from(bytes);
    }
}

#[inline(never)]
fn log_refusal(context: &impl EbpfContext, parcel: &Parcel) {
    if budget::LOG.admits(0, parcel.now) {
        warn!(context, "the kernel refused a packet from interface {} with error {}", parcel.ifindex, parcel.error);
    }
}
