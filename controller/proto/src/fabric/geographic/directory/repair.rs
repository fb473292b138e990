//! Brings copies of a record together again after a fault has kept them apart.
//!
//! Nothing is compared while the mesh is at rest. A node compares its copy with another's when the way to that node has
//! changed, since a rumour or a unicast message may have been lost on the old one. Sending a copy is enough: whoever has a newer
//! one answers with it.

use std::{collections::BTreeSet, mem, time::Duration};

use baton_schema::{Mac, NodeId};

use super::{Base, Located};
use crate::{
    Instant,
    api::time::millis,
    fabric::directory::{DirectoryContext, outbox::Item},
    wire::ClientRecord,
};

/// Changes of route gather for this long.
const GATHER: Duration = millis(100);

#[derive(Default)]
pub(super) struct Repairs {
    rerouted: BTreeSet<NodeId>,
    /// Two parts of the mesh may have met, each with a hash table of its own.
    must_refile: bool,
    due: Option<Instant>,
}

impl Repairs {
    pub fn note(&mut self, now: Instant, node: NodeId, must_refile: bool) {
        self.rerouted.insert(node);
        self.must_refile |= must_refile;
        self.due.get_or_insert(now + GATHER);
    }

    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER)
    }
}

impl Located {
    pub(super) fn repair(&mut self, cx: &mut DirectoryContext<'_>) {
        let (Repairs { rerouted, must_refile, .. }, me) = (mem::take(&mut self.repairs), cx.me);
        for (mac, base) in self.notes.iter().map(|(mac, note)| (*mac, note.base)).collect::<Vec<_>>() {
            let Some(record) = cx.directory.get(mac).filter(|record| !record.is_node) else { continue };
            let keeper = record.leader().unwrap_or(base.node);
            let others: Vec<_> =
                if keeper == me { parties(base, record).chain([base.previous]).collect() } else { vec![keeper] };
            for node in others.into_iter().filter(|node| rerouted.contains(node)) {
                self.outbox.add(cx.routing.base, node, Item::Listing(mac));
            }
        }
        if let Some(router) = cx.router.geographic().filter(|_| must_refile) {
            router.file_all_again(cx.routing.base);
        }
    }

    /// Two versions of a record have met here. Those who act on the loser are told. If the winner's author
    /// knew the loser, it has done that, and only the old base repeats it, for gateways that the author may not reach.
    pub(super) fn tell_outvoted(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, base: Base, loser: &ClientRecord) {
        let Some((note, winner)) = self.notes.get(&mac).zip(cx.directory.get(mac)) else { return };
        // Two nodes may have taken the client at once, each knowing nothing of the other. Both have told the base.
        if base == note.base && base.node == cx.me {
            for node in loser.members().filter(|node| winner.members().all(|member| member != *node)) {
                self.outbox.add(cx.routing.base, node, Item::Listing(mac));
            }
        }
        let was_known = base.node == note.base.previous && base.version < note.base.version;
        if base != note.base && !winner.is_node && (!was_known || base.node == cx.me) {
            let is_informed = |node: &NodeId| parties(note.base, winner).any(|party| party == *node);
            for node in parties(base, loser).filter(|node| !is_informed(node) || !was_known) {
                self.outbox.add(cx.routing.base, node, Item::Listing(mac));
            }
        }
    }
}

/// The nodes that act on a record.
pub(super) fn parties(base: Base, record: &ClientRecord) -> impl Iterator<Item = NodeId> {
    record.members().chain([base.node]).chain(base.gateways.0.into_iter().flatten())
}
