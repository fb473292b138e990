//! What is known about the packet in hand, and what is planned for it.
//!
//! It lives in a per-CPU map and not on the stack. The verifier does not follow the contents of maps, so the paths
//! through one stage do not multiply those through the next.

use aya_ebpf::helpers::bpf_ktime_get_coarse_ns;
use baton_schema::{
    Mac, NodeId, Outcome, Reason, Stamp, limits,
    overlay::{self, Header, flag},
};

use crate::{
    ipv4::{
        datagram::{Datagram, Ends},
        outer::Tunnel,
    },
    maps,
    packet::Packet,
    verdict::Stop,
    wire::Ethernet,
};

/// Where the client's IP packet starts in a bare frame, and in one with overlay headers.
pub const BARE: u8 = size_of::<Ethernet>() as u8;
pub const WRAPPED: u8 = BARE + overlay::OVERHEAD as u8;

/// The fields up to `exit` are set for each packet. The rest mean something only once a stage has filled them.
pub struct Parcel {
    pub now: Stamp,
    pub ifindex: u32,
    /// The frame's length on arrival.
    pub frame_length: u32,
    /// What a helper answered when it refused, or 0.
    pub error: i32,
    /// [`BARE`] or [`WRAPPED`].
    pub inner: u8,
    pub origin: Origin,
    /// The changes that [`rewrite`](crate::ipv4::rewrite) will make, as its bits.
    pub edits: u8,
    /// Something to count besides the packet's end.
    pub passage: Option<Outcome>,
    /// Why some of the destinations get no copy.
    pub shortfall: Option<Reason>,
    /// A copy is to be kept for the client that `exit_hop` names.
    pub keeps: bool,
    pub exit: Exit,

    /// The length of the inner packet, and of the longest that it becomes when a batch is cut into segments.
    pub length: u32,
    pub segment_length: u32,
    /// The DSCP bits, which the outer header repeats so that radios can put calls first.
    pub class: u8,
    /// For an exception, the size that would have fitted.
    pub mtu: u16,
    /// Where a [`repeat`](crate::repeat::repeat) keeps its place or its result.
    pub cursor: i32,
    pub datagram: Datagram,
    pub translated: Ends,
    pub header: Header,
    pub exit_hop: Hop,
    pub legs: [Leg; limits::SERVING_SET],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Interface,
    Injected,
    /// Injected for the last time: it may not be held again.
    Replayed,
}

/// How the packet leaves the overlay at this node, if it does.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    None,
    Client,
    Uplink,
    Piece,
    /// The kept copy is all that this node wants.
    Held,
}

/// The next device on a packet's way.
#[derive(Clone, Copy)]
pub struct Hop {
    pub ifindex: u32,
    pub destination: Mac,
    pub source: Mac,
    /// XDP may redirect there.
    pub xdp: bool,
    /// False if the kernel must find `destination`.
    pub resolved: bool,
}

/// One copy of the packet, for one link.
#[derive(Clone, Copy)]
pub struct Leg {
    pub hop: Hop,
    pub tunnel: Tunnel,
    pub secret: [u32; 2],
    pub peer: NodeId,
    /// The largest inner packet that fits.
    pub mtu: u16,
    /// The destinations that this copy is for; 0 if the leg is not used.
    pub pending: u8,
}

impl Parcel {
    #[inline(always)]
    pub fn begin(packet: &impl Packet) -> Option<&'static mut Self> {
        // SAFETY: the entry is this CPU's, and has a parcel's size and alignment. It holds zeros or an earlier parcel,
        // and both are valid for every field.
        let parcel = unsafe { &mut *maps::PARCEL.get_ptr_mut(0)?.cast::<Self>() };
        // SAFETY: the helper takes no arguments.
        parcel.now = unsafe { bpf_ktime_get_coarse_ns() };
        parcel.ifindex = packet.ifindex();
        parcel.frame_length = packet.length();
        parcel.error = 0;
        parcel.inner = BARE;
        parcel.origin = Origin::Interface;
        parcel.edits = 0;
        parcel.passage = None;
        parcel.shortfall = None;
        parcel.keeps = false;
        parcel.exit = Exit::None;
        Some(parcel)
    }

    #[inline(always)]
    pub fn is_wrapped(&self) -> bool {
        self.inner == WRAPPED
    }

    #[inline(always)]
    pub fn pending(&self) -> u8 {
        self.header.flags & flag::PENDING
    }

    /// The bits of the places in the header's list that name `node`.
    #[inline(always)]
    pub fn places_of(&self, node: NodeId) -> u8 {
        let ([a, b, c], node) = (self.header.destinations, node.0.to_be());
        u8::from(a == node) | u8::from(b == node) << 1 | u8::from(c == node) << 2
    }

    #[inline(always)]
    pub fn is_pending_for(&self, node: NodeId) -> bool {
        self.pending() & self.places_of(node) != 0
    }

    /// Sends the packet to one node instead. The rest of the header stays, so the hop limit still ends any loop.
    #[inline(always)]
    pub fn readdress(&mut self, kind: u8, node: NodeId) {
        self.header.kind = kind;
        self.header.destinations = [node.0.to_be(), 0, 0];
        self.header.flags = self.header.flags & !flag::PENDING | 1;
    }

    /// Notes a helper's error for the log.
    #[inline(always)]
    pub fn refused(&mut self, error: i32) -> Stop {
        self.error = error;
        Stop::Drop(Reason::KernelRefused)
    }
}
