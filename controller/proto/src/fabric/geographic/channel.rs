//! Gets messages to one neighbour, in order and once each. A probe crosses a hundred links, and must not be lost on
//! one.

use std::collections::VecDeque;

use crate::{
    Instant,
    api::time::millis,
    transport::{Backoff, Due, Reliable},
    wire::MAX_PAYLOAD_BYTES,
};

/// A batch is repeated for as long as the link is up.
const BACKOFF: Backoff = Backoff::doubling(millis(30), 4);

/// A batch whose number is less than this far behind the last one is a repeat. Any other is from a new run.
const REPEAT_WINDOW: u32 = 16;

/// What may wait for one neighbour.
const MAX_WAITING_BYTES: usize = 256 * 1024;

/// Room for messages in one packet, after its own fields.
pub(super) const BATCH_BYTES: usize = MAX_PAYLOAD_BYTES - 24;

#[derive(Debug, Default)]
pub(super) struct Channel {
    /// Encoded messages, those of the unacknowledged batch first.
    waiting: VecDeque<Vec<u8>>,
    waiting_bytes: usize,
    /// How many of them it takes to get the last routing update across.
    until_updates: usize,
    /// The number of the last batch that was begun.
    number: u32,
    /// How many messages that batch has. One batch goes at a time, which keeps them in order.
    in_flight: Reliable<u32, usize, 1>,
    /// The last batch that came from the neighbour.
    received: Option<u32>,
}

impl Channel {
    /// `first` is random, so that a new run's first batch does not pass for the last of the old one.
    pub fn new(first: u32) -> Self {
        Self { number: first, ..Self::default() }
    }

    /// Returns false if there is no room.
    pub fn send(&mut self, message: Vec<u8>) -> bool {
        let fits = message.len() <= BATCH_BYTES && self.waiting_bytes + message.len() <= MAX_WAITING_BYTES;
        if fits {
            self.waiting_bytes += message.len();
            self.waiting.push_back(message);
        }
        fits
    }

    /// For a routing update, which is made only once and so may go past the limit. Only one round of them waits at a
    /// time.
    pub fn send_update(&mut self, message: Vec<u8>) {
        self.waiting_bytes += message.len();
        self.waiting.push_back(message);
        self.until_updates = self.waiting.len();
    }

    /// Whether the last routing update has arrived.
    pub fn has_delivered_updates(&self) -> bool {
        self.until_updates == 0
    }

    /// Returns whether the batch is new.
    pub fn receive(&mut self, number: u32) -> bool {
        let is_old = self.received.is_some_and(|last| last.wrapping_sub(number) < REPEAT_WINDOW);
        if !is_old {
            self.received = Some(number);
        }
        !is_old
    }

    pub fn acknowledge(&mut self, number: u32) {
        if let Some(count) = self.in_flight.remove(number) {
            self.waiting_bytes -= self.waiting.drain(..count).map(|message| message.len()).sum::<usize>();
            self.until_updates = self.until_updates.saturating_sub(count);
            self.waiting.shrink_to(4);
        }
    }

    /// The neighbour is back, so the waits that grew while it was away end.
    pub fn reset_backoff(&mut self) {
        self.in_flight.hurry();
    }

    pub fn deadline(&self) -> Instant {
        if self.can_begin_batch() { Instant::default() } else { self.in_flight.deadline() }
    }

    /// The batch to send now, with its number and whether it is a retransmission.
    pub fn poll(&mut self, now: Instant) -> Option<(u32, bool, Vec<&[u8]>)> {
        if self.can_begin_batch() {
            // Each message has its length in front, in two bytes at most.
            let sizes = self.waiting.iter().scan(0, |sum, message| {
                *sum += message.len() + 2;
                Some(*sum)
            });
            let count = sizes.take_while(|sum| *sum <= BATCH_BYTES).count().max(1);
            self.number = self.number.wrapping_add(1);
            self.in_flight.insert(now, self.number, count);
        }
        let Due::Send { key, payload: count, earlier_tries } = self.in_flight.poll(now, BACKOFF)? else { return None };
        Some((key, earlier_tries > 0, self.waiting.iter().take(*count).map(Vec::as_slice).collect()))
    }

    fn can_begin_batch(&self) -> bool {
        !self.waiting.is_empty() && !self.in_flight.is_full()
    }
}
