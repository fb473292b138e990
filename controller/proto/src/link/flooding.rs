//! Gets every change of the database to one neighbour, reliably. The queue holds keys and not records, so it is never
//! longer than the database, and a record that changes twice while it waits is sent once.

use std::{collections::BTreeSet, time::Duration};

use super::Database;
use crate::{
    Instant,
    api::time::millis,
    wire::{Key, MAX_PAYLOAD_BYTES, Message, Record, Summary},
};

/// Packets that may be unacknowledged.
const WINDOW: usize = 8;

/// While a packet is unacknowledged, a few records wait this long for company.
const GATHER: Duration = millis(5);
const WORTH_A_PACKET: usize = 24;

/// The wait for an acknowledgement, beyond the link's round trip. It doubles with each miss, a few times.
const RETRANSMIT: Duration = millis(40);
const MAX_DOUBLINGS: u8 = 4;

/// The most that a record's encoding adds to its body, and a batch's to its records.
const RECORD_OVERHEAD: usize = 30;
const BATCH_OVERHEAD: usize = 10;

#[derive(Debug, Default)]
pub(super) struct Flooding {
    queue: BTreeSet<Key>,
    in_flight: Vec<Batch>,
    next_batch: u32,
    last_sent: Instant,
    misses: u8,
    /// Until the neighbour's summary arrives: when to ask for it.
    ask_at: Option<Instant>,
}

#[derive(Debug)]
struct Batch {
    number: u32,
    overdue: Instant,
    keys: Vec<Key>,
}

impl Flooding {
    /// Forgets what was queued, and finds out what the neighbour lacks.
    pub fn restart(&mut self, now: Instant) {
        *self = Self { next_batch: self.next_batch, ask_at: Some(now), ..Self::default() };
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

    pub fn compare(&mut self, database: &Database, theirs: Summary) {
        if self.ask_at.take().is_some() {
            self.queue.extend(database.differing(theirs));
        }
    }

    pub fn acknowledge(&mut self, batch: u32) {
        self.in_flight.retain(|sent| sent.number != batch);
        self.misses = 0;
    }

    pub fn deadline(&self) -> Instant {
        self.in_flight.iter().map(|batch| batch.overdue).chain(self.ask_at).fold(self.next_send(), Instant::min)
    }

    pub fn poll<'a>(&mut self, now: Instant, database: &'a Database, round_trip: Duration) -> Option<Message<'a>> {
        let patience = (RETRANSMIT + 2 * round_trip) * (1 << self.misses);
        if self.ask_at.is_some_and(|at| at <= now) {
            self.ask_at = Some(now + 2 * patience);
            return Some(Message::SummaryRequest);
        }
        let unacknowledged = self.in_flight.len();
        self.queue.extend(self.in_flight.extract_if(.., |batch| batch.overdue <= now).flat_map(|batch| batch.keys));
        if self.in_flight.len() < unacknowledged {
            self.misses = MAX_DOUBLINGS.min(self.misses + 1);
        }
        if self.next_send() > now {
            return None;
        }

        let (mut records, mut room) = (Vec::new(), MAX_PAYLOAD_BYTES - BATCH_OVERHEAD);
        while let Some(key) = self.queue.first() {
            if let Some(record) = database.get(now, *key) {
                let Some(left) = room.checked_sub(record.body.len() + RECORD_OVERHEAD) else { break };
                room = left;
                records.push(record);
            }
            self.queue.pop_first();
        }
        let number = self.next_batch;
        self.next_batch = number.wrapping_add(1);
        self.last_sent = now;
        let keys = records.iter().map(|record| record.key).collect();
        self.in_flight.push(Batch { number, overdue: now + patience, keys });
        Some(Message::Records { batch: number, records })
    }

    fn next_send(&self) -> Instant {
        if self.queue.is_empty() || self.in_flight.len() >= WINDOW {
            Instant::NEVER
        } else if self.in_flight.is_empty() || self.queue.len() >= WORTH_A_PACKET {
            self.last_sent
        } else {
            self.last_sent + GATHER
        }
    }
}

const _: () = assert!(Record::MAX_BODY_BYTES + RECORD_OVERHEAD + BATCH_OVERHEAD <= MAX_PAYLOAD_BYTES);
