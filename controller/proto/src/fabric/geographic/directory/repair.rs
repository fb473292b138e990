//! Reconciles the copies of a record after a fault has kept them apart.
//!
//! Nothing is compared while the mesh is at rest. A node compares its copy with another's when the route to that node
//! has changed, since a flood or a unicast message may have been lost on the old one. Sending a copy is enough, because
//! a node that has a newer one answers with it.

use std::{collections::BTreeSet, time::Duration};

use baton_schema::{Mac, NodeId};

use super::{DhtDirectory, base::Base};
use crate::{
    Instant,
    api::time::millis,
    fabric::{
        context::DirectoryContext,
        directory::Item,
        geographic::{message::ScopedFlood, router::Router},
    },
    wire::{ClientRecord, Key},
};

/// Changes of route are batched for this long, because a repair looks at every record.
const BATCH_TIME: Duration = millis(100);

#[derive(Default)]
pub(super) struct PendingRepairs {
    rerouted: BTreeSet<NodeId>,
    /// Two parts of the mesh may have met, each with a DHT of its own.
    must_republish: bool,
    due: Option<Instant>,
}

impl PendingRepairs {
    pub fn add(&mut self, now: Instant, node: NodeId, must_republish: bool) {
        self.rerouted.insert(node);
        self.must_republish |= must_republish;
        self.due.get_or_insert(now + BATCH_TIME);
    }

    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER)
    }
}

impl DhtDirectory {
    /// A record's leader, or else its base, compares with every node that acts on it. Any other node compares with that
    /// one.
    pub(super) fn repair(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        let PendingRepairs { rerouted, must_republish, .. } = std::mem::take(&mut self.repairs);
        for (&mac, entry) in &self.entries {
            let Some(record) = cx.clients.get(mac).filter(|record| !record.is_node) else { continue };
            let (base, primary) = (entry.base, record.leader().unwrap_or(entry.base.node));
            let others =
                if primary == cx.me { base.dependents(record).chain([base.previous]).collect() } else { vec![primary] };
            for node in others.into_iter().filter(|node| rerouted.contains(node)) {
                self.outbox.add(cx.base, node, Item::Record(mac));
            }
        }
        if must_republish {
            cx.router.republish_all(cx.base.now);
        }
    }

    /// Sends a neighbour the records that it would have had from scoped floods. A restarting node does not know yet
    /// which clients are near, so it sends them all.
    pub(super) fn send_local_records(&self, cx: &mut DirectoryContext<'_, Router>, neighbour: NodeId) {
        let (now, me) = (cx.now, cx.me);
        for (mac, record) in cx.clients.records().filter(|(_, record)| !record.is_node) {
            let is_near = cx.base.restarting || record.leader().and_then(|node| cx.router.hops_to(node)).is_some();
            if let Some(stored) = self.database.get(now, Key::client(mac)).filter(|_| is_near) {
                cx.router.flood(cx.base, Some(neighbour), ScopedFlood { origin: me, reach: 0, record: stored.into() });
            }
        }
    }

    /// Two versions of a record have met here, and the nodes that act on the losing one are sent the winner.
    ///
    /// If the winner's author knew the loser, it has told them itself. Then only the old base repeats that, for the
    /// sake of gateways that the author may not reach.
    pub(super) fn notify_losers(
        &mut self,
        cx: &mut DirectoryContext<'_, Router>,
        mac: Mac,
        losing_base: Base,
        loser: &ClientRecord,
    ) {
        let Some((base, winner)) = self.base_of(mac).zip(cx.clients.get(mac)) else { return };
        let was_base = losing_base.node == cx.me;
        let author_knew = losing_base.node == base.previous && losing_base.version < base.version;
        let recipients: Vec<NodeId> = if losing_base == base && was_base {
            // Two nodes may have taken the client at once, each knowing nothing of the other. Both have told the base.
            loser.members().filter(|node| winner.members().all(|member| member != *node)).collect()
        } else if losing_base != base && !winner.is_node && (!author_knew || was_base) {
            let was_told = |node: &NodeId| author_knew && base.dependents(winner).any(|other| other == *node);
            losing_base.dependents(loser).filter(|node| !was_told(node)).collect()
        } else {
            return;
        };
        for node in recipients {
            self.outbox.add(cx.base, node, Item::Record(mac));
        }
    }
}
