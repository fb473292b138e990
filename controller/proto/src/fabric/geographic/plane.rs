//! The plane on which nodes have their coordinates, and the part of it that the mesh covers.

use std::{f64::consts::TAU, time::Duration};

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use crate::{Instant, Point, api::time::seconds};

/// An edge of the bounding box lasts this long unless a node still lies on it, so that a mistyped position is
/// forgotten.
const EDGE_LIFETIME: Duration = seconds(3600);

/// A node's present coordinates. Only its neighbours hear of every change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Coordinates {
    /// The frame of reference: [`Self::ANCHORED`], or else the id of the node that seeded it. The lowest frame wins.
    pub frame: NodeId,
    pub at: Point,
}

impl Coordinates {
    /// The frame of the nodes whose positions are configured.
    pub const ANCHORED: NodeId = NodeId::NONE;
}

/// The position that a node has published to its whole neighbourhood.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Position {
    pub at: Point,
    pub is_anchor: bool,
}

/// A square of the plane whose side is a power of two. From afar, all destinations in it lie in the same direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SpatialPrefix {
    side_bits: u32,
    corner: [i32; 2],
}

impl SpatialPrefix {
    /// The square around `there` that is a quarter to a half as wide as it is far from `here`.
    pub fn seen_from(here: Point, there: Point) -> Self {
        let side_bits = (here.distance(there) as u32 / 2).max(1).ilog2();
        Self { side_bits, corner: [there.x >> side_bits, there.y >> side_bits] }
    }
}

/// The box around every node. Neighbours tell each other theirs, and each edge only moves outward until it expires.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BoundingBox {
    /// How far it extends east, north, west and south, and until when.
    edges: [(i32, Instant); 4],
}

/// A [`BoundingBox`] as it is sent, with the seconds that each edge has left.
pub(super) type Edges = [(i32, u16); 4];

impl BoundingBox {
    /// Takes in this node's own position. The edges move by multiples of `step`, so that most positions change nothing.
    pub fn include(&mut self, now: Instant, point: Point, step: i32) -> bool {
        let extent = [point.x, point.y, point.x.saturating_neg(), point.y.saturating_neg()];
        let lifetime = EDGE_LIFETIME.as_secs() as u16;
        self.merge(now, extent.map(|extent| ((extent.div_euclid(step) + 1).saturating_mul(step), lifetime)))
    }

    /// Returns whether the neighbours must be told.
    pub fn merge(&mut self, now: Instant, theirs: Edges) -> bool {
        let mut changed = false;
        for ((extent, until), (their_extent, seconds_left)) in self.edges.iter_mut().zip(theirs) {
            let their_until = now + EDGE_LIFETIME.min(seconds(seconds_left.into()));
            let is_renewed = their_extent == *extent && their_until - *until > EDGE_LIFETIME / 2;
            if their_until > now && (*until <= now || their_extent > *extent || is_renewed) {
                (*extent, *until, changed) = (their_extent, their_until, true);
            }
        }
        changed
    }

    pub fn edges(&self, now: Instant) -> Edges {
        self.edges.map(|(extent, until)| (extent, (until - now).as_secs() as u16))
    }

    pub fn extent(&self) -> [i32; 4] {
        self.edges.map(|(extent, _)| extent)
    }

    /// The point that a hash stands for. It lies in the ellipse that fits the box, since the corners are often empty.
    pub fn point(&self, hash: u64, step: i32) -> Point {
        let [east, north, west, south] = self.extent().map(|extent| f64::from(extent) - f64::from(step) / 2.0);
        let [radius, turn] = [hash >> 32, hash & 0xffff_ffff].map(|half| half as f64 / f64::from(u32::MAX));
        let (sine, cosine) = (turn * TAU).sin_cos();
        let along = |far: f64, back: f64, share: f64| (far - back + (far + back) * radius.sqrt() * share) / 2.0;
        Point::nearest([along(east, west, cosine), along(north, south, sine)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_real_distance_comes_back_from_the_plane() {
        let (here, north, east) =
            (Point::of_degrees(60.0, 10.0), Point::of_degrees(60.001, 10.0), Point::of_degrees(60.0, 10.002));
        for there in [north, east] {
            assert_eq!((here.distance(there) / here.scale()).round(), 111.0);
        }
    }

    #[test]
    fn a_mistyped_position_widens_the_box_for_an_hour() {
        let (mut bounds, start, home) = (BoundingBox::default(), Instant::default(), Point { x: 50, y: 50 });
        bounds.include(start, Point { x: 5_000_000, y: 50 }, 200);
        bounds.include(start, home, 200);
        assert_eq!(bounds.extent(), [5_000_200, 200, 0, 0]);
        bounds.include(start + EDGE_LIFETIME, home, 200);
        assert_eq!(bounds.extent(), [200, 200, 0, 0]);
    }
}
