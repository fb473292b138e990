//! The link-state router: it floods this node's record, and computes the shortest paths from everybody's.

mod advertiser;
mod graph;
mod paths;
mod topology;

use std::collections::VecDeque;

use advertiser::Advertiser;
use baton_schema::{NodeId, Reason};
use paths::Paths;

use crate::{
    Instant,
    context::Context,
    fabric::{
        context::RouterContext,
        duplicate_id::{Claim, DuplicateIdDetector, Loser, Verdict},
        exits::{Exits, open_tunnels},
        interface::FabricEvent,
        topology::FirstHops,
    },
    link::{Database, Neighbours},
    wire::{self, Key, Message, NodeRecord, Routed},
};

#[derive(Default)]
pub(super) struct Router {
    advertiser: Advertiser,
    duplicates: DuplicateIdDetector,
    paths: Paths,
    exits: Exits,
    events: VecDeque<FabricEvent>,
}

impl Router {
    pub fn set_local_state(&mut self, cx: &Context, record: NodeRecord, first_hops: FirstHops) {
        self.set_own_record(cx.me, record);
        self.paths.set_first_hops(cx.now, first_hops);
    }

    pub fn on_flooded_record(&mut self, cx: &mut RouterContext<'_>, node: NodeId) {
        if node == cx.me {
            return self.on_record_with_own_id(cx, flooded_under_own_id(cx, cx.database));
        }
        let record = match cx.database.get(cx.base.now, Key::node(node)) {
            Some(stored) => match cx.base.read_record::<NodeRecord>(stored) {
                Some(record) => Some(record),
                // The node is still there, so the paths go on using its previous record.
                None => return,
            },
            None => None,
        };
        if let Some(theirs) = &record {
            cx.check_prefixes(self.paths.record(cx.me), theirs);
        }
        for lost in self.paths.set_record(node, record) {
            cx.neighbours.verify_links_to(cx.now, lost);
        }
        // No paths are computed during a restart, but the tunnels must come back for it to end.
        if cx.restarting {
            open_tunnels(cx, self.paths.all_gateways());
        }
    }

    /// From now on the record under the old id is another node's.
    pub fn on_new_identity(&mut self, cx: &mut RouterContext<'_>, old: NodeId) {
        (self.advertiser, self.duplicates) = Default::default();
        self.on_flooded_record(cx, old);
    }

    pub fn forward(&self, cx: &mut RouterContext<'_>, routed: Routed) {
        match cx.tables.routes.get(&routed.to) {
            Some(link) => cx.neighbours.send(cx.now, link, &Message::Routed(routed)),
            None => cx.base.count_drop(Reason::NoRoute),
        }
    }

    pub fn on_timer(&mut self, cx: &mut RouterContext<'_>) {
        let (now, me) = (cx.now, cx.me);
        // A restarting node has only half of the facts, and one that yields its id must leave the other's record alone.
        if cx.restarting || self.events.contains(&FabricEvent::DuplicateId) {
            return;
        }
        if let Some((lifetime, record)) = self.advertiser.poll(now).zip(self.paths.record(me)) {
            cx.database.write(cx.base, Key::node(me), 1, lifetime, &wire::encode(record));
            cx.neighbours.flood(Key::node(me));
        }
        if self.paths.deadline() <= now {
            self.paths.compute(cx, &mut self.exits);
            self.events.push_back(FabricEvent::RoutesChanged);
        }
    }

    pub fn pop_event(&mut self) -> Option<FabricEvent> {
        self.events.pop_front()
    }

    pub fn deadline(&self, cx: &Context) -> Instant {
        if cx.restarting { Instant::NEVER } else { self.advertiser.deadline().min(self.paths.deadline()) }
    }

    /// Whether every link that the mesh remembers this node having is back.
    pub fn has_resynchronized(&self, cx: &Context, neighbours: &Neighbours, database: &Database) -> bool {
        let old = flooded_under_own_id(cx, database);
        old.is_some_and(|old| old.links.iter().all(|link| neighbours.is_synchronized_with(link.peer)))
    }

    pub fn gateways_incomplete_until(&self) -> Option<Instant> {
        Some(self.paths.deadline()).filter(|due| self.paths.has_new_gateway() && *due != Instant::NEVER)
    }

    /// The last node that the paths from `source` to `old` and to `new` share.
    pub fn crossover(&mut self, source: NodeId, old: NodeId, new: NodeId) -> Option<NodeId> {
        self.paths.tree_of(source).crossover(old, new)
    }

    fn set_own_record(&mut self, me: NodeId, record: NodeRecord) {
        let record = NodeRecord { superseded: self.duplicates.superseded(), ..record };
        if self.paths.record(me) != Some(&record) {
            self.advertiser.mark_stale();
            self.paths.set_record(me, Some(record));
        }
    }

    /// The mesh holds a newer record under this node's id, or none, so this node has to flood its own again.
    fn on_record_with_own_id(&mut self, cx: &RouterContext<'_>, flooded: Option<NodeRecord>) {
        self.advertiser.mark_stale();
        if let Some(NodeRecord { instance, superseded, .. }) = flooded {
            let claim = Claim { instance, superseded };
            if self.duplicates.judge(Loser::SupersededInReturn, cx.neighbours.instance(), claim) == Verdict::Yield {
                self.events.push_back(FabricEvent::DuplicateId);
            }
        }
        if let Some(own) = self.paths.record(cx.me).cloned() {
            self.set_own_record(cx.me, own);
        }
    }
}

/// Only its head is of interest, so a mandatory extension that another run of this node wrote does not matter.
fn flooded_under_own_id(cx: &Context, database: &Database) -> Option<NodeRecord> {
    wire::decode(database.get(cx.now, Key::node(cx.me))?.body).ok()
}
