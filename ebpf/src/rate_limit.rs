//! How much of the controller's time a sender may ask for.
//!
//! Each limit is a token bucket kept as one number: the time at which it will be full again. Cores update it without
//! a lock, so a race can let a packet too many through.

use aya_ebpf::{btf_maps::LruHashMap, macros::btf_map};
use baton_schema::Stamp;

use crate::maps::Find;

/// When each bucket will be full again, by its limit and its sender. A bucket that is evicted starts full.
#[btf_map]
static RATE_LIMITS: LruHashMap<u64, Stamp, 2048> = LruHashMap::new();

#[derive(Clone, Copy)]
pub struct RateLimit {
    /// Tells the limits of one sender apart. It takes the bits of a key that a MAC leaves free.
    id: u64,
    interval_ns: u64,
    burst_ns: u64,
}

/// One client's DHCP and ARP: more than twice what a steered client is asked to send in a close race.
pub const REQUESTS: RateLimit = RateLimit::new(1, 250, 100);
/// Reports that one client is here unexpectedly. One is enough, and they have their own limit so as not to starve DHCP.
pub const REPORTS: RateLimit = RateLimit::new(2, 100, 1);
/// Both of those from all known clients, and from all others: made-up MACs can only crowd out other unknown ones.
pub const ALL_KNOWN: RateLimit = RateLimit::new(3, 5_000, 1_000);
pub const ALL_UNKNOWN: RateLimit = RateLimit::new(4, 1_000, 250);
/// One client's packets that the controller must hold, split or answer: 60 Mbit/s at full size.
pub const WORK: RateLimit = RateLimit::new(5, 5_000, 500);
pub const ALL_WORK: RateLimit = RateLimit::new(6, 20_000, 2_000);
/// Control messages from one MAC, not yet authenticated: far more than a neighbour sends, even at a cold start.
pub const CONTROL: RateLimit = RateLimit::new(7, 10_000, 2_000);
/// Lines in the log.
pub const LOG: RateLimit = RateLimit::new(8, 1, 1);

impl RateLimit {
    const fn new(id: u64, per_second: u64, burst: u64) -> Self {
        let interval_ns = 1_000_000_000 / per_second;
        Self { id: id << 48, interval_ns, burst_ns: interval_ns * burst }
    }

    /// Takes one token from the bucket of `sender`, which is up to 48 bits that name it.
    #[inline(always)]
    pub fn admits(self, sender: u64, now: Stamp) -> bool {
        take(self.id | sender, now, self.interval_ns, self.burst_ns)
    }
}

#[inline(never)]
fn take(key: u64, now: Stamp, interval_ns: u64, burst_ns: u64) -> bool {
    let Some(full_at) = RATE_LIMITS.find(&key) else {
        return RATE_LIMITS.insert(key, now + interval_ns, 0).is_ok();
    };
    let next = now.max(full_at.get()) + interval_ns;
    let admitted = next - now <= burst_ns;
    if admitted {
        full_at.set(next);
    }
    admitted
}
