//! Whether a link forwards. Traffic from the other end proves it for free; otherwise its dataplane must reflect an echo.
//! Silence is counted in polls and not in time, so a starved or paused controller declares nothing dead.

use std::time::Duration;

use crate::{
    Instant,
    api::time::{millis, seconds},
};

/// Between polls while a link carries traffic or owes an echo.
pub(super) const BUSY_POLL: Duration = millis(40);

/// Polls without an answer after which a clean link is down. A lossy one gets as many more for each further transmission.
const MISS_LIMIT: f32 = 6.0;
const MAX_MISS_LIMIT: f32 = 40.0;

/// An answer makes another echo needless for this long.
const CONFIRMATION_LIFETIME: Duration = millis(70);

/// A link stays busy for this long after its last packet.
const BUSY_HOLD: Duration = seconds(1);

/// Between echoes on a link that is down.
const DOWN_ECHO_INTERVAL: Duration = millis(250);

/// Flap damping: a link that fails again within this time must answer twice as many echoes in a row before it is used,
/// up to a limit.
const FLAP_WINDOW: Duration = seconds(60);
const MAX_REQUIRED_STREAK: u8 = 128;

#[derive(Debug, Default)]
pub(super) struct Liveness {
    pub up: bool,
    /// Something speaks against the link, and no answer has cleared it yet.
    is_suspect: bool,
    unanswered: u16,
    /// When the link was last seen to forward.
    confirmed: Instant,
    traffic: Option<Instant>,
    last_echo: Instant,
    /// Echoes that were answered in a row.
    streak: u8,
    /// The streak that brings the link up.
    required_streak: u8,
    came_up: Option<Instant>,
    /// The last few, of which the least is the link's own delay without its queues.
    round_trips: [Option<Duration>; 8],
}

impl Liveness {
    pub fn is_busy(&self, now: Instant) -> bool {
        let starting = self.came_up.is_none() && f32::from(self.unanswered) < MISS_LIMIT;
        starting || self.up && (self.is_suspect || self.carries_traffic(now))
    }

    pub fn carries_traffic(&self, now: Instant) -> bool {
        self.traffic.is_some_and(|at| now - at < BUSY_HOLD)
    }

    /// Asks for an echo at the next poll, unless the link has just been confirmed.
    pub fn suspect(&mut self, now: Instant) {
        self.is_suspect |= now - self.confirmed > CONFIRMATION_LIFETIME;
    }

    /// Takes the dataplane's stamps, and returns how many echoes to send.
    pub fn poll(&mut self, now: Instant, sent: Option<Instant>, heard: Option<Instant>, etx: f32) -> usize {
        self.traffic = sent.max(heard);
        if let Some(heard) = heard.filter(|heard| self.up && *heard > self.confirmed) {
            self.confirm(heard);
        }
        if sent.is_some_and(|sent| sent > self.confirmed) {
            self.suspect(now);
        }
        let due =
            if self.up { self.is_suspect } else { self.is_busy(now) || now - self.last_echo >= DOWN_ECHO_INTERVAL };
        if !due {
            return 0;
        }
        if self.unanswered > 0 && now - self.last_echo > self.round_trip() {
            self.streak = 0;
        }
        let miss_limit = (MISS_LIMIT * etx).min(MAX_MISS_LIMIT) + self.round_trip().div_duration_f32(BUSY_POLL).floor();
        if self.up && f32::from(self.unanswered) >= miss_limit {
            let is_flapping = self.came_up.is_some_and(|at| now - at < FLAP_WINDOW);
            self.required_streak =
                if is_flapping { self.required_streak.saturating_mul(2).clamp(1, MAX_REQUIRED_STREAK) } else { 1 };
            self.up = false;
        }
        self.last_echo = now;
        self.unanswered = self.unanswered.saturating_add(1);
        if self.up && self.unanswered > 1 { 2 } else { 1 }
    }

    pub fn on_echo(&mut self, now: Instant, round_trip: Duration) {
        self.confirm(now);
        self.round_trips.rotate_right(1);
        self.round_trips[0] = Some(round_trip);
        self.streak = self.streak.saturating_add(1);
        if !self.up && self.streak >= self.required_streak {
            self.up = true;
            self.came_up = Some(now);
        }
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trips.into_iter().flatten().min().unwrap_or_default()
    }

    fn confirm(&mut self, at: Instant) {
        self.confirmed = at;
        self.is_suspect = false;
        self.unanswered = 0;
    }
}
