//! Keeps the protocols' idea of a gateway's flows in step with the maps: reports what the programs claim and what has
//! expired, and writes back each client's count.

use std::{collections::BTreeSet, time::Duration};

use baton_proto::{Event, Instant};
use baton_schema::{FlowKey, Ip, Reason};

use super::{interfaces::Interfaces, kernel::Kernel, protocols::Protocols};
use crate::os::host::system::now;

/// The programs append claims to their journal without waking anyone, so it is polled.
const JOURNAL_INTERVAL: Duration = Duration::from_millis(100);

pub struct FlowReporter {
    next_poll: Instant,
    /// The claims that the journal has had no room for.
    journal_losses: u64,
    /// Clients whose count of flows may have changed in this turn.
    recounts: BTreeSet<Ip>,
}

impl FlowReporter {
    pub fn new(is_gateway: bool, kernel: &Kernel) -> Self {
        Self {
            next_poll: if is_gateway { now() } else { Instant::NEVER },
            journal_losses: kernel.counters.dropped(Reason::JournalFull),
            recounts: BTreeSet::new(),
        }
    }

    /// Reports the flows that an earlier run owned, and returns how many there are.
    pub fn adopt(&mut self, kernel: &mut Kernel, protocols: &mut Protocols) -> usize {
        let mut count = 0;
        self.recounts.extend(kernel.writer.flows.adopt(|flow| {
            protocols.feed(Event::FlowOpened(flow));
            count += 1;
        }));
        count
    }

    pub fn deadline(&self, kernel: &Kernel) -> Instant {
        self.next_poll.min(kernel.writer.flows.deadline())
    }

    pub fn on_timer(
        &mut self,
        now: Instant,
        kernel: &mut Kernel,
        interfaces: &mut Interfaces,
        protocols: &mut Protocols,
    ) {
        let is_sweep_due = kernel.writer.flows.deadline() <= now;
        if self.next_poll <= now || is_sweep_due {
            self.next_poll = now + JOURNAL_INTERVAL;
            self.read_journal(kernel, interfaces, protocols);
        }
        if is_sweep_due {
            for event in kernel.writer.flows.step(now, |client| protocols.flow_count(client)) {
                if let Event::FlowClosed(flow) = event {
                    self.recount(flow.client);
                }
                protocols.feed(event);
            }
        }
    }

    pub fn read_journal(&mut self, kernel: &mut Kernel, interfaces: &mut Interfaces, protocols: &mut Protocols) {
        let (now, claims) = (now(), kernel.writer.flows.read_journal());
        for claim in &claims {
            protocols.feed(Event::FlowOpened(*claim));
            kernel.writer.flows.note_count(now, protocols.flow_count(claim.key.client));
            interfaces.use_neighbour(claim.remote);
        }
        // Only a journal that held something can have overflowed.
        if !claims.is_empty() {
            let losses = kernel.counters.dropped(Reason::JournalFull);
            if std::mem::replace(&mut self.journal_losses, losses) != losses {
                kernel.writer.flows.note_gap(now);
            }
        }
    }

    /// Reports every flow claimed so far, and then [`Event::FlowsSynced`]: at once, or at the end of a sweep.
    pub fn sync(&mut self, kernel: &mut Kernel, interfaces: &mut Interfaces, protocols: &mut Protocols) {
        self.read_journal(kernel, interfaces, protocols);
        if kernel.writer.flows.sync() {
            protocols.feed(Event::FlowsSynced);
        }
    }

    pub fn disown(&mut self, flow: FlowKey, kernel: &mut Kernel) {
        kernel.writer.flows.disown(flow);
        self.recount(flow.client);
    }

    pub fn recount(&mut self, client: Ip) {
        self.recounts.insert(client);
    }

    /// The programs only ever add to a count. If they do so between the journal and this write, the next write
    /// corrects it.
    pub fn write_counts(&mut self, kernel: &mut Kernel, protocols: &Protocols) {
        for client in std::mem::take(&mut self.recounts) {
            kernel.writer.flows.set_count(client, protocols.flow_count(client));
        }
    }
}
