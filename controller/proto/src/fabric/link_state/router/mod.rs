//! Link-state routing: every node floods its record, and works out its routes from all of them.

mod advertiser;
mod graph;
mod paths;

use std::collections::VecDeque;

use advertiser::Advertiser;
use baton_schema::{Family, NodeId, Reason};
use paths::Paths;

use crate::fabric::{
    Exits, FirstHops, News, Path, Router, RoutingContext, Topology, check_settings, exits::link_up_with,
};
use crate::{
    Instant, LinkView,
    context::Context,
    wire::{self, Cost, Key, Message, NodeRecord, Routed},
};

#[derive(Default)]
pub(crate) struct LinkState {
    advertiser: Advertiser,
    paths: Paths,
    exits: Exits,
    news: VecDeque<News>,
}

impl LinkState {
    fn set_own(&mut self, me: NodeId, record: NodeRecord) {
        let record = NodeRecord { superseded: self.advertiser.outbid, ..record };
        if self.record(me) != Some(&record) {
            self.advertiser.mark_stale();
            self.paths.set(me, Some(record));
        }
    }

    fn on_own_record(&mut self, cx: &RoutingContext<'_>, flooded: Option<NodeRecord>) {
        let (me, instance) = (cx.me, cx.neighbours.instance());
        self.advertiser.mark_stale();
        if flooded.is_some_and(|theirs| theirs.instance != instance && self.advertiser.is_twin(instance, &theirs)) {
            self.news.push_back(News::Twin);
        }
        self.record(me).cloned().into_iter().for_each(|own| self.set_own(me, own));
    }
}

impl Router for LinkState {
    fn describe(&mut self, cx: &mut RoutingContext<'_>, record: NodeRecord, first_hops: FirstHops) {
        self.set_own(cx.me, record);
        self.paths.set_first_hops(cx.now, first_hops);
    }

    fn send(&mut self, cx: &mut RoutingContext<'_>, routed: Routed) {
        match cx.tables.routes.get(&routed.to) {
            Some(link) => cx.neighbours.send(cx.now, link, &Message::Routed(routed)),
            None => cx.base.count_drop(Reason::NoRoute),
        }
    }

    fn on_timer(&mut self, cx: &mut RoutingContext<'_>) {
        let (now, me) = (cx.now, cx.me);
        // A twin's record must stand, and half of the facts are not worth publishing.
        if cx.restarting || self.news.contains(&News::Twin) {
            return;
        }
        if let Some((lifetime, record)) = self.advertiser.poll(now).zip(self.record(me)) {
            cx.database.write(now, Key::node(me), 1, me, lifetime, &wire::encode(record));
            cx.neighbours.flood(Key::node(me));
        }
        if self.paths.deadline() <= now {
            self.paths.compute(cx, &mut self.exits);
            self.news.push_back(News::Routes);
        }
    }

    fn deadline(&self, cx: &Context) -> Instant {
        if cx.restarting { Instant::NEVER } else { self.advertiser.deadline().min(self.paths.deadline()) }
    }

    fn pop_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    /// Whether every link that the mesh remembers this node having is back.
    fn has_relearned(&self, cx: &RoutingContext<'_>) -> bool {
        let old = flooded_record(cx, cx.me);
        old.is_some_and(|old| old.links.iter().all(|link| cx.neighbours.is_synchronized_with(link.peer)))
    }

    fn on_new_identity(&mut self, cx: &mut RoutingContext<'_>, old: NodeId) {
        self.advertiser = Advertiser::default();
        self.on_record(cx, old);
    }

    fn incomplete_until(&self) -> Option<Instant> {
        Some(self.paths.deadline()).filter(|due| self.paths.has_new_gateway() && *due != Instant::NEVER)
    }

    fn on_record(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        let record = flooded_record(cx, node);
        if node == cx.me {
            return self.on_own_record(cx, record);
        }
        let own = self.record(cx.me);
        record.iter().for_each(|theirs| check_settings(cx.base, own, theirs));
        for lost in self.paths.set(node, record) {
            cx.neighbours.verify_links_to(cx.now, lost);
        }
        if cx.restarting {
            link_up_with(cx, self.paths.all_gateways());
        }
    }

    fn crossover(&mut self, source: NodeId, old: NodeId, new: NodeId) -> Option<NodeId> {
        self.paths.tree_of(source).crossover(old, new)
    }
}

impl Topology for LinkState {
    fn record(&self, node: NodeId) -> Option<&NodeRecord> {
        self.paths.record(node)
    }

    fn paths(&self) -> Vec<(NodeId, Path)> {
        self.paths.iter().filter(|(_, path)| path.hops > 0).collect()
    }

    fn neighbours(&self) -> Vec<NodeId> {
        self.paths.neighbours().collect()
    }

    fn links(&self) -> Vec<LinkView> {
        self.paths.links()
    }

    fn exits(&self) -> &Exits {
        &self.exits
    }

    fn gateway_of(&self, node: NodeId, family: Family) -> Option<NodeId> {
        self.paths.gateway_of(node, family)
    }

    fn reaches(&self, node: NodeId) -> bool {
        self.paths.to(node).is_some()
    }

    fn can_send_to(&self, node: NodeId) -> bool {
        self.paths.to(node).is_some_and(|path| path.weight < Cost::MAX_METRIC.weight())
    }
}

fn flooded_record(cx: &RoutingContext<'_>, node: NodeId) -> Option<NodeRecord> {
    wire::decode(cx.database.get(cx.now, Key::node(node))?.body)
}
