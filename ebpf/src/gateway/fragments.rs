//! Remembers what became of a first fragment, so that the later ones, which have no ports, can follow it.

use baton_schema::{Ip, NodeId, Stamp};

use crate::{
    ip::datagram::Part,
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
    id: u32,
    direction: u32,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Fate {
    /// Coming in: the client that it was for, or none if it was the host's.
    pub client: Ip,
    /// Going out: the gateway that it was redirected to, or none if it was translated here.
    pub owner: NodeId,
    padding: u32,
    at: Stamp,
}

/// Does nothing unless the packet is a first fragment. The client is the parcel's new destination.
#[inline(always)]
pub fn record(parcel: &Parcel, direction: Direction, owner: NodeId) {
    #[inline(never)]
    fn insert(parcel: &Parcel, direction: Direction, owner: NodeId) {
        let fate = Fate { client: parcel.new_destination.address, owner, padding: 0, at: parcel.now };
        // If this fails, the later fragments are counted as orphans.
        let _ = maps::FRAGMENTS.insert(key(parcel, direction), fate, 0);
    }
    if parcel.datagram.ip.part == Part::First {
        insert(parcel, direction, owner);
    }
}

/// Whether the first fragment has been seen. Its fate is then in the parcel.
#[inline(never)]
pub fn recall(parcel: &mut Parcel, direction: Direction) -> bool {
    let Some(fate) = maps::FRAGMENTS.find(&key(parcel, direction)) else { return false };
    parcel.fate = *fate;
    parcel.now < fate.at + LIFETIME_NS
}

#[inline(always)]
fn key(parcel: &Parcel, direction: Direction) -> FragmentKey {
    let ip = &parcel.datagram.ip;
    FragmentKey { source: ip.source, destination: ip.destination, id: ip.id, direction: direction as u32 }
}
