//! The overlay header's list of destinations, and the bits that say which of them a copy has still to reach.

use baton_schema::{
    NodeId,
    overlay::{Header, flag},
};

pub trait Destinations {
    fn pending(&self) -> u8;
    /// The bits of the places in the list that name `node`.
    fn places_of(&self, node: NodeId) -> u8;
    /// Sends the packet to one node instead. The rest of the header stays, so the hop limit still ends any loop.
    fn readdress(&mut self, kind: u8, node: NodeId);
    /// Prefers an empty place, so that the list goes on naming the nodes that have had a copy.
    fn add(&mut self, node: NodeId);
}

impl Destinations for Header {
    #[inline(always)]
    fn pending(&self) -> u8 {
        self.flags & flag::PENDING
    }

    #[inline(always)]
    fn places_of(&self, node: NodeId) -> u8 {
        let ([a, b, c], node) = (self.destinations, node.0.to_be());
        // Arithmetic, since BPF compares only by branching, and the verifier would walk all eight results.
        let matches = |place: u32| (crate::packet::opaque((place ^ node) as usize).wrapping_sub(1) >> 63) as u8;
        matches(a) | matches(b) << 1 | matches(c) << 2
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
        let empty = self.places_of(NodeId::NONE) & free;
        let places = if empty != 0 { empty } else { free };
        for (index, destination) in self.destinations.iter_mut().enumerate() {
            if places & 1 << index != 0 {
                *destination = node.0.to_be();
                self.flags |= 1 << index;
                return;
            }
        }
    }
}
