//! Warns when the drop counters show that something has run out, and says which setting gives more of it.

use std::time::Duration;

use baton_proto::Instant;
use baton_schema::Reason;
use tracing::warn;

use crate::kernel::counters::Counters;

/// The least time between two warnings of one shortage, so that a lasting one does not fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

const SHORTAGES: [(Reason, &str); 5] = [
    (Reason::NatPortsExhausted, "NAT ports have run out; widen uplink.nat_ports, or add a gateway"),
    (Reason::FlowTableFull, "the flow table is full; raise limits.flows"),
    (Reason::ClientFlowLimit, "a client has all the flows it may; see `baton flows`, or raise limits.flows_per_client"),
    (Reason::TableFull, "a table is full; raise limits.nodes or limits.clients"),
    (Reason::NoFreeAddress, "every address is leased; widen clients.ipv4, or shorten clients.lease_s"),
];

pub struct ShortageWarnings([LastWarning; SHORTAGES.len()]);

struct LastWarning {
    drops: u64,
    quiet_until: Instant,
}

impl ShortageWarnings {
    /// What an earlier run has dropped calls for no warning.
    pub fn new(now: Instant, counters: &Counters) -> Self {
        Self(SHORTAGES.map(|(reason, _)| LastWarning { drops: counters.dropped(reason), quiet_until: now }))
    }

    pub fn check(&mut self, now: Instant, counters: &Counters) {
        for ((reason, advice), last) in SHORTAGES.iter().zip(&mut self.0) {
            let drops = counters.dropped(*reason);
            if drops > last.drops && last.quiet_until <= now {
                warn!("{advice} ({}: {} more)", reason.name(), drops - last.drops);
                *last = LastWarning { drops, quiet_until: now + WARNING_INTERVAL };
            }
        }
    }
}
