//! The packets that wait, bounded in bytes, in age and per client.

use std::collections::BTreeMap;

use baton_proto::{Instant, Missing};
use baton_schema::{FlowKey, Ip, Mac, overlay::Header};

use super::Payload;

/// The bytes that all held packets may take up: little for a router, and room for six clients at their limit.
pub const MAX_BYTES: usize = 1 << 20;
/// The bytes of one client: two datagrams of the largest size, or TCP's first windows on a few connections.
pub const MAX_BYTES_PER_CLIENT: usize = 160 << 10;

pub struct Held<P> {
    pub until: Instant,
    pub quota: Quota,
    pub waits_for: WaitsFor,
    pub header: Header,
    pub payload: P,
}

/// Whose room a packet takes up. Each has [`MAX_BYTES_PER_CLIENT`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quota {
    /// With all of its addresses.
    Client(Mac),
    /// A client that the tables do not list.
    Address(Ip),
    /// Everyone who sends from an address that is not theirs yet.
    Newcomers,
    /// Fragments from outside, whose client is not known yet.
    Uplink,
    /// Overlay fragments and pings.
    Nodes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitsFor {
    /// Its source address to be given to this MAC.
    Source {
        address: Ip,
        mac: Mac,
    },
    /// The protocols to find this.
    Search(Missing),
    /// The owner of its flow. A packet that is not whole cannot be injected, but can be answered with a reset.
    Owner {
        flow: FlowKey,
        is_whole: bool,
    },
    FirstFragment,
}

pub struct Queue<P> {
    packets: Vec<Held<P>>,
    bytes: usize,
    bytes_by_quota: BTreeMap<Quota, usize>,
    deadline: Instant,
}

impl<P> Default for Queue<P> {
    fn default() -> Self {
        Self { packets: Vec::new(), bytes: 0, bytes_by_quota: BTreeMap::new(), deadline: Instant::NEVER }
    }
}

impl<P: Payload> Queue<P> {
    /// Gives the payload back if there is no room for it.
    pub fn push(&mut self, held: Held<P>) -> Result<(), P> {
        let used = self.bytes_by_quota.get(&held.quota).unwrap_or(&0) + held.bytes();
        if used > MAX_BYTES_PER_CLIENT || self.bytes + held.bytes() > MAX_BYTES {
            return Err(held.payload);
        }
        self.bytes += held.bytes();
        self.bytes_by_quota.insert(held.quota, used);
        self.deadline = self.deadline.min(held.until);
        self.packets.push(held);
        Ok(())
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<Held<P>> {
        if self.deadline <= now { self.take(|held| held.until <= now) } else { Vec::new() }
    }

    /// In the order in which they came.
    pub fn take(&mut self, is_wanted: impl Fn(&Held<P>) -> bool) -> Vec<Held<P>> {
        let taken: Vec<_> = self.packets.extract_if(.., |held| is_wanted(held)).collect();
        if taken.is_empty() {
            return taken;
        }
        for held in &taken {
            self.bytes -= held.bytes();
            self.bytes_by_quota.entry(held.quota).and_modify(|used| *used -= held.bytes());
        }
        self.bytes_by_quota.retain(|_, used| *used > 0);
        self.deadline = self.packets.iter().map(|held| held.until).min().unwrap_or(Instant::NEVER);
        taken
    }
}

impl<P: Payload> Held<P> {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.payload.length()
    }
}
