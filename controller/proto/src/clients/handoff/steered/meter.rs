//! How well a node hears a client, and when another node hears it better.
//!
//! Radios retry unicast but not broadcast, so the share of a client's broadcasts that arrive shows a link fading long
//! before a call suffers. Every node in range counts the same broadcasts with the same decay, so their counts compare
//! directly, whatever the pace of the probes.

use crate::{Instant, Steering, context::Context, wire::Report};

/// Keeps a handful of samples that happen to agree from looking certain.
const MIN_VARIANCE: f32 = 0.02;

/// A node that has lost a client, and has not been left behind, needs this much more proof to take it back.
const TAKE_BACK_FACTOR: f32 = 1.6;

/// With fewer expected broadcasts than this, no lead shows that a client has moved away.
const ENOUGH_SAMPLES: f32 = 15.0;

/// Signal fades before packets are lost. Below this it is worth leaving for one that is stronger by the margin.
const WEAK_DBM: i8 = -70;
const SIGNAL_MARGIN_DB: i8 = 12;

/// A count in which each event loses half of its weight in every half-life.
#[derive(Clone, Copy, Debug, Default)]
struct DecayingCount {
    value: f32,
    at: Instant,
}

impl DecayingCount {
    /// `power` is 2 for a sum of squared weights, which decays twice as fast.
    fn read(self, cx: &Context, power: f32) -> f32 {
        self.value * (-power * (cx.now - self.at).div_duration_f32(cx.config.steering.half_life)).exp2()
    }

    fn add_one(&mut self, cx: &Context, power: f32) {
        *self = Self { value: self.read(cx, power) + 1.0, at: cx.now };
    }
}

#[derive(Debug, Default)]
pub(super) struct Meter {
    heard: DecayingCount,
    expected: DecayingCount,
    expected_squares: DecayingCount,
    pub signal_dbm: Option<i8>,
}

impl Meter {
    pub fn count_heard(&mut self, cx: &Context) {
        self.heard.add_one(cx, 1.0);
    }

    /// The serving node has asked for a broadcast, or knows of one.
    pub fn count_expected(&mut self, cx: &Context) {
        self.expected.add_one(cx, 1.0);
        self.expected_squares.add_one(cx, 2.0);
    }

    /// Takes over the serving node's count, to go on from it after a handoff.
    pub fn adopt_expected(&mut self, cx: &Context, report: &Report) {
        self.expected = DecayingCount { value: report.expected, at: cx.now };
        self.expected_squares = DecayingCount { value: report.expected_squares, at: cx.now };
    }

    /// The decayed count of the broadcasts that this node has heard.
    pub fn level(&self, cx: &Context) -> f32 {
        self.heard.read(cx, 1.0)
    }

    /// The same count of those that were sent, and the sum of their squared weights.
    pub fn expected(&self, cx: &Context) -> (f32, f32) {
        (self.expected.read(cx, 1.0), self.expected_squares.read(cx, 2.0))
    }

    /// The share of the client's broadcasts that this node hears.
    pub fn share(&self, cx: &Context) -> f32 {
        (self.level(cx) / self.expected(cx).0.max(1.0)).min(1.0)
    }

    /// Whether any other node could be enough better.
    pub fn can_be_beaten(&self, cx: &Context) -> bool {
        self.share(cx) * margin(&cx.config.steering) < 1.0
    }
}

/// Whether a candidate at `level` should take the client.
///
/// It must be better by the threshold, as in the paper. Losses are random, though, and two equal links soon differ by
/// any fixed share; so the lead beyond the threshold must be more than chance explains, by a two-proportion test.
pub(super) fn beats(steering: &Steering, level: f32, report: &Report, is_taking_back: bool) -> bool {
    let share = (level + report.level) / 2.0 / report.expected.max(level).max(report.level);
    let variance = 2.0 * report.expected_squares.max(1.0) * (share * (1.0 - share)).max(MIN_VARIANCE);
    let deviations = steering.confidence * if is_taking_back { TAKE_BACK_FACTOR } else { 1.0 };
    level - report.level * margin(steering) > deviations * variance.sqrt()
}

/// Whether the client has plainly moved away from a candidate, and does not merely sit between it and the leader.
pub(super) fn is_left_behind(level: f32, report: &Report) -> bool {
    report.expected >= ENOUGH_SAMPLES && report.level - level > report.expected / 2.0
}

/// Whether a candidate should take the client for its signal. It must hear no fewer broadcasts, or the node that it
/// took the client from would take it back.
pub(super) fn has_stronger_signal(steering: &Steering, level: f32, signal_dbm: Option<i8>, report: &Report) -> bool {
    let is_stronger = |(ours, theirs): (i8, i8)| theirs < WEAK_DBM && ours >= theirs + SIGNAL_MARGIN_DB;
    signal_dbm.zip(report.signal_dbm).is_some_and(is_stronger) && level * margin(steering) >= report.level.max(1.0)
}

fn margin(steering: &Steering) -> f32 {
    1.0 + f32::from(steering.threshold_percent) / 100.0
}
