//! What a link costs, by the hybrid rule of Amir, Danilov, Musăloiu-Elefteri and Rivera's multi-homed SMesh: ETX ranks
//! the radios, latency ranks cables and tunnels, and any path of those is cheaper than one more wireless hop.

use std::time::Duration;

use baton_schema::{NodeId, limits::HOP_LIMIT};
use serde::{Deserialize, Serialize};

use crate::LinkView;

/// The upper bits count wireless transmissions, in 16ths. The lower bits count milliseconds of cable or tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cost(u32);

const LATENCY_BITS: u32 = 16;
const STEPS_PER_TRANSMISSION: f32 = 16.0;
/// The most that one cable or tunnel costs.
const MAX_LATENCY_MS: u32 = 400;
const _: () =
    assert!(MAX_LATENCY_MS * (HOP_LIMIT as u32) < 1 << LATENCY_BITS, "no wired path may reach the radio's bits");

/// A cable or tunnel that needs more transmissions than this is priced like a radio, so that a broken cable is avoided.
const LOSSY_ETX: f32 = 1.5;

/// The bit rate at which a full packet takes as long as the contention, preamble and acknowledgement around it.
const BREAK_EVEN_KBPS: f32 = 50_000.0;
const SLOWEST_KBPS: f32 = 1_000.0;

impl Cost {
    /// Dearer than any path without it: for the links of a node whose controller is dead or stopping (RFC 6987).
    pub const MAX_METRIC: Self = Self(u32::MAX);

    pub fn wireless(etx: f32) -> Self {
        Self(((etx * STEPS_PER_TRANSMISSION).round() as u32) << LATENCY_BITS)
    }

    /// As [`Self::wireless`], with each transmission weighed by the air time that it takes.
    pub fn wireless_at(etx: f32, bit_rate_kbps: f32) -> Self {
        Self::wireless(etx * (1.0 + BREAK_EVEN_KBPS / bit_rate_kbps.max(SLOWEST_KBPS)))
    }

    pub fn cable(etx: f32, round_trip: Duration) -> Self {
        Self::wired(etx, round_trip, 8)
    }

    /// A little dearer than a cable with the same delay, because its bandwidth is paid for.
    pub fn tunnel(etx: f32, round_trip: Duration) -> Self {
        Self::wired(etx, round_trip, 12)
    }

    /// The base keeps a millisecond of noise from counting as much as a hop.
    fn wired(etx: f32, round_trip: Duration, base: u32) -> Self {
        let loss = if etx > LOSSY_ETX { Self::wireless(etx).0 } else { 0 };
        Self(loss + (base + round_trip.as_millis() as u32).min(MAX_LATENCY_MS))
    }

    /// Whether the difference is too small to tell the mesh. It must exceed the noise of 64 hellos.
    pub fn is_close_to(self, other: Self) -> bool {
        u64::from(self.0.max(other.0)) * 10 <= u64::from(self.0.min(other.0)) * 13
    }

    /// The cost as a path adds it up. Never zero, or shortest paths could loop.
    pub fn weight(self) -> u64 {
        self.0.max(1).into()
    }

    pub fn view(ends: [NodeId; 2], weight: u64) -> LinkView {
        let max_metric = Self::MAX_METRIC.weight();
        LinkView { ends, etx: Self::transmissions(weight % max_metric), shunned: weight >= max_metric }
    }

    /// The wireless transmissions in a sum of weights.
    pub fn transmissions(weight: u64) -> f32 {
        (weight >> LATENCY_BITS) as f32 / STEPS_PER_TRANSMISSION
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_fast_hops_beat_one_slow_one_but_not_a_fair_one() {
        let two_fast = 2 * Cost::wireless_at(1.0, 300_000.0).weight();
        assert!(two_fast < Cost::wireless_at(1.0, 6_000.0).weight());
        assert!(two_fast > Cost::wireless_at(1.0, 54_000.0).weight());
    }

    #[test]
    fn the_slowest_wired_path_beats_the_best_radio_hop() {
        let slowest = Cost::tunnel(1.2, Duration::from_secs(2)).weight() * u64::from(HOP_LIMIT);
        assert!(slowest < Cost::wireless(1.0).weight());
    }
}
