//! Remembers what became of a first fragment, so that the later ones, which have no ports, can follow it.

use baton_schema::{Ip, NodeId, Stamp};

use crate::{
    ipv4::datagram::Part,
    maps::{self, Find},
    parcel::Parcel,
};

/// Long enough for a packet's fragments to arrive, and short enough that its identifier is not yet used again.
const LIFETIME_NS: u64 = 2_000_000_000;

/// A hairpinned packet has a fate each way.
#[derive(Clone, Copy)]
pub enum Direction {
    Out,
    In,
}

#[repr(C)]
pub struct FragmentKey {
    source: Ip,
    destination: Ip,
    id: u16,
    protocol: u8,
    direction: u8,
    padding: u32,
}

#[repr(C)]
pub struct Fate {
    /// Going out: the gateway that it was redirected to, or none if it was translated here.
    pub owner: NodeId,
    padding: u32,
    /// Coming in: the client that it was for, or 0 if it was the host's.
    pub client: Ip,
    at: Stamp,
}

/// Does nothing unless the packet is a first fragment.
#[inline(always)]
pub fn record(parcel: &Parcel, direction: Direction, owner: NodeId, client: Ip) {
    if parcel.datagram.part == Part::First {
        // If this fails, the later fragments are counted as orphans.
        let _ = maps::FRAGMENTS.insert(key(parcel, direction), Fate { owner, padding: 0, client, at: parcel.now }, 0);
    }
}

#[inline(always)]
pub fn recall(parcel: &Parcel, direction: Direction) -> Option<&'static Fate> {
    let fate = maps::FRAGMENTS.find(&key(parcel, direction))?;
    (parcel.now < fate.at + LIFETIME_NS).then_some(fate)
}

#[inline(always)]
fn key(parcel: &Parcel, direction: Direction) -> FragmentKey {
    let datagram = &parcel.datagram;
    FragmentKey {
        source: datagram.source,
        destination: datagram.destination,
        id: datagram.id,
        protocol: datagram.protocol,
        direction: direction as u8,
        padding: 0,
    }
}
