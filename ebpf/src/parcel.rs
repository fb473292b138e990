//! What is known about the packet in hand, and what is planned for it.
//!
//! It lives in a per-CPU map and not on the stack. The verifier does not follow the contents of maps, so the paths
//! through one stage do not multiply those through the next.

use aya_ebpf::helpers::bpf_ktime_get_coarse_ns;
use baton_schema::{FlowKey, Outcome, Reason, Settings, Stamp, limits, overlay::Header};

use crate::{
    access::Sender,
    gateway::{flows::Course, fragments::Fate},
    ip::datagram::{Datagram, Endpoint},
    maps,
    memo::Memory,
    packet::Packet,
    route::{Hop, Leg},
    verdict::Stop,
    wire::Ethernet,
};

/// Where the IP packet starts in a frame.
pub const BARE: u8 = size_of::<Ethernet>() as u8;

/// The fields up to `exit` are set for each packet. The next mean something only once a stage has filled them, and the
/// last three outlast the packet.
#[repr(C)]
pub struct Parcel {
    pub now: Stamp,
    pub ifindex: u32,
    /// The frame's length on arrival.
    pub frame_length: u32,
    /// What a helper answered when it refused, or 0.
    pub error: i32,
    /// Something to count besides the packet's end.
    pub passage: Option<Outcome>,
    /// Why some of the destinations get no copy.
    pub shortfall: Option<Reason>,
    /// Where the client's IP packet starts: at [`BARE`], or after the overlay's headers.
    pub inner: u8,
    pub origin: Origin,
    /// The changes that [`rewrite`](crate::ip::rewrite) will make, as its bits.
    pub edits: u8,
    /// A copy is to be kept for the client that `exit_hop` names.
    pub keeps: bool,
    /// There is more to send than the packet itself, and `legs` lists all its links.
    pub has_copies: bool,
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
    pub stop: Stop,
    pub sender: Sender,
    pub datagram: Datagram,
    pub flow: FlowKey,
    pub course: Course,
    pub fate: Fate,
    pub new_source: Endpoint,
    pub new_destination: Endpoint,
    pub header: Header,
    pub exit_hop: Hop,
    /// The link for which the packet is wrapped next.
    pub leg: Leg,
    pub legs: [Leg; limits::SERVING_SET],

    /// Grows with each tick and each edition of the tables; see [`memo`](crate::memo).
    pub era: u64,
    /// As they were when the era began.
    pub settings: Settings,
    pub memory: Memory,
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
    /// A piece or a ping, for this node's controller.
    Controller,
    /// It goes back over the parcel's leg.
    Echo,
    /// The controller holds it, and looks for a way.
    Miss,
    /// The kept copy is all that this node wants.
    Held,
}

impl Parcel {
    #[inline(always)]
    pub fn begin(packet: &impl Packet) -> Option<&'static mut Self> {
        // SAFETY: the entry is this CPU's, and has a parcel's size and alignment. It holds zeros or an earlier parcel,
        // and both are valid for every field.
        let parcel = unsafe { &mut *maps::PARCEL.get_ptr_mut(0)?.cast::<Self>() };
        // SAFETY: the helper takes no arguments.
        parcel.now = unsafe { bpf_ktime_get_coarse_ns() };
        let era = parcel.now + maps::GENERATION.get(0)?;
        if parcel.era != era {
            parcel.settings = *maps::SETTINGS.get(0)?;
            parcel.era = era;
        }
        parcel.ifindex = packet.ifindex();
        parcel.frame_length = packet.length();
        parcel.error = 0;
        parcel.passage = None;
        parcel.shortfall = None;
        parcel.inner = BARE;
        parcel.origin = Origin::Interface;
        parcel.edits = 0;
        parcel.keeps = false;
        parcel.has_copies = false;
        parcel.exit = Exit::None;
        Some(parcel.afresh())
    }

    /// Makes the compiler forget what the parcel holds. Between inlined stages it would carry that in registers, where
    /// the verifier does follow it.
    #[inline(always)]
    pub fn afresh(&mut self) -> &mut Self {
        // SAFETY: the instruction changes nothing.
        unsafe { core::arch::asm!("{0} = {0}", in(reg) &raw mut *self, options(nostack)) };
        self
    }

    #[inline(always)]
    pub fn is_wrapped(&self) -> bool {
        self.inner != BARE
    }

    /// Whether the controller would hold the packet while it looks for a way.
    #[inline(always)]
    pub fn may_wait(&self) -> bool {
        self.settings.flags & Settings::REPORT_MISSES != 0 && self.origin != Origin::Replayed
    }

    /// Notes a helper's error for the log.
    #[inline(always)]
    pub fn refused(&mut self, error: i32) -> Stop {
        self.error = error;
        Stop::Drop(Reason::KernelRefused)
    }
}
