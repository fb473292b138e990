//! Gets messages to one neighbour, in order and once each. A probe crosses a hundred links, and must not be lost on one.

use std::{collections::VecDeque, time::Duration};

use crate::{Instant, api::time::millis, wire::MAX_PAYLOAD_BYTES};

/// The wait for an acknowledgement. It doubles with each miss, a few times.
const RETRANSMIT: Duration = millis(30);
const MAX_DOUBLINGS: u8 = 4;

/// What may wait for one neighbour.
const MAX_WAITING_BYTES: usize = 256 * 1024;

/// Room for messages in one packet, after its own fields.
pub(super) const BATCH_BYTES: usize = MAX_PAYLOAD_BYTES - 24;

#[derive(Debug, Default)]
pub(super) struct Channel {
    /// Encoded messages. The first `in_flight` of them are batch `number`.
    waiting: VecDeque<Vec<u8>>,
    waiting_bytes: usize,
    in_flight: usize,
    /// How many of them it takes to get the last routing update across.
    until_updates: usize,
    number: u32,
    overdue: Instant,
    misses: u8,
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

    /// For a routing update, which is made only once and so may go past the limit. Only one round of them waits at a time.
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
        let is_old = self.received.is_some_and(|last| last.wrapping_sub(number) < 16);
        if !is_old {
            self.received = Some(number);
        }
        !is_old
    }

    pub fn acknowledge(&mut self, number: u32) {
        if number == self.number && self.in_flight > 0 {
            self.waiting_bytes -= self.waiting.drain(..self.in_flight).map(|message| message.len()).sum::<usize>();
            self.until_updates = self.until_updates.saturating_sub(self.in_flight);
            (self.in_flight, self.misses) = (0, 0);
            self.waiting.shrink_to(4);
        }
    }

    /// The neighbour is back, so the waits that grew while it was away end.
    pub fn reset_backoff(&mut self) {
        (self.overdue, self.misses) = (Instant::default(), 0);
    }

    pub fn deadline(&self) -> Instant {
        match (self.in_flight, self.waiting.len()) {
            (_, 0) => Instant::NEVER,
            (0, _) => Instant::default(),
            _ => self.overdue,
        }
    }

    /// The batch to send now, with its number and whether it is a retransmission.
    pub fn poll(&mut self, now: Instant) -> Option<(u32, bool, Vec<&[u8]>)> {
        if self.deadline() > now {
            return None;
        }
        if self.in_flight == 0 {
            let sizes = self.waiting.iter().scan(0, |sum, message| {
                *sum += message.len() + 2;
                Some(*sum)
            });
            self.in_flight = sizes.take_while(|sum| *sum <= BATCH_BYTES).count().max(1);
            self.number = self.number.wrapping_add(1);
        } else {
            self.misses = MAX_DOUBLINGS.min(self.misses + 1);
        }
        self.overdue = now + RETRANSMIT * (1 << self.misses);
        Some((self.number, self.misses > 0, self.waiting.iter().take(self.in_flight).map(Vec::as_slice).collect()))
    }
}
