//! What neighbours send each other under geographic routing.

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use super::{
    dht::{DhtRecord, Replica, Slot},
    gateways::GatewayRoute,
    neighbourhood::Advert,
    plane::{Coordinates, Edges},
    probe::{Probe, ReturnPath},
};
use crate::{Point, wire::Name};

/// What crosses a link. Its messages are encoded one by one, so that a node can skip those of a later release.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Segment<'a> {
    Data {
        number: u32,
        #[serde(borrow)]
        messages: Vec<&'a [u8]>,
    },
    Ack {
        number: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum PeerMessage {
    /// The sender knows nothing of the receiver's neighbourhood, and is about to advertise all of its own.
    Resync,
    Adverts(Vec<Advert>),
    Coordinates {
        coordinates: Coordinates,
        bounds: Edges,
    },
    Probe(Probe, ProbeKind),
    /// A probe returns from a dead end, or from a node that it had entered before.
    Backtrack(Probe, ProbeKind),
    /// On its way to a probe's origin.
    ProbeReply(ReturnPath, ProbeResult),
    /// From one holder of the DHT to another in its neighbourhood.
    DhtTransfer {
        to: NodeId,
        hop_limit: u8,
        replica: Replica,
    },
    ScopedFlood(ScopedFlood),
    /// The sender's route to a gateway, or that it has none.
    GatewayRoute(NodeId, Option<GatewayRoute>),
    /// Goes to a gateway, and asks for at least this sequence number.
    SequenceRequest(NodeId, u64),
    /// The sender has searched for a node in vain.
    Unreachable(NodeId),
}

/// A client's record, for every node within `reach` more hops that lies further from `origin`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct ScopedFlood {
    pub origin: NodeId,
    pub reach: u8,
    pub record: DhtRecord,
}

/// What a probe is sent to do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum ProbeKind {
    /// Finds a route to a node.
    Route {
        node: NodeId,
        /// Saves the destination a lookup for the route back.
        origin_at: Point,
        /// Without this, the probe gives up at the coordinates where the node should be.
        is_exhaustive: bool,
    },
    /// Stores a record in the DHT.
    Put(Slot, DhtRecord, HolderSearch),
    /// Reads a slot of the DHT.
    Get(Slot, HolderSearch),
}

/// How far a probe has come in finding the node nearest to a point of the DHT.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct HolderSearch {
    pub point: Point,
    /// The nearest node so far, and its position.
    pub best: (NodeId, Point),
    /// The hops that the probe may still take without finding a nearer node. At zero it heads for the best.
    pub hop_budget: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum ProbeResult {
    /// With the probe's goal, if it was blocked on the way.
    Route(FoundRoute, Option<Point>),
    /// The records in a slot, or some of them.
    Records { slot: Slot, records: Vec<DhtRecord>, is_last: bool },
}

/// A route to a node beyond the neighbourhood, as far as the reply has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct FoundRoute {
    pub node: NodeId,
    pub at: Point,
    pub serial: ReplySerial,
    pub hops: u8,
    pub weight: u64,
}

/// Orders a node's replies, so that a later one replaces the routes of an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct ReplySerial {
    /// Drawn at random for each run of the node.
    pub run: u32,
    pub count: u32,
}

impl ReplySerial {
    pub fn replaces(self, old: Self) -> bool {
        self.run != old.run || self.count > old.count
    }
}

/// The body of a node's record in the DHT.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct NodeLocation {
    pub at: Point,
    pub name: Name,
    pub instance: u64,
    /// The last other instance that the node found under its id.
    pub superseded: Option<u64>,
}

impl ProbeKind {
    pub fn holder_search(&mut self) -> Option<&mut HolderSearch> {
        match self {
            Self::Route { .. } => None,
            Self::Put(.., search) | Self::Get(_, search) => Some(search),
        }
    }

    /// The holder that the probe heads for, once it has chosen one.
    pub fn chosen_holder(&self) -> Option<(NodeId, Point)> {
        match self {
            Self::Put(.., search) | Self::Get(_, search) if search.hop_budget == 0 => Some(search.best),
            _ => None,
        }
    }

    /// The node that the probe heads for, unless it is still looking for a holder.
    pub fn destination(&self) -> Option<NodeId> {
        match self {
            Self::Route { node, .. } => Some(*node),
            Self::Put(..) | Self::Get(..) => self.chosen_holder().map(|(node, _)| node),
        }
    }
}

#[test]
fn every_variant_keeps_its_shape() {
    use crate::wire::shapes::assert_kept;
    assert_kept::<Segment<'_>>("Segment", 2);
    assert_kept::<PeerMessage>("PeerMessage", 11);
    assert_kept::<ProbeKind>("ProbeKind", 3);
    assert_kept::<ProbeResult>("ProbeResult", 2);
    assert_kept::<NodeLocation>("NodeLocation", 1);
}
