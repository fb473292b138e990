//! Ends the TCP connections of an owner that is gone.
//!
//! A reset needs a sequence number that no other gateway knows. So the client is sent a SYN from the remote's address,
//! which draws a challenge ACK (RFC 5961), and that ACK is then reset like any packet of a flow without an owner.

use std::{collections::VecDeque, time::Duration};

use baton_schema::{FlowKey, protocol};

use crate::{Action, Instant, api::time::millis, context::Context};

/// When each SYN is sent, from the owner's expiry. The first wait lets every gateway reach the same conclusion, and the
/// others make up for losses and for the limit that TCP puts on challenge ACKs.
const SCHEDULE: [Duration; 3] = [millis(200), millis(1000), millis(3000)];

/// SYNs go out in bursts of this many, this far apart, so that they do not fill a link's queue.
const BURST: usize = 64;
const BURST_INTERVAL: Duration = millis(10);

/// Connections that wait for a SYN. Any more are reset only when their clients next send.
const MAX_WAITING: usize = 131_072;

#[derive(Debug, Default)]
pub(super) struct Challenges {
    /// One queue for each step of [`SCHEDULE`].
    waiting: [VecDeque<(Instant, FlowKey)>; SCHEDULE.len()],
    next_burst: Instant,
}

impl Challenges {
    pub fn schedule(&mut self, now: Instant, flows: impl IntoIterator<Item = FlowKey>) {
        let room = MAX_WAITING.saturating_sub(self.waiting.iter().map(VecDeque::len).sum());
        let connections = flows.into_iter().filter(|flow| flow.protocol == protocol::TCP).take(room);
        self.waiting[0].extend(connections.map(|flow| (now + SCHEDULE[0], flow)));
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        if cx.now < self.next_burst {
            return;
        }
        for step in 0..SCHEDULE.len() {
            for _ in 0..BURST {
                let Some((_, flow)) = self.waiting[step].pop_front_if(|(due, _)| *due <= cx.now) else { break };
                cx.act(Action::Poke(flow));
                self.next_burst = cx.now + BURST_INTERVAL;
                if let Some(next) = self.waiting.get_mut(step + 1) {
                    next.push_back((cx.now + (SCHEDULE[step + 1] - SCHEDULE[step]), flow));
                }
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        let due = self.waiting.iter().filter_map(|queue| Some(queue.front()?.0.max(self.next_burst)));
        due.min().unwrap_or(Instant::NEVER)
    }
}
