//! The overlay header in a packet, and the operations on its list of destinations.

use baton_schema::{
    Family, NodeId,
    overlay::{Header, flag},
};
use zerocopy::{FromBytes, IntoBytes, Unaligned, transmute_mut, transmute_ref};

use super::{Field, ethernet::Ethernet, transport::Udp};
use crate::verifier::opaque;

/// What follows the outer IP header.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Encapsulation {
    pub udp: Udp,
    pub header: OverlayHeader,
}

impl Encapsulation {
    /// Where it starts in a frame whose outer header is of `family`.
    #[inline(always)]
    pub fn offset(family: Family) -> usize {
        usize::from(Ethernet::BYTES) + family.header_bytes()
    }
}

/// A [`Header`] at any address. It is copied in three parts, each of which fits into the free registers.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct OverlayHeader(Field<[u32; 3], 0>, Field<[u32; 3], 12>, Field<[u32; 3], 24>);

impl OverlayHeader {
    pub const BYTES: u8 = size_of::<Self>() as u8;

    #[inline(always)]
    pub fn read_into(&self, header: &mut Header) {
        let parts: &mut [[u32; 3]; 3] = transmute_mut!(header);
        parts[0] = self.0.get();
        parts[1] = self.1.get();
        parts[2] = self.2.get();
    }

    /// Writes `header` for one link: with that link's `secret`, and with only the `pending` destinations beyond it.
    #[inline(always)]
    pub fn write(&mut self, header: &Header, pending: u8, [first, second]: [u32; 2]) {
        let parts: &[[u32; 3]; 3] = transmute_ref!(header);
        self.0.set([parts[0][0], first, second]);
        self.1.set(parts[1]);
        self.2.set(parts[2]);
        self.set_flags(header.flags & !flag::PENDING | pending);
    }

    #[inline(always)]
    pub fn set_flags(&mut self, flags: u8) {
        self.as_mut_bytes()[core::mem::offset_of!(Header, flags)] = flags;
    }
}

/// Bit `i` of each mask here stands for destination `i` of the header.
pub trait Destinations {
    /// The destinations that this copy has still to reach.
    fn pending(&self) -> u8;
    /// The destinations that are `node`.
    fn mask_of(&self, node: NodeId) -> u8;
    /// Those of them that are pending.
    fn pending_for(&self, node: NodeId) -> u8;
    /// Sends the packet to one node instead. The rest of the header stays, so the hop limit still ends any loop.
    fn readdress(&mut self, kind: u8, node: NodeId);
    /// Prefers an unused entry, so that the list goes on naming the nodes that have had a copy.
    fn add(&mut self, node: NodeId);
}

impl Destinations for Header {
    #[inline(always)]
    fn pending(&self) -> u8 {
        self.flags & flag::PENDING
    }

    #[inline(always)]
    fn mask_of(&self, node: NodeId) -> u8 {
        let ([a, b, c], node) = (self.destinations, node.0.to_be());
        // Arithmetic, since BPF compares only by branching, and the verifier would walk all eight results.
        let matches = |entry: u32| (opaque((entry ^ node) as usize).wrapping_sub(1) >> 63) as u8;
        matches(a) | matches(b) << 1 | matches(c) << 2
    }

    #[inline(always)]
    fn pending_for(&self, node: NodeId) -> u8 {
        self.mask_of(node) & self.flags
    }

    #[inline(always)]
    fn readdress(&mut self, kind: u8, node: NodeId) {
        self.kind = kind;
        self.destinations = [node.0.to_be(), 0, 0];
        self.flags = self.flags & !flag::PENDING | 1;
    }

    #[inline(never)]
    fn add(&mut self, node: NodeId) {
        let free = !self.pending() & flag::PENDING;
        let unused = self.mask_of(NodeId::NONE) & free;
        let usable = if unused != 0 { unused } else { free };
        for (index, destination) in self.destinations.iter_mut().enumerate() {
            if usable & 1 << index != 0 {
                *destination = node.0.to_be();
                self.flags |= 1 << index;
                return;
            }
        }
    }
}
