//! Remembers what became of a first fragment, so that the later ones, which have no ports, can follow it.

use aya_ebpf::{btf_maps::LruHashMap, macros::btf_map};
use baton_schema::{Cause, Ip, NodeId, Reason, Stamp};
use zerocopy::FromBytes;

use crate::{
    context::{Parsed, datagram::Part, ingress::Origin},
    maps::{Find, Shared},
    stop::{Step, Stop},
};

/// Long enough for a packet's fragments to arrive, and short enough that its identifier is not yet used again.
const LIFETIME_NS: u64 = 2_000_000_000;

#[btf_map]
static FRAGMENTS: LruHashMap<FragmentKey, FragmentVerdict, 2048> = LruHashMap::new();

/// A hairpinned packet has a verdict each way.
#[derive(Clone, Copy)]
pub enum Direction {
    Out,
    In,
}

#[repr(C)]
struct FragmentKey {
    source: Ip,
    destination: Ip,
    id: u32,
    direction: u32,
}

#[repr(C)]
#[derive(FromBytes)]
pub struct FragmentVerdict {
    /// Coming in: the client that it was for, or none if it was the host's.
    pub client: Ip,
    /// Going out: the gateway that it was redirected to, or none if it was translated here.
    pub owner: NodeId,
    padding: u32,
    at: Stamp,
}

/// Does nothing unless the packet is a first fragment. The client is the destination that it is translated to, if any.
#[inline(always)]
pub fn record(cx: &Parsed, direction: Direction, owner: NodeId) {
    #[inline(never)]
    fn insert(cx: &Parsed, direction: Direction, owner: NodeId) {
        let client = cx.edits.destination.map_or(Ip::NONE, |client| client.address);
        // If this fails, the later fragments are counted as orphans.
        let _ =
            FRAGMENTS.insert(key(cx, direction), FragmentVerdict { client, owner, padding: 0, at: cx.epoch.now }, 0);
    }
    if cx.datagram.ip.part == Part::First {
        insert(cx, direction, owner);
    }
}

/// What became of the first fragment. If it has not come, the controller holds this one for as long as it will.
#[inline(always)]
pub fn follow(cx: &Parsed, direction: Direction) -> Step<FragmentVerdict> {
    #[inline(never)]
    fn find(cx: &Parsed, direction: Direction) -> Option<&'static Shared<FragmentVerdict>> {
        FRAGMENTS.find(&key(cx, direction)).filter(|verdict| cx.epoch.now < verdict.get().at + LIFETIME_NS)
    }
    match find(cx, direction) {
        Some(verdict) => Ok(verdict.get()),
        None if cx.ingress.origin == Origin::LastAttempt => Err(Stop::Drop(Reason::OrphanFragment)),
        None => Err(Stop::Exception(Cause::EarlyFragment)),
    }
}

#[inline(always)]
fn key(cx: &Parsed, direction: Direction) -> FragmentKey {
    let ip = &cx.datagram.ip;
    FragmentKey { source: ip.source, destination: ip.destination, id: ip.id, direction: direction as u32 }
}
