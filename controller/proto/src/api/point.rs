//! A node's coordinates under geographic routing.

use serde::{Deserialize, Serialize};

const EARTH_RADIUS_M: f64 = 6_371_000.0;

/// Metres east and north.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    pub x: i32,
    pub y: i32,
}

impl Point {
    /// Mercator's projection, which keeps angles. It enlarges distances by [`Self::scale`].
    pub fn of_degrees(latitude: f64, longitude: f64) -> Self {
        let north = latitude.clamp(-85.0, 85.0).to_radians().tan().asinh();
        Self::nearest([EARTH_RADIUS_M * longitude.to_radians(), EARTH_RADIUS_M * north])
    }

    /// The plane's metres for one real metre here.
    pub(crate) fn scale(self) -> f64 {
        (f64::from(self.y) / EARTH_RADIUS_M).cosh()
    }

    pub(crate) fn nearest([x, y]: [f64; 2]) -> Self {
        Self { x: x.round() as i32, y: y.round() as i32 }
    }

    pub(crate) fn exact(self) -> [f64; 2] {
        [self.x.into(), self.y.into()]
    }

    pub(crate) fn squared_distance(self, other: Self) -> u64 {
        u64::from(self.x.abs_diff(other.x)).pow(2).saturating_add(u64::from(self.y.abs_diff(other.y)).pow(2))
    }

    pub fn distance(self, other: Self) -> f64 {
        (self.squared_distance(other) as f64).sqrt()
    }
}
