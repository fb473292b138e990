//! The queue of packets that wait, bounded in bytes, in age and per client.

use std::collections::BTreeMap;

use baton_proto::{Instant, Missing};
use baton_schema::{FlowKey, Ip, Mac, Reason};

use crate::slowpath::frames::overlay::Parcel;

pub const MAX_BYTES: usize = 1 << 20;
/// Two datagrams of the largest size, or TCP's first windows on a few connections.
pub const MAX_BYTES_PER_CLIENT: usize = 160 << 10;

pub struct Held {
    pub until: Instant,
    pub share: Share,
    pub waits: Waits,
    pub parcel: Parcel,
}

/// Whose room a packet takes up. Each has [`MAX_BYTES_PER_CLIENT`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Share {
    /// With all of its addresses.
    Client(Mac),
    /// A client that the tables do not list.
    Address(Ip),
    /// Everyone who sends from an address that is not theirs yet.
    Newcomers,
    /// Fragments from outside, whose client is not known yet.
    Uplink,
    /// Pieces and pings.
    Nodes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waits {
    /// For the address to be given to this MAC.
    Source {
        address: Ip,
        mac: Mac,
    },
    Found(Missing),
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
    bytes_by_share: BTreeMap<Share, usize>,
    earliest: Option<Instant>,
}

impl Hold {
    pub fn push(&mut self, held: Held) -> Result<(), Reason> {
        let share = self.bytes_by_share.get(&held.share).unwrap_or(&0) + held.bytes();
        if share > MAX_BYTES_PER_CLIENT || self.bytes + held.bytes() > MAX_BYTES {
            return Err(Reason::HoldFull);
        }
        self.bytes += held.bytes();
        self.bytes_by_share.insert(held.share, share);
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
        if taken.is_empty() {
            return taken;
        }
        for held in &taken {
            self.bytes -= held.bytes();
            self.bytes_by_share.entry(held.share).and_modify(|share| *share -= held.bytes());
        }
        self.bytes_by_share.retain(|_, share| *share > 0);
        self.earliest = self.queue.iter().map(|held| held.until).min();
        taken
    }
}

impl Held {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.parcel.payload.len()
    }
}
