//! What one direction of a radio link or a cable does to frames.

use std::time::Duration;

use baton_proto::Instant;
use fastrand::Rng;

/// Tries that 802.11 gives a unicast frame: the first, and seven more.
const UNICAST_TRIES: i32 = 8;

/// How far a reordered frame can fall behind: past several packets of a call.
const REORDERING_DELAY: Duration = Duration::from_millis(60);

/// The shares of frames that are lost, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Signal {
    pub broadcast_loss: f64,
    pub unicast_loss: f64,
}

impl Signal {
    pub const PERFECT: Self = Self { broadcast_loss: 0.0, unicast_loss: 0.0 };
    pub const NONE: Self = Self { broadcast_loss: 1.0, unicast_loss: 1.0 };

    /// A radio that loses this share of its transmissions, and so a unicast frame only when every try is lost.
    pub fn losing(share: f64) -> Self {
        Self { broadcast_loss: share, unicast_loss: share.powi(UNICAST_TRIES) }
    }

    /// A radio whose unicast frames still all arrive.
    pub fn losing_broadcasts(share: f64) -> Self {
        Self { broadcast_loss: share, unicast_loss: 0.0 }
    }

    pub(crate) fn carries(self, broadcast: bool, rng: &mut Rng) -> bool {
        !happens(if broadcast { self.broadcast_loss } else { self.unicast_loss }, rng)
    }

    /// Whether the invariants demand that it is used. A worse signal may be.
    pub(crate) fn is_good(self) -> bool {
        self.broadcast_loss <= 0.35 && self.unicast_loss <= 0.1
    }
}

/// One direction of a backbone link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkSpec {
    pub signal: Signal,
    pub delay: Duration,
    /// The most that is added to the delay. Jitter keeps frames in order.
    pub jitter: Duration,
    /// The share of frames that later ones may overtake.
    pub reordering: f64,
    /// The share of frames that arrive twice.
    pub duplication: f64,
}

impl LinkSpec {
    pub const RADIO: Self = Self {
        signal: Signal::PERFECT,
        delay: Duration::from_millis(1),
        jitter: Duration::from_millis(1),
        reordering: 0.0,
        duplication: 0.0,
    };
    pub const CABLE: Self = Self { delay: Duration::from_micros(100), jitter: Duration::ZERO, ..Self::RADIO };
    pub const SILENT: Self = Self { signal: Signal::NONE, ..Self::RADIO };

    /// A radio link with [`Signal::losing`].
    pub fn losing(share: f64) -> Self {
        Self { signal: Signal::losing(share), ..Self::RADIO }
    }

    /// When the copies of a frame arrive. `latest` is the line's last arrival in order.
    pub(crate) fn arrivals(
        &self,
        now: Instant,
        broadcast: bool,
        latest: &mut Instant,
        rng: &mut Rng,
    ) -> impl Iterator<Item = Instant> + use<> {
        let (mut first, mut second) = (None, None);
        if self.signal.carries(broadcast, rng) {
            *latest = (*latest).max(now + self.delay + up_to(self.jitter, rng));
            let late = happens(self.reordering, rng);
            first = Some(if late { *latest + up_to(REORDERING_DELAY, rng) } else { *latest });
            second = happens(self.duplication, rng).then(|| *latest + up_to(REORDERING_DELAY, rng));
        }
        first.into_iter().chain(second)
    }
}

pub(crate) fn happens(chance: f64, rng: &mut Rng) -> bool {
    chance > 0.0 && rng.f64() < chance
}

pub(crate) fn up_to(most: Duration, rng: &mut Rng) -> Duration {
    Duration::from_nanos(rng.u64(0..=most.as_nanos() as u64))
}
