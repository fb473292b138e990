//! The chores that run by the clock: reporting and expiring flows, and warning when something has run out.

use std::{collections::BTreeSet, time::Duration};

use baton_proto::{Event, Instant};
use baton_schema::{Ip, Reason};
use tracing::warn;

use super::Daemon;
use crate::{kernel::counters::Counters, os::host::system::now};

/// The programs note claims without waking anyone.
const JOURNAL_EVERY: Duration = Duration::from_millis(100);
const SHORTAGES_EVERY: Duration = Duration::from_secs(1);
/// The time between warnings of one shortage.
const QUIET_FOR: Duration = Duration::from_secs(60);

const SHORTAGES: [(Reason, &str); 5] = [
    (Reason::NatPortsExhausted, "NAT ports have run out; widen uplink.nat_ports, or add a gateway"),
    (Reason::FlowTableFull, "the flow table is full; raise limits.flows"),
    (Reason::ClientFlowLimit, "a client has all the flows it may; see `baton flows`, or raise limits.flows_per_client"),
    (Reason::TableFull, "a table is full; raise limits.nodes or limits.clients"),
    (Reason::NoFreeAddress, "every address is leased; widen clients.ipv4, or shorten clients.lease_s"),
];

pub struct Gateway {
    next_journal: Instant,
    /// The claims that the journal has had no room for.
    journal_losses: u64,
    /// Clients whose count of flows may have changed.
    recounts: BTreeSet<Ip>,
    next_shortages: Instant,
    /// For each shortage, its count at the last warning and the earliest time for another.
    warned: [(u64, Instant); SHORTAGES.len()],
}

impl Gateway {
    pub fn new(is_gateway: bool, counters: &Counters) -> Self {
        Self {
            next_journal: if is_gateway { now() } else { Instant::NEVER },
            journal_losses: counters.dropped(Reason::JournalFull),
            recounts: BTreeSet::new(),
            next_shortages: now(),
            warned: SHORTAGES.map(|(reason, _)| (counters.dropped(reason), now())),
        }
    }

    pub fn deadline(&self) -> Instant {
        self.next_journal.min(self.next_shortages)
    }

    pub fn recount(&mut self, client: Ip) {
        self.recounts.insert(client);
    }
}

impl Daemon<'_> {
    pub(super) fn tend_gateway(&mut self, now: Instant) {
        let is_sweep_due = self.writer.flows.deadline() <= now;
        if self.gateway.next_journal <= now || is_sweep_due {
            self.gateway.next_journal = now + JOURNAL_EVERY;
            self.read_journal(now);
        }
        if is_sweep_due {
            for event in self.writer.flows.step(now, |client| self.node.flow_count(client)) {
                if let Event::FlowClosed(flow) = event {
                    self.gateway.recount(flow.client);
                }
                self.node.handle(now, event);
            }
        }
        if self.gateway.next_shortages <= now {
            self.gateway.next_shortages = now + SHORTAGES_EVERY;
            self.warn_of_shortages(now);
            self.forget_unused_neighbours(now);
        }
    }

    pub(super) fn sync_flows(&mut self) {
        self.read_journal(now());
        if self.writer.flows.sync() {
            self.node.handle(now(), Event::FlowsSynced);
        }
    }

    /// The programs only ever add to a count. One that they raise between the journal and this write is put right the
    /// next time.
    pub(super) fn write_flow_counts(&mut self) {
        for client in std::mem::take(&mut self.gateway.recounts) {
            self.writer.flows.set_count(client, self.node.flow_count(client));
        }
    }

    pub(super) fn read_journal(&mut self, now: Instant) {
        let claims = self.writer.flows.read_journal();
        for claim in &claims {
            self.node.handle(now, Event::FlowOpened(*claim));
            self.writer.flows.note_count(now, self.node.flow_count(claim.key.client));
            self.note_use(claim.remote);
        }
        // A journal that was full was not empty.
        if !claims.is_empty() {
            let losses = self.counters.dropped(Reason::JournalFull);
            if std::mem::replace(&mut self.gateway.journal_losses, losses) != losses {
                self.writer.flows.note_gap(now);
            }
        }
    }

    fn warn_of_shortages(&mut self, now: Instant) {
        for ((reason, advice), (counted, quiet_until)) in SHORTAGES.iter().zip(&mut self.gateway.warned) {
            let count = self.counters.dropped(*reason);
            if count > *counted && *quiet_until <= now {
                warn!("{advice} ({}: {} more)", reason.name(), count - *counted);
                (*counted, *quiet_until) = (count, now + QUIET_FOR);
            }
        }
    }
}
