//! Who could really reach whom, and when. An invariant demands nothing of nodes that a fault kept apart.

use std::mem;

use baton_proto::Instant;
use baton_schema::Family;

use crate::{NodeRef, Sim};

#[derive(Default)]
pub(crate) struct History {
    epochs: Vec<Epoch>,
    outdated: bool,
    interrupted: Vec<NodeRef>,
}

/// A stretch of time in which reachability stayed the same. It lasts until the next one starts.
pub(super) struct Epoch {
    start: Instant,
    /// Nodes that good links join share an island, named after its first node. One without a working controller has
    /// none.
    pub islands: Vec<Option<NodeRef>>,
    pub working_gateways: Vec<NodeRef>,
}

impl Epoch {
    pub fn island(&self, node: NodeRef) -> Option<NodeRef> {
        *self.islands.get(node.0)?
    }

    pub fn joins(&self, a: NodeRef, b: NodeRef) -> bool {
        self.island(a).is_some() && self.island(a) == self.island(b)
    }

    pub fn reaches_gateway(&self, node: NodeRef) -> bool {
        self.working_gateways.iter().any(|gateway| self.joins(node, *gateway))
    }
}

impl History {
    pub fn outdate(&mut self) {
        self.outdated = true;
    }

    /// Notes a break of no length, such as a change of address.
    pub fn interrupt(&mut self, node: NodeRef) {
        self.interrupted.push(node);
        self.outdate();
    }

    /// Whether something has been so ever since a moment.
    pub(super) fn always_since(&self, since: Instant, holds: impl Fn(&Epoch) -> bool) -> bool {
        let first = self.epochs.partition_point(|epoch| epoch.start <= since).saturating_sub(1);
        self.epochs[first..].iter().all(holds)
    }
}

impl Sim {
    pub(crate) fn note_reachability(&mut self) {
        if !mem::take(&mut self.history.outdated) {
            return;
        }
        let interrupted = mem::take(&mut self.history.interrupted);
        if !interrupted.is_empty() {
            self.history.epochs.push(self.epoch_without(&interrupted));
        }
        let epoch = self.epoch_without(&[]);
        let is_same = |last: &Epoch| last.islands == epoch.islands && last.working_gateways == epoch.working_gateways;
        if !self.history.epochs.last().is_some_and(is_same) {
            self.history.epochs.push(epoch);
        }
    }

    pub(super) fn epoch_without(&self, absent: &[NodeRef]) -> Epoch {
        let takes_part = |node: NodeRef| {
            let controller = self.machines[node].controller.as_ref();
            controller.is_some_and(|it| !it.is_paused() && !it.stopping) && !absent.contains(&node)
        };
        let has_uplink = |node: NodeRef| self.machines[node].modem.as_ref().is_some_and(|modem| modem.works());
        let working_gateways: Vec<_> =
            self.gateways.iter().copied().filter(|node| takes_part(*node) && has_uplink(*node)).collect();

        let mut islands = vec![None; self.machines.len()];
        for first in self.nodes() {
            let mut frontier = vec![first];
            while let Some(node) = frontier.pop() {
                if islands[node.0].is_some()
                    || !takes_part(node)
                    || self.machines[node].side != self.machines[first].side
                {
                    continue;
                }
                islands[node.0] = Some(first);
                frontier.extend(self.well_heard_by(node).filter(|far| self.well_heard_by(*far).any(|it| it == node)));
                if working_gateways.contains(&node) {
                    frontier.extend(
                        working_gateways.iter().filter(|far| self.names(node, **far) || self.names(**far, node)),
                    );
                }
            }
        }
        Epoch { start: self.now, islands, working_gateways }
    }

    fn well_heard_by(&self, node: NodeRef) -> impl Iterator<Item = NodeRef> {
        let receivers = self.machines[node].interfaces.iter().flat_map(|interface| &interface.receivers);
        receivers.filter(|receiver| receiver.spec.signal.is_good()).map(|receiver| receiver.node)
    }

    /// Whether a gateway's `peers` lead to another.
    fn names(&self, gateway: NodeRef, peer: NodeRef) -> bool {
        let modem = self.machines[peer].modem.as_ref().filter(|modem| !modem.provider.nat);
        modem.is_some_and(|modem| self.machines[gateway].config.peers.contains(&modem.endpoint(Family::V4)))
    }
}
