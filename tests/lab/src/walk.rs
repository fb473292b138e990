//! Walking a client from one node to the next, and seeing its handoffs from outside.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::medium::Kind;
use crate::traffic::{TICK, Worker};
use crate::{Call, Host, Medium, Signal};

/// The raw loss of a link when a walker is nearest to a node, and just before it is out of range.
const NEAR_LOSS: f64 = 0.20;
const EDGE_LOSS: f64 = 0.75;

/// How often the signals change during a walk.
const STEP: Duration = Duration::from_millis(250);

/// How a client gets from one node to the next on a radio.
#[derive(Clone, Copy)]
pub struct Walk {
    /// How long both nodes are in range.
    pub overlap: Duration,
    /// The link that a raw loss rate makes.
    pub signal: fn(f64) -> Signal,
    /// Whether the new node fades in from the edge of its range, rather than being near from the start.
    pub fades_in: bool,
}

impl Walk {
    /// Eight seconds between two nodes, with unicast always arriving.
    pub const STROLL: Self =
        Self { overlap: Duration::from_secs(8), signal: Signal::losing_broadcasts, fades_in: false };

    /// Takes `client` from one node to another, and returns when only the second is in range.
    ///
    /// On a radio, the loss to `from` rises from 20% to 75%. The loss to `to` is 20%, or falls to that from 75%. Among
    /// access points the client simply jumps.
    pub fn go(self, medium: &Medium, client: &Host, from: &Host, to: &Host) {
        if medium.kind() != Kind::Radio {
            return medium.move_to(client, to);
        }
        let signal_at = |distance: f64| (self.signal)(NEAR_LOSS + (EDGE_LOSS - NEAR_LOSS) * distance);
        let (start, steps) = (Instant::now(), self.overlap.div_duration_f64(STEP).round().max(2.0) as u32);
        for step in 0..steps {
            let progress = f64::from(step) / f64::from(steps - 1);
            let ahead = if self.fades_in { 1.0 - progress } else { 0.0 };
            medium.place(client, &[(from, signal_at(progress)), (to, signal_at(ahead))]);
            sleep((self.overlap * (step + 1) / steps).saturating_sub(start.elapsed()));
        }
        medium.place(client, &[(to, signal_at(0.0))]);
    }
}

/// Watches to which node a client on a radio addresses its call. That owes nothing to what the nodes claim.
pub struct Handoffs(Worker<Vec<String>>);

impl Handoffs {
    pub fn watch(radio: &Medium, client: &Host) -> Self {
        Self::announce(radio, client, |_, _| ())
    }

    /// Also calls `on_handoff` with the names of the old and the new node, as it happens.
    pub fn announce(radio: &Medium, client: &Host, on_handoff: impl Fn(&str, &str) + Send + 'static) -> Self {
        let (radio, capture) = (radio.clone(), radio.capture(client));
        Self(Worker::start(move |stop| {
            let mut visited: Vec<String> = Vec::new();
            while !stop.requested() {
                sleep(TICK);
                for frame in capture.take().iter().filter(|frame| frame.sent && Call::packet_in(frame).is_some()) {
                    let node = radio.name_of(frame.destination()).unwrap_or_else(|| frame.destination().to_string());
                    match visited.last() {
                        Some(last) if *last == node => continue,
                        Some(last) => on_handoff(last, &node),
                        None => (),
                    }
                    visited.push(node);
                }
            }
            visited
        }))
    }

    /// The nodes that the client used, in order: one more than there were handoffs.
    pub fn finish(self) -> Vec<String> {
        self.0.finish()
    }
}
