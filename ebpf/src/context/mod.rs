//! The packet context: what the stages know about the packet in hand, and what they have planned for it.
//!
//! It lives in a per-CPU map and not on the stack. The verifier does not follow the contents of maps, so the paths
//! through one stage do not multiply those through the next.
//!
//! The map's memory is reused, yet no stage can read a value of the previous packet. [`Context::begin`] writes every
//! part that belongs to one packet. Large values are in an `Option` or an enum, so that resetting them costs one store,
//! and the datagram can be reached only through the type [`Parsed`].

pub mod cache;
pub mod datagram;
pub mod ingress;
pub mod lookups;
pub mod plan;

use core::{
    mem::{MaybeUninit, offset_of},
    ops::{Deref, DerefMut},
};

use aya_ebpf::{btf_maps::PerCpuArray, helpers::bpf_ktime_get_coarse_ns, macros::btf_map};
use baton_schema::{
    Family, Ip, NodeId, Outcome, Reason, Settings,
    overlay::{Header, kind},
};

use self::{
    cache::Epoch,
    datagram::Datagram,
    ingress::{Ingress, Origin, Sender},
    lookups::Caches,
    plan::{Edits, Plan},
};
use crate::{address::IpWords, headers::overlay::Destinations, maps, packet::Packet, stop::Stop, verifier::pick};

/// Room for a [`Context`], given as words because BTF cannot describe Rust's enums.
#[btf_map]
static CONTEXT: PerCpuArray<[u64; size_of::<Context>().div_ceil(8)], 1> = PerCpuArray::new();

/// How much of [`CONTEXT`] belongs to one packet. The packet tests overwrite that much before each packet.
#[unsafe(no_mangle)]
static PER_PACKET_BYTES: u32 = offset_of!(Context, epoch) as u32;

#[repr(C)]
pub struct Context<D = Unparsed> {
    // Written by the receive stage.
    pub ingress: Ingress,
    pub sender: Sender,
    /// The overlay header that the packet came with, or that it will be given.
    pub header: Header,
    is_parsed: bool,
    pub datagram: D,

    // Written by any stage.
    pub report: Report,
    pub scratch: Scratch,

    // Written by the route stage, for the emit stage.
    pub edits: Edits,
    pub plan: Plan,

    // These outlast the packet.
    pub epoch: Epoch,
    pub caches: Caches,
}

/// The context of a packet whose client IP packet has been parsed. A relay, for one, never parses it.
pub type Parsed = Context<Datagram>;

/// The room for a [`Datagram`], which cannot be read.
#[repr(transparent)]
pub struct Unparsed(MaybeUninit<Datagram>);

/// What is counted or reported besides the packet's end.
#[derive(Default)]
pub struct Report {
    /// What a helper returned when it refused, or 0.
    pub error: i32,
    /// For an oversize packet, the size that would have fitted.
    pub mtu: u16,
    pub extra_outcome: Option<Outcome>,
    /// Why some of the destinations get no copy.
    pub partial_drop: Option<Reason>,
}

/// Variables that would be local if the verifier allowed it: see [`repeat`](crate::verifier::repeat) and
/// [`Context::hide`]. Each has one user.
#[derive(Default)]
pub struct Scratch {
    stop: Stop,
    /// What the last attempt to reserve a public port returned, and that port.
    pub port_result: i32,
    pub port: u16,
    /// Where the next TCP option starts, in the TCP header.
    pub option_offset: u16,
    /// The index in [`Plan::egresses`] that takes the packet itself and not a copy, if any does.
    pub original_egress: Option<u8>,
}

