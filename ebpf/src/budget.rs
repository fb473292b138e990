//! How much of the controller's time a sender may ask for.
//!
//! Each budget is a token bucket kept as one number: the time at which it will be full again. Cores update it without
//! a lock, so a race can let a packet too many through.

use baton_schema::Stamp;

use crate::maps::{self, Find};

#[derive(Clone, Copy)]
pub struct Budget {
    /// Tells the budgets of one sender apart. It takes the bits of a key that a MAC leaves free.
    id: u64,
    interval_ns: u64,
    burst_ns: u64,
}

/// One client's DHCP and ARP: more than twice what a steered client is asked to send in a close race.
pub const REQUESTS: Budget = Budget::new(1, 250, 100);
/// Word that one client is here unexpectedly. One is enough, and they have their own budget so as not to starve DHCP.
pub const NOTICES: Budget = Budget::new(2, 100, 1);
/// Both of those from all known clients, and from all others: made-up MACs can only crowd out other strangers.
pub const ALL_KNOWN: Budget = Budget::new(3, 5_000, 1_000);
pub const ALL_STRANGERS: Budget = Budget::new(4, 1_000, 250);
/// One client's packets that the controller must hold, split or answer: 60 Mbit/s at full size.
pub const WORK: Budget = Budget::new(5, 5_000, 500);
pub const ALL_WORK: Budget = Budget::new(6, 20_000, 2_000);
/// Control messages from one MAC, not yet authenticated: far more than a neighbour sends, even at a cold start.
pub const CONTROL: Budget = Budget::new(7, 10_000, 2_000);
/// Lines for the log.
pub const LOG: Budget = Budget::new(8, 1, 1);

impl Budget {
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
    let Some(full_at) = maps::RATE_LIMITS.find(&key) else {
        return maps::RATE_LIMITS.insert(key, now + interval_ns, 0).is_ok();
    };
    let next = now.max(*full_at) + interval_ns;
    let admitted = next - now <= burst_ns;
    if admitted {
        *full_at = next;
    }
    admitted
}
