//! The queue of packets that wait, bounded in bytes, in age and per client.

use std::collections::BTreeMap;

use baton_proto::Instant;
use baton_schema::{FlowKey, Ip, Reason};

use crate::frames::overlay::Parcel;

pub const MAX_BYTES: usize = 1 << 20;
/// Two datagrams of the largest size, or TCP's first windows on a few connections.
pub const MAX_BYTES_PER_CLIENT: usize = 160 << 10;

pub struct Held {
    pub until: Instant,
    pub client: Ip,
    pub waits: Waits,
    pub parcel: Parcel,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waits {
    /// One that cannot be injected can still be answered with a reset.
    Owner {
        flow: FlowKey,
        is_injectable: bool,
    },
    FirstFragment,
}

#[derive(Default)]
pub struct Hold {
    queue: Vec<Held>,
    bytes: usize,
    bytes_by_client: BTreeMap<Ip, usize>,
    earliest: Option<Instant>,
}

impl Hold {
    pub fn push(&mut self, held: Held) -> Result<(), Reason> {
        let share = self.bytes_by_client.get(&held.client).unwrap_or(&0) + held.bytes();
        if share > MAX_BYTES_PER_CLIENT || self.bytes + held.bytes() > MAX_BYTES {
            return Err(Reason::HoldFull);
        }
        self.bytes += held.bytes();
        self.bytes_by_client.insert(held.client, share);
        self.earliest = Some(self.deadline().min(held.until));
        self.queue.push(held);
        Ok(())
    }

    pub fn deadline(&self) -> Instant {
        self.earliest.unwrap_or(Instant::NEVER)
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<Held> {
        if self.deadline() <= now { self.take(|held| held.until <= now) } else { Vec::new() }
    }

    /// In the order in which they came.
    pub fn take(&mut self, is_wanted: impl Fn(&Held) -> bool) -> Vec<Held> {
        let taken: Vec<_> = self.queue.extract_if(.., |held| is_wanted(held)).collect();
        for held in &taken {
            self.bytes -= held.bytes();
            self.bytes_by_client.entry(held.client).and_modify(|share| *share -= held.bytes());
        }
        self.bytes_by_client.retain(|_, share| *share > 0);
        self.earliest = self.queue.iter().map(|held| held.until).min();
        taken
    }
}

impl Held {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.parcel.payload.len()
    }
}
