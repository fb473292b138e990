//! Link-state routing: every node floods its record, and works out its routes from all of them.

mod advertiser;
mod graph;
mod paths;

use std::collections::VecDeque;

use advertiser::Advertiser;
use baton_schema::{Family, NodeId, Reason};
use paths::Paths;

use super::{Cost, Exits, FirstHops, News, Path, Router, Scene, Topology, check_settings, exits::link_up_with};
use crate::{
    Instant, LinkView,
    context::Context,
    wire::{self, Key, Mail, Message, NodeRecord},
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
        let record = NodeRecord { outbid: self.advertiser.outbid, ..record };
        if self.record(me) != Some(&record) {
            self.advertiser.mark_stale();
            self.paths.set(me, Some(record));
        }
    }

    fn on_own_record(&mut self, scene: &Scene<'_>, flooded: Option<NodeRecord>) {
        let (me, instance) = (scene.cx.me, scene.neighbours.instance());
        self.advertiser.mark_stale();
        if flooded.is_some_and(|theirs| theirs.instance != instance && self.advertiser.is_twin(instance, &theirs)) {
            self.news.push_back(News::Twin);
        }
        self.record(me).cloned().into_iter().for_each(|own| self.set_own(me, own));
    }
}

impl Router for LinkState {
    fn describe(&mut self, scene: &mut Scene<'_>, record: NodeRecord, first_hops: FirstHops) {
        self.set_own(scene.cx.me, record);
        self.paths.set_first_hops(scene.cx.now, first_hops);
    }

    fn send(&mut self, scene: &mut Scene<'_>, mail: Mail) {
        match scene.cx.tables.routes.get(&mail.to) {
            Some(link) => scene.neighbours.send(scene.cx.now, link, &Message::Mail(mail)),
            None => scene.cx.count_drop(Reason::NoRoute),
        }
    }

    fn on_timer(&mut self, scene: &mut Scene<'_>) {
        let (now, me) = (scene.cx.now, scene.cx.me);
        // A twin's record must stand, and half of the facts are not worth publishing.
        if scene.cx.relearning || self.news.contains(&News::Twin) {
            return;
        }
        if let Some((lifetime, record)) = self.advertiser.poll(now).zip(self.record(me)) {
            scene.database.write(now, Key::node(me), 1, me, lifetime, &wire::encode(record));
            scene.neighbours.flood(Key::node(me));
        }
        if self.paths.deadline() <= now {
            self.paths.compute(scene, &mut self.exits);
            self.news.push_back(News::Routes);
        }
    }

    fn deadline(&self, cx: &Context) -> Instant {
        if cx.relearning { Instant::NEVER } else { self.advertiser.deadline().min(self.paths.deadline()) }
    }

    fn pop_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    /// Whether every link that the mesh remembers this node having is back.
    fn has_relearned(&self, scene: &Scene<'_>) -> bool {
        let old = flooded_record(scene, scene.cx.me);
        old.is_some_and(|old| old.links.iter().all(|link| scene.neighbours.is_in_step_with(link.peer)))
    }

    fn on_new_identity(&mut self, scene: &mut Scene<'_>, old: NodeId) {
        self.advertiser = Advertiser::default();
        self.on_record(scene, old);
    }

    fn incomplete_until(&self) -> Option<Instant> {
        Some(self.paths.deadline()).filter(|due| self.paths.has_new_gateway() && *due != Instant::NEVER)
    }

    fn on_record(&mut self, scene: &mut Scene<'_>, node: NodeId) {
        let record = flooded_record(scene, node);
        if node == scene.cx.me {
            return self.on_own_record(scene, record);
        }
        let own = self.record(scene.cx.me);
        record.iter().for_each(|theirs| check_settings(scene.cx, own, theirs));
        for lost in self.paths.set(node, record) {
            scene.neighbours.doubt(scene.cx.now, lost);
        }
        if scene.cx.relearning {
            link_up_with(scene, self.paths.all_gateways());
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

    fn can_mail(&self, node: NodeId) -> bool {
        self.paths.to(node).is_some_and(|path| path.weight < Cost::SHUNNED.weight())
    }
}

fn flooded_record(scene: &Scene<'_>, node: NodeId) -> Option<NodeRecord> {
    wire::decode(scene.database.get(scene.cx.now, Key::node(node))?.body)
}
