//! Whether a link forwards. Traffic from the other end proves it for free; otherwise its dataplane must reflect an echo.
//! Silence is counted in polls and not in time, so a starved or paused controller declares nothing dead.

use std::time::Duration;

use crate::{
    Instant,
    api::time::{millis, seconds},
};

/// Between polls while a link carries traffic or owes an echo.
pub(super) const BUSY_POLL: Duration = millis(40);

/// Polls without an answer that kill a clean link. A lossy one gets as many more for each further transmission.
const PATIENCE: f32 = 6.0;
const MAX_PATIENCE: f32 = 40.0;

/// An answer makes another echo needless for this long.
const PROOF_LASTS: Duration = millis(70);

/// A link stays busy for this long after its last packet.
const BUSY_LASTS: Duration = seconds(1);

/// Between echoes on a link that is down.
const RETRY: Duration = millis(250);

/// A link that fails again within this time must answer twice as many echoes in a row before it is used.
const RELAPSE: Duration = seconds(60);
const MAX_PROBATION: u8 = 128;

#[derive(Debug, Default)]
pub(super) struct Liveness {
    pub up: bool,
    /// Something speaks against the link, and no answer has cleared it yet.
    in_doubt: bool,
    unanswered: u16,
    proven: Instant,
    traffic: Option<Instant>,
    last_echo: Instant,
    streak: u8,
    probation: u8,
    came_up: Option<Instant>,
    /// The last few, of which the least is the link's own delay without its queues.
    round_trips: [Option<Duration>; 8],
}

impl Liveness {
    pub fn is_busy(&self, now: Instant) -> bool {
        let starting = self.came_up.is_none() && f32::from(self.unanswered) < PATIENCE;
        starting || self.up && (self.in_doubt || self.carries_traffic(now))
    }

    pub fn carries_traffic(&self, now: Instant) -> bool {
        self.traffic.is_some_and(|at| now - at < BUSY_LASTS)
    }

    pub fn doubt(&mut self, now: Instant) {
        self.in_doubt |= now - self.proven > PROOF_LASTS;
    }

    /// Takes the dataplane's stamps, and returns how many echoes to send.
    pub fn poll(&mut self, now: Instant, sent: Option<Instant>, heard: Option<Instant>, etx: f32) -> usize {
        self.traffic = sent.max(heard);
        if let Some(heard) = heard.filter(|heard| self.up && *heard > self.proven) {
            self.prove(heard);
        }
        if sent.is_some_and(|sent| sent > self.proven) {
            self.doubt(now);
        }
        let due = if self.up { self.in_doubt } else { self.is_busy(now) || now - self.last_echo >= RETRY };
        if !due {
            return 0;
        }
        if self.unanswered > 0 && now - self.last_echo > self.round_trip() {
            self.streak = 0;
        }
        let patience = (PATIENCE * etx).min(MAX_PATIENCE) + self.round_trip().div_duration_f32(BUSY_POLL).floor();
        if self.up && f32::from(self.unanswered) >= patience {
            let relapsed = self.came_up.is_some_and(|at| now - at < RELAPSE);
            self.probation = if relapsed { self.probation.saturating_mul(2).clamp(1, MAX_PROBATION) } else { 1 };
            self.up = false;
        }
        self.last_echo = now;
        self.unanswered = self.unanswered.saturating_add(1);
        if self.up && self.unanswered > 1 { 2 } else { 1 }
    }

    pub fn answered(&mut self, now: Instant, round_trip: Duration) {
        self.prove(now);
        self.round_trips.rotate_right(1);
        self.round_trips[0] = Some(round_trip);
        self.streak = self.streak.saturating_add(1);
        if !self.up && self.streak >= self.probation {
            self.up = true;
            self.came_up = Some(now);
        }
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trips.into_iter().flatten().min().unwrap_or_default()
    }

    fn prove(&mut self, at: Instant) {
        self.proven = at;
        self.in_doubt = false;
        self.unanswered = 0;
    }
}
