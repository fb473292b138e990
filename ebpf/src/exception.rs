//! Copies frames to the controller's rings, within their senders' rate limits.

use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE},
    btf_maps::PerCpuArray,
    helpers::{bpf_ringbuf_output, bpf_ringbuf_query},
    macros::btf_map,
};
use baton_schema::{Cause, Exception, Family, Ip, Outcome, Reason, limits};

use crate::{
    address::{IpWords, MacBits},
    context::{Context, ingress::Origin},
    counters::{count, count_drop},
    headers::{ipv4::Ipv4, ipv6::Ipv6},
    maps::{self, Find},
    packet::Packet,
    parse,
    rate_limit::{self, RateLimit},
    stop::{Step, Stop, ensure},
    verifier::opaque,
};

/// Bytes copied where the headers are all that matters.
const HEADER_BYTES: usize = 128;

/// An entry of a ring is put together here, because a ring can reserve only a constant size.
#[btf_map]
static RING_STAGING: PerCpuArray<RingEntry, 1> = PerCpuArray::new();

#[repr(C)]
struct RingEntry {
    header: Exception,
    frame: [u8; limits::EXCEPTION_BYTES],
}

/// Hands the frame over as it is at this point, and counts it as an exception or as dropped.
#[inline(never)]
pub fn raise<P: Packet>(packet: &mut P, cx: &mut Context, cause: Cause) {
    let limit = if cause == Cause::EchoReply { HEADER_BYTES } else { limits::EXCEPTION_BYTES };
    match admit(packet, cx, cause).and_then(|()| submit(packet, cx, cause, limit)) {
        Err(Stop::Drop(reason)) => count_drop(cx, reason),
        _ => count(cx, Outcome::Excepted),
    }
}

/// Tells the controller of the sender, unless it is expected here. The frame goes on, so nothing is counted.
#[inline(always)]
pub fn report_sender<P: Packet>(packet: &mut P, cx: &mut Context) -> Step {
    if cx.sender.is_expected {
        return Ok(());
    }
    packet.require_tc()?;
    if admit_client(packet, cx, true).is_ok() {
        // If the ring is full, the client's next frame tries again.
        let _ = submit(packet, cx, Cause::Client, HEADER_BYTES);
    }
    Ok(())
}

#[inline(always)]
fn admit<P: Packet>(packet: &mut P, cx: &Context, cause: Cause) -> Step {
    match cause {
        Cause::EchoReply => Ok(()),
        Cause::Control => take_token(rate_limit::CONTROL, packet.ethernet()?.source.get().bits(), cx),
        Cause::Client | Cause::UnknownSource | Cause::Multicast => {
            ensure(cause == Cause::Client || has_room_for_work(), Reason::ControllerBusy)?;
            admit_client(packet, cx, false)
        }
        _ => {
            ensure(has_room_for_work(), Reason::ControllerBusy)?;
            // Fragments and pings were limited where they were made, and injected packets when they first came.
            if matches!(cause, Cause::OverlayFragment | Cause::Ping) || cx.ingress.origin != Origin::Interface {
                return Ok(());
            }
            take_token(rate_limit::WORK, client_of(packet, cx).map_or(0, Ip::digest).into(), cx)?;
            take_token(rate_limit::ALL_WORK, 0, cx)
        }
    }
}

#[inline(never)]
fn admit_client<P: Packet>(packet: &mut P, cx: &Context, is_report: bool) -> Step {
    let mac = packet.ethernet()?.source.get();
    take_token(if is_report { rate_limit::REPORTS } else { rate_limit::REQUESTS }, mac.bits(), cx)?;
    let all = if maps::CLIENTS.find(&mac).is_some() { rate_limit::ALL_KNOWN } else { rate_limit::ALL_UNKNOWN };
    take_token(all, is_report.into(), cx)
}

#[inline(always)]
fn take_token(limit: RateLimit, sender: u64, cx: &Context) -> Step {
    ensure(limit.admits(sender, cx.epoch.now), Reason::RateLimited)
}

/// The client that the inner packet is from, or else the one that it is for. A relay has not parsed it.
#[inline(always)]
fn client_of<P: Packet>(packet: &mut P, cx: &Context) -> Step<Ip> {
    let choose = |family, source, destination| {
        if cx.epoch.settings.clients[family].contains(source) { source } else { destination }
    };
    match parse::inner_family(packet, cx)? {
        Family::V4 => packet.view::<Ipv4>(cx.ingress.inner).map(|ip| choose(Family::V4, ip.source(), ip.destination())),
        Family::V6 => packet.view::<Ipv6>(cx.ingress.inner).map(|ip| choose(Family::V6, ip.source(), ip.destination())),
    }
}

/// The last quarter of the ring is reserved for DHCP, ARP and roams.
#[inline(always)]
fn has_room_for_work() -> bool {
    // SAFETY: the map is a ring.
    let query = |what: u32| unsafe { bpf_ringbuf_query((&raw const maps::EXCEPTIONS).cast_mut().cast(), what.into()) };
    query(BPF_RB_AVAIL_DATA) < query(BPF_RB_RING_SIZE) / 4 * 3
}

#[inline(never)]
fn submit<P: Packet>(packet: &mut P, cx: &mut Context, cause: Cause, limit: usize) -> Step {
    // SAFETY: the entry is this CPU's, and nothing else refers to it.
    let entry = unsafe { &mut *RING_STAGING.get_ptr_mut(0).ok_or(Stop::UNREACHABLE)? };
    entry.header = Exception {
        at: cx.epoch.now,
        ifindex: cx.ingress.ifindex,
        length: packet.length(),
        mtu: if matches!(cause, Cause::Oversize | Cause::OversizeForUplink) { cx.report.mtu } else { 0 },
        segment_size: packet.segment_size() as u16,
        cause: cause as u8,
        wrapped: cx.ingress.is_encapsulated().into(),
        padding: 0,
    };
    // Older verifiers learn nothing from `!= 0`, so the range is checked before the 1 is added.
    let last = opaque(limit.min(entry.header.length as usize).wrapping_sub(1));
    let frame = entry.frame.get_mut(..=last).filter(|_| last < limits::EXCEPTION_BYTES).ok_or(Reason::Malformed)?;
    let size = (size_of::<Exception>() + frame.len()) as u64;
    packet.copy_to(frame).map_err(|error| cx.refused(error))?;

    let is_control = matches!(cause, Cause::Control | Cause::EchoReply);
    let ring = if is_control { &raw const maps::CONTROL } else { &raw const maps::EXCEPTIONS };
    // SAFETY: the map is a ring, and `size` is within the entry.
    let result = unsafe { bpf_ringbuf_output(ring.cast_mut().cast(), (&raw mut *entry).cast(), size, 0) };
    ensure(result == 0, Reason::ControllerBusy)
}
