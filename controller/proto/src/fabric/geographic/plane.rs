//! The plane on which nodes have their places, and the part of it that the mesh covers.

use std::{f64::consts::TAU, time::Duration};

use crate::{Instant, Point, api::time::seconds};

/// An edge of the world lasts this long unless a node still lies on it, so that a mistyped position is forgotten.
const EDGE_LASTS: Duration = seconds(3600);

/// A square of the plane whose side is a power of two: all the destinations that lie the same way from afar.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SpatialPrefix {
    side_bits: u32,
    corner: [i32; 2],
}

impl SpatialPrefix {
    /// The square around `there` that is a quarter to a half as wide as it is far.
    pub fn seen_from(here: Point, there: Point) -> Self {
        let side_bits = (here.distance(there) as u32 / 2).max(1).ilog2();
        Self { side_bits, corner: [there.x >> side_bits, there.y >> side_bits] }
    }
}

/// The box around every node. Neighbours tell each other theirs, and each edge only moves outward until it lapses.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct World {
    /// How far it reaches east, north, west and south, and until when.
    edges: [(i32, Instant); 4],
}

/// A [`World`] on the wire, with the seconds that each edge has left.
pub(super) type Edges = [(i32, u16); 4];

impl World {
    /// Takes in a node's own place. The edges move in steps, so that most places change nothing.
    pub fn include(&mut self, now: Instant, point: Point, step: i32) -> bool {
        let reach = [point.x, point.y, point.x.saturating_neg(), point.y.saturating_neg()];
        let lifetime = EDGE_LASTS.as_secs() as u16;
        self.merge(now, reach.map(|far| ((far.div_euclid(step) + 1).saturating_mul(step), lifetime)))
    }

    /// Returns whether the neighbours must be told.
    pub fn merge(&mut self, now: Instant, theirs: Edges) -> bool {
        let mut changed = false;
        for (ours, (reach, seconds_left)) in self.edges.iter_mut().zip(theirs) {
            let until = now + EDGE_LASTS.min(seconds(seconds_left.into()));
            let is_renewed = reach == ours.0 && until - ours.1 > EDGE_LASTS / 2;
            if until > now && (ours.1 <= now || reach > ours.0 || is_renewed) {
                (*ours, changed) = ((reach, until), true);
            }
        }
        changed
    }

    pub fn edges(&self, now: Instant) -> Edges {
        self.edges.map(|(reach, until)| (reach, (until - now).as_secs() as u16))
    }

    pub fn reach(&self) -> [i32; 4] {
        self.edges.map(|(reach, _)| reach)
    }

    /// The point that a hash stands for. It lies in the ellipse that fits the box, since the corners are often empty.
    pub fn point(&self, hash: u64, step: i32) -> Point {
        let [east, north, west, south] = self.reach().map(|reach| f64::from(reach) - f64::from(step) / 2.0);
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
    fn a_mistyped_position_widens_the_world_for_an_hour() {
        let (mut world, start, home) = (World::default(), Instant::default(), Point { x: 50, y: 50 });
        world.include(start, Point { x: 5_000_000, y: 50 }, 200);
        world.include(start, home, 200);
        assert_eq!(world.reach(), [5_000_200, 200, 0, 0]);
        world.include(start + EDGE_LASTS, home, 200);
        assert_eq!(world.reach(), [200, 200, 0, 0]);
    }
}
