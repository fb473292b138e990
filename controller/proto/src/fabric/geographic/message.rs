//! What neighbours say to each other under geographic routing.

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use super::{
    dht::{Binding, Slot},
    gateways::Approach,
    neighbourhood::Advert,
    placement::Position,
    plane::Edges,
    probe::{Scout, Trail},
};
use crate::Point;

/// What crosses a link. Notes are encoded one by one, so that a node can skip those of a later release.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Parcel<'a> {
    Notes {
        number: u32,
        #[serde(borrow)]
        notes: Vec<&'a [u8]>,
    },
    Ack {
        number: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Note {
    /// The sender knows nothing of the receiver's neighbourhood, and is about to tell all of its own.
    Greeting,
    Adverts(Vec<Advert>),
    Here {
        position: Position,
        world: Edges,
    },
    Scout(Scout, Errand),
    /// A scout returns from a dead end, or from a node that it had entered before.
    Backtrack(Scout, Errand),
    /// On its way home along a trail.
    Report(Trail, Finding),
    /// From one holder of the table to another in its neighbourhood.
    Gift {
        to: NodeId,
        hop_limit: u8,
        slot: Slot,
        at: Point,
        binding: Binding,
    },
    /// A client's record, for every node within `reach` more hops.
    Rumour {
        origin: NodeId,
        reach: u8,
        binding: Binding,
    },
    /// The sender's way to a gateway, or that it has none.
    Gateway(NodeId, Option<Approach>),
    /// Goes to a gateway, and asks for at least this sequence number.
    Renew(NodeId, u64),
    /// The sender has searched for a node in vain.
    Lost(NodeId),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Errand {
    /// Find a way to a node. The origin's own place saves that node a look-up for the way back. Unless it is
    /// thorough, the scout gives up where the node should be.
    Route {
        node: NodeId,
        origin_at: Point,
        is_thorough: bool,
    },
    Put(Slot, Binding, Homing),
    Get(Slot, Homing),
}

/// How far a scout has come in finding the node nearest to a point of the table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Homing {
    pub point: Point,
    pub best: (NodeId, Point),
    /// Hops that it may still take without seeing a nearer node. At zero it makes for the best.
    pub patience: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Finding {
    /// With the goal, if the scout was blocked on the way.
    Route(Trodden, Option<Point>),
    /// What the table holds, or a part of it.
    Bindings { slot: Slot, bindings: Vec<Binding>, is_last: bool },
}

/// A route to a node beyond the neighbourhood, as far as its report has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trodden {
    pub node: NodeId,
    pub at: Point,
    /// The node's run, and its count of reports in that run. A later report replaces an earlier one's routes.
    pub stamp: (u32, u32),
    pub hops: u8,
    pub weight: u64,
}

#[test]
fn every_variant_keeps_its_shape() {
    use crate::wire::shapes::assert_kept;
    assert_kept::<Parcel<'_>>("Parcel", 2);
    assert_kept::<Note>("Note", 11);
    assert_kept::<Errand>("Errand", 3);
    assert_kept::<Finding>("Finding", 2);
    assert_kept::<super::router::routes::Whereabouts>("Whereabouts", 1);
}
