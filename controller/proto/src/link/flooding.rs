//! Gets every change of the database to one neighbour, reliably.
//!
//! The queue holds keys and not records. So it is never longer than the database, and a record that changes twice while
//! it waits is sent once.

use std::{collections::BTreeSet, time::Duration};

use super::database::Database;
use crate::{
    Instant,
    api::time::millis,
    transport::{Backoff, Due, Reliable, Retry},
    wire::{Key, MAX_PAYLOAD_BYTES, Message, Record, Summary},
};

/// Batches that may be unacknowledged. Each is one packet.
const WINDOW: usize = 8;

/// While a batch is unacknowledged, the next waits this long for more records, unless it has enough to fill a packet.
const BATCH_DELAY: Duration = millis(5);
const FULL_BATCH_RECORDS: usize = 24;

/// The wait for an acknowledgement, beyond twice the link's round trip. It doubles with each timeout, a few times.
const ACK_TIMEOUT: Duration = millis(40);
const MAX_DOUBLINGS: u32 = 4;

/// The most bytes that a record's encoding adds to its body, and a batch's to its records.
const RECORD_OVERHEAD: usize = 30;
const BATCH_OVERHEAD: usize = 10;
const _: () = assert!(Record::MAX_BODY_BYTES + RECORD_OVERHEAD + BATCH_OVERHEAD <= MAX_PAYLOAD_BYTES);

#[derive(Debug, Default)]
pub(super) struct Flooding {
    queue: BTreeSet<Key>,
    /// The keys in each batch, by its number.
    in_flight: Reliable<u32, Vec<Key>, WINDOW>,
    next_batch: u32,
    last_sent: Instant,
    /// Timeouts since the last acknowledgement. All batches share the link, so they back off together.
    timeouts: u32,
    /// Runs until the neighbour's summary arrives.
    summary_request: Option<Retry>,
}

impl Flooding {
    /// Forgets what was queued, and finds out what the neighbour lacks.
    pub fn restart(&mut self, now: Instant) {
        *self = Self { next_batch: self.next_batch, summary_request: Some(Retry::new(now)), ..Self::default() };
    }

    /// Whether the neighbour has all that this node has.
    pub fn is_idle(&self) -> bool {
        self.deadline() == Instant::NEVER
    }

    pub fn enqueue(&mut self, key: Key) {
        self.queue.insert(key);
    }

    /// The neighbour has shown that it has this node's record for the key.
    pub fn dequeue(&mut self, key: Key) {
        self.queue.remove(&key);
    }

    pub fn on_summary(&mut self, database: &Database, theirs: Summary) {
        if self.summary_request.take().is_some() {
            self.queue.extend(database.differing(theirs));
        }
    }

    pub fn on_ack(&mut self, batch: u32) {
        self.in_flight.remove(batch);
        self.timeouts = 0;
    }

    pub fn deadline(&self) -> Instant {
        let summary = self.summary_request.map_or(Instant::NEVER, |retry| retry.deadline());
        summary.min(self.in_flight.deadline()).min(self.next_send())
    }

    /// The next message that is due.
    pub fn poll<'a>(&mut self, now: Instant, database: &'a Database, round_trip: Duration) -> Option<Message<'a>> {
        let timeout = Backoff::doubling(ACK_TIMEOUT + 2 * round_trip, MAX_DOUBLINGS).wait(self.timeouts);
        if self.summary_request.as_mut().is_some_and(|retry| retry.poll(now, Backoff::constant(2 * timeout))) {
            return Some(Message::SummaryRequest);
        }
        // A batch is never repeated as it was. Its keys return to the queue, so that the newest records go.
        let mut timed_out = false;
        while let Some(Due::GiveUp(keys)) = self.in_flight.poll(now, Backoff::constant(timeout).give_up_after(1)) {
            self.queue.extend(keys);
            timed_out = true;
        }
        self.timeouts = self.timeouts.saturating_add(timed_out.into());
        if self.next_send() > now {
            return None;
        }

        let (batch, records) = (self.next_batch, self.take_batch(now, database));
        self.next_batch = batch.wrapping_add(1);
        self.last_sent = now;
        self.in_flight.insert_sent(batch, records.iter().map(|record| record.key).collect(), now + timeout);
        Some(Message::Records { batch, records })
    }

    /// Takes as many records from the queue as fit a packet.
    fn take_batch<'a>(&mut self, now: Instant, database: &'a Database) -> Vec<Record<'a>> {
        let (mut records, mut room) = (Vec::new(), MAX_PAYLOAD_BYTES - BATCH_OVERHEAD);
        while let Some(key) = self.queue.first() {
            if let Some(record) = database.get(now, *key) {
                let Some(left) = room.checked_sub(record.body.len() + RECORD_OVERHEAD) else { break };
                room = left;
                records.push(record);
            }
            self.queue.pop_first();
        }
        records
    }

    fn next_send(&self) -> Instant {
        if self.queue.is_empty() || self.in_flight.is_full() {
            Instant::NEVER
        } else if self.in_flight.is_empty() || self.queue.len() >= FULL_BATCH_RECORDS {
            self.last_sent
        } else {
            self.last_sent + BATCH_DELAY
        }
    }
}
