//! Copies frames to the controller's rings, within their senders' budgets.

use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE},
    helpers::{bpf_ringbuf_output, bpf_ringbuf_query},
};
use baton_schema::{Cause, Exception, Outcome, Reason, limits};

use crate::{
    budget::{self, Budget},
    ip,
    maps::{self, Find},
    packet::{Packet, opaque},
    parcel::{Origin, Parcel},
    verdict::{Step, Stop, count, count_drop, ensure, needs_tc},
    wire::{Address, Ethernet, MacBits},
};

/// Bytes copied where the headers are all that matters.
const HEAD_BYTES: usize = 128;

/// An entry of a ring, put together here because a ring can only reserve a constant size.
#[repr(C)]
pub struct Record {
    head: Exception,
    frame: [u8; limits::EXCEPTION_BYTES],
}

/// Hands the frame over as it now is, and counts it as excepted or dropped.
#[inline(never)]
pub fn raise<P: Packet>(packet: &mut P, parcel: &mut Parcel, cause: Cause) {
    let limit = if cause == Cause::EchoReply { HEAD_BYTES } else { limits::EXCEPTION_BYTES };
    match admit(packet, parcel, cause).and_then(|()| submit(packet, parcel, cause, limit)) {
        Err(Stop::Drop(reason)) => count_drop(parcel, reason),
        _ => count(parcel, Outcome::Excepted),
    }
}

/// Tells the controller of a client that it does not expect here. The frame goes on, so nothing is counted.
#[inline(always)]
pub fn notice<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    needs_tc::<P>()?;
    if admit_client(packet, parcel, true).is_ok() {
        // If the ring is full, the client's next frame tries again.
        let _ = submit(packet, parcel, Cause::Client, HEAD_BYTES);
    }
    Ok(())
}

#[inline(always)]
fn admit<P: Packet>(packet: &mut P, parcel: &Parcel, cause: Cause) -> Step {
    match cause {
        Cause::EchoReply => Ok(()),
        Cause::Control => spend(budget::CONTROL, packet.view::<Ethernet>(0_u8)?.source.bits(), parcel),
        Cause::Client | Cause::UnknownSource | Cause::Multicast => {
            ensure(cause == Cause::Client || has_room_for_work(), Reason::ControllerBusy)?;
            admit_client(packet, parcel, false)
        }
        _ => {
            ensure(has_room_for_work(), Reason::ControllerBusy)?;
            // Pieces and pings were paid for where they were made, and injected packets when they first came.
            if matches!(cause, Cause::OverlayFragment | Cause::Ping) || parcel.origin != Origin::Interface {
                return Ok(());
            }
            spend(budget::WORK, ip::client_of(packet, parcel).map_or(0, Address::digest).into(), parcel)?;
            spend(budget::ALL_WORK, 0, parcel)
        }
    }
}

#[inline(never)]
fn admit_client<P: Packet>(packet: &mut P, parcel: &Parcel, is_notice: bool) -> Step {
    let mac = packet.view::<Ethernet>(0_u8)?.source;
    spend(if is_notice { budget::NOTICES } else { budget::REQUESTS }, mac.bits(), parcel)?;
    let all = if maps::CLIENTS.find(&mac).is_some() { budget::ALL_KNOWN } else { budget::ALL_STRANGERS };
    spend(all, is_notice.into(), parcel)
}

#[inline(always)]
fn spend(budget: Budget, sender: u64, parcel: &Parcel) -> Step {
    ensure(budget.admits(sender, parcel.now), Reason::RateLimited)
}

/// The last quarter of the ring is kept for DHCP, ARP and roams.
#[inline(always)]
fn has_room_for_work() -> bool {
    // SAFETY: the map is a ring.
    let query = |what: u32| unsafe { bpf_ringbuf_query((&raw const maps::EXCEPTIONS).cast_mut().cast(), what.into()) };
    query(BPF_RB_AVAIL_DATA) < query(BPF_RB_RING_SIZE) / 4 * 3
}

#[inline(never)]
fn submit<P: Packet>(packet: &mut P, parcel: &mut Parcel, cause: Cause, limit: usize) -> Step {
    // SAFETY: the entry is this CPU's, and nothing else refers to it.
    let record = unsafe { &mut *maps::RECORD.get_ptr_mut(0).ok_or(Reason::KernelRefused)? };
    record.head = Exception {
        at: parcel.now,
        ifindex: parcel.ifindex,
        length: packet.length(),
        mtu: if matches!(cause, Cause::Oversize | Cause::OversizeForUplink) { parcel.mtu } else { 0 },
        segment_size: packet.segment_size() as u16,
        cause: cause as u8,
        wrapped: parcel.is_wrapped().into(),
        padding: 0,
    };
    // Older verifiers learn nothing from `!= 0`, so the range is checked before the 1 is added.
    let last = opaque(limit.min(record.head.length as usize).wrapping_sub(1));
    let frame = record.frame.get_mut(..=last).filter(|_| last < limits::EXCEPTION_BYTES).ok_or(Reason::Malformed)?;
    let size = (size_of::<Exception>() + frame.len()) as u64;
    packet.copy_to(frame).map_err(|error| parcel.refused(error))?;

    let is_control = matches!(cause, Cause::Control | Cause::EchoReply);
    let ring = if is_control { &raw const maps::CONTROL } else { &raw const maps::EXCEPTIONS };
    // SAFETY: the map is a ring, and `size` is within the record.
    let answer = unsafe { bpf_ringbuf_output(ring.cast_mut().cast(), (&raw mut *record).cast(), size, 0) };
    ensure(answer == 0, Reason::ControllerBusy)
}