impl Context {
    /// Call it once for each packet.
    #[inline(always)]
    pub fn begin(packet: &impl Packet) -> Option<&'static mut Self> {
        // SAFETY: the entry is this CPU's, and has a context's size and alignment. It holds zeros or an earlier
        // context, and both are valid for every field.
        let cx = unsafe { &mut *CONTEXT.get_ptr_mut(0)?.cast::<Self>() };
        // Naming every field makes the compiler ask what becomes of a new one.
        let Self { ingress, sender, header, is_parsed, datagram: _, edits, plan, report, scratch, epoch, caches: _ } =
            cx;
        // SAFETY: the helper takes no arguments.
        epoch.now = unsafe { bpf_ktime_get_coarse_ns() };
        let generation = epoch.now + maps::GENERATION.get(0)?;
        if epoch.generation != generation {
            epoch.settings = *maps::SETTINGS.get(0)?;
            epoch.generation = generation;
        }
        *ingress = Ingress::of(packet);
        *sender = Sender::default();
        *header = Header::default();
        *is_parsed = false;
        edits.clear();
        plan.clear();
        *report = Report::default();
        *scratch = Scratch::default();
        cx.barrier();
        Some(cx)
    }

    /// Gives the packet an empty datagram, for the parser to fill.
    #[inline(always)]
    pub fn begin_parsing(&mut self, family: Family) -> &mut Parsed {
        self.datagram.0.write(Datagram::empty(family));
        self.is_parsed = true;
        // SAFETY: the two types have one layout, and the datagram has been written.
        unsafe { &mut *(&raw mut *self).cast() }
    }

    #[inline(always)]
    pub fn parsed(&mut self) -> Option<&mut Parsed> {
        // SAFETY: the two types have one layout, and only `begin_parsing` sets the flag.
        self.is_parsed.then(|| unsafe { &mut *(&raw mut *self).cast() })
    }

    /// Makes the compiler forget what the context holds. Between inlined stages it would carry that in registers, where
    /// the verifier does follow it.
    #[inline(always)]
    pub fn barrier(&mut self) {
        // SAFETY: the instruction changes nothing.
        unsafe { core::arch::asm!("{0} = {0}", in(reg) &raw mut *self, options(nostack)) };
    }

    /// Returns `stop` in such a way that the verifier walks what follows once, and not once for each of its values.
    #[inline(always)]
    pub fn hide(&mut self, stop: Stop) -> Stop {
        self.scratch.stop = stop;
        self.barrier();
        self.scratch.stop
    }

    /// Notes a helper's error for the log.
    #[inline(always)]
    pub fn refused(&mut self, error: i32) -> Stop {
        self.report.error = error;
        Stop::Drop(Reason::KernelRefused)
    }

    #[inline(always)]
    pub fn node(&self) -> NodeId {
        self.epoch.settings.node
    }

    #[inline(always)]
    pub fn has_setting(&self, flag: u16) -> bool {
        self.epoch.settings.flags & flag != 0
    }

    /// Whether the controller would hold the packet while it searches for its client or its route.
    #[inline(always)]
    pub fn may_report_miss(&self) -> bool {
        self.has_setting(Settings::REPORT_MISSES) && self.ingress.origin != Origin::LastAttempt
    }

    /// Whether this node must check if the packet's client has roamed since its source addressed it.
    #[inline(always)]
    pub fn may_divert(&self) -> bool {
        self.has_setting(Settings::DIVERTING) && self.header.kind == kind::TO_CLIENT
    }

    /// Whether it is a client's packet for the outside, and this node is the gateway that it is addressed to.
    #[inline(always)]
    pub fn is_for_this_gateway(&self) -> bool {
        matches!(self.header.kind, kind::TO_GATEWAY | kind::TO_OWNER) && self.header.pending_for(self.node()) != 0
    }
}

/// Each of these goes by the settings for the datagram's family.
impl Parsed {
    #[inline(always)]
    pub fn is_family_on(&self) -> bool {
        pick(&self.epoch.settings.clients, self.datagram.family).mask.halves()[0] != 0
    }

    /// Whether `address` is in the clients' prefix.
    #[inline(always)]
    pub fn is_inside(&self, address: Ip) -> bool {
        pick(&self.epoch.settings.clients, self.datagram.family).contains(address)
    }

    #[inline(always)]
    pub fn is_virtual_gateway(&self, address: Ip) -> bool {
        address.is(*pick(&self.epoch.settings.virtual_gateway, self.datagram.family))
    }

    /// [`NodeId::NONE`] if there is none. A query for the mesh's name server may go to the other family's gateway, and
    /// on an island it stays here.
    #[inline(always)]
    pub fn nearest_gateway(&self) -> NodeId {
        let gateways = &self.epoch.settings.nearest_gateway;
        let gateway = *pick(gateways, self.datagram.family);
        if !gateway.is_none() || !self.is_virtual_gateway(self.datagram.ip.destination) {
            return gateway;
        }
        let other = NodeId(gateways.0[0].0 | gateways.0[1].0);
        if other.is_none() { self.node() } else { other }
    }
}

/// Whatever does not need the datagram takes a plain [`Context`].
impl Deref for Parsed {
    type Target = Context;

    #[inline(always)]
    fn deref(&self) -> &Context {
        // SAFETY: the two types have one layout.
        unsafe { &*(&raw const *self).cast() }
    }
}

impl DerefMut for Parsed {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Context {
        // SAFETY: the two types have one layout, and an `Unparsed` can be overwritten only with a whole datagram.
        unsafe { &mut *(&raw mut *self).cast() }
    }
}
