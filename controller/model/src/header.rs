//! The overlay header in terms of nodes: its source, its list of destinations, and which of them are still pending.

use baton_schema::{
    NodeId,
    limits::SERVING_SET,
    overlay::{Header, flag, kind},
};

pub trait HeaderExt {
    fn to_node(kind: u8, source: NodeId, destination: NodeId) -> Self;
    /// For a client, wherever that is: the programs look it up.
    fn to_client(source: NodeId) -> Self;
    fn source(&self) -> NodeId;
    /// Filled up with [`NodeId::NONE`].
    fn destinations(&self) -> [NodeId; SERVING_SET];
    /// The destinations that this copy has still to reach.
    fn pending_nodes(&self) -> impl Iterator<Item = NodeId> + use<Self>;
    /// Marks the packet to be dropped rather than held again.
    fn last_attempt(self) -> Self;
}

impl HeaderExt for Header {
    fn to_node(kind: u8, source: NodeId, destination: NodeId) -> Self {
        Self::new(kind, source, alone(destination))
    }

    fn to_client(source: NodeId) -> Self {
        Self::to_node(kind::TO_CLIENT, source, NodeId::NONE)
    }

    fn source(&self) -> NodeId {
        NodeId(u32::from_be(self.source))
    }

    fn destinations(&self) -> [NodeId; SERVING_SET] {
        self.destinations.map(|node| NodeId(u32::from_be(node)))
    }

    fn pending_nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        pending_places(self).map(|(_, node)| node)
    }

    fn last_attempt(self) -> Self {
        Self { flags: self.flags | flag::LAST_ATTEMPT, ..self }
    }
}

fn alone(node: NodeId) -> [NodeId; SERVING_SET] {
    std::array::from_fn(|place| if place == 0 { node } else { NodeId::NONE })
}

/// The bits of the places that this copy has still to reach.
pub(crate) fn pending(header: &Header) -> u8 {
    header.flags & flag::PENDING
}

/// Each pending destination, with the bit of its place.
pub(crate) fn pending_places(header: &Header) -> impl Iterator<Item = (u8, NodeId)> + use<> {
    let flags = header.flags;
    places(header).filter(move |(bit, _)| flags & bit != 0)
}

/// The bits of the places that name `node`.
pub(crate) fn places_of(header: &Header, node: NodeId) -> u8 {
    places(header).filter(|(_, listed)| *listed == node).fold(0, |bits, (bit, _)| bits | bit)
}

fn places(header: &Header) -> impl Iterator<Item = (u8, NodeId)> + use<> {
    header.destinations().into_iter().enumerate().map(|(place, node)| (1 << place, node))
}

/// Sends the packet to one node instead. The rest of the header stays, so the hop limit still ends any loop.
pub(crate) fn readdress(header: &mut Header, kind: u8, node: NodeId) {
    header.kind = kind;
    header.destinations = alone(node).map(|node| node.0.to_be());
    header.flags = header.flags & !flag::PENDING | 1;
}

/// Adds a destination if a place is not pending. It prefers an empty place, so that the list goes on naming the nodes
/// that have had a copy.
pub(crate) fn add(header: &mut Header, node: NodeId) {
    let free = !header.flags & flag::PENDING;
    let empty = places_of(header, NodeId::NONE) & free;
    let place = if empty != 0 { empty } else { free }.trailing_zeros();
    if let Some(destination) = header.destinations.get_mut(place as usize) {
        *destination = node.0.to_be();
        header.flags |= 1 << place;
    }
}
