//! A gateway's periodic work: it reports the flows that the programs have claimed, and expires idle ones.

use std::{mem, time::Duration};

use baton_proto::{Event, Instant};
use baton_schema::{FlowKey, protocol};

use crate::{NodeRef, Sim, millis, seconds};

/// The programs note claims without waking anyone, and the daemon reads them this often.
pub(super) const JOURNAL_INTERVAL: Duration = millis(100);

/// RFC 4787, REQ-5. No run lasts as long as an idle TCP connection does.
const UDP_IDLE_TIME: Duration = seconds(300);

impl Sim {
    pub(super) fn tend_flows(&mut self, node: NodeRef) {
        self.read_journal(node);
        for flow in self.expire_flows(node) {
            self.feed(node, Event::FlowClosed(flow));
        }
        // The programs only ever add to a client's count.
        let machine = &mut self.machines[node];
        let (Some(kernel), Some(controller)) = (&mut machine.kernel, &machine.controller) else { return };
        kernel.maps.flow_counts.retain(|client, count| {
            *count = controller.node.flow_count(*client) as u32;
            *count > 0
        });
    }

    pub(super) fn read_journal(&mut self, node: NodeRef) {
        let Some(kernel) = &mut self.machines[node].kernel else { return };
        for opened in mem::take(&mut kernel.maps.journal) {
            self.feed(node, Event::FlowOpened(opened));
        }
    }

    fn expire_flows(&mut self, node: NodeRef) -> Vec<FlowKey> {
        let now = self.machines[node].clock(self.now);
        let Some(kernel) = &mut self.machines[node].kernel else { return Vec::new() };
        let is_idle = |flow: &FlowKey| now - Instant::from_nanos(kernel.maps.flows[flow].used.stamp()) > UDP_IDLE_TIME;
        let idle: Vec<_> =
            kernel.owned_flows().filter(|flow| flow.protocol == protocol::UDP && is_idle(flow)).collect();
        for flow in &idle {
            kernel.maps.disown(flow);
        }
        idle
    }
}
