//! Which records a node keeps, and what it goes on doing for them.

use baton_schema::{Mac, NodeId, PerFamily};

use super::{COPY_LASTS, Located, SWEEP, has_strayed};
use crate::{
    directory::{Scene, outbox::Item},
    wire::{Key, Letter},
};

impl Located {
    /// Becomes the base of each client of this node that has strayed, and reminds restarted gateways of the others.
    pub(super) fn review_bases(&mut self, scene: &mut Scene<'_>) {
        if scene.net.cx.relearning {
            return;
        }
        let nearest = scene.router.nearest_gateways();
        let instances = PerFamily(nearest.0.map(|gateway| Some(scene.router.record(gateway?)?.instance)));
        let is_new = std::mem::replace(&mut self.gateways, instances) != instances;
        let led = scene.directory.iter().filter(|(_, it)| it.leader() == Some(scene.net.cx.me) && !it.is_node);
        for (mac, servers) in led.map(|(mac, record)| (mac, record.servers)).collect::<Vec<_>>() {
            if self.notes.get(&mac).is_some_and(|note| has_strayed(scene, mac, note.base)) {
                self.write(scene, mac, servers);
            } else if is_new {
                nearest
                    .0
                    .into_iter()
                    .flatten()
                    .for_each(|gateway| self.outbox.add(scene.net.cx, gateway, Item::Listing(mac)));
            }
        }
    }

    /// Renews what this node does for a record for as long as it has it.
    pub(super) fn uphold(&self, scene: &mut Scene<'_>, mac: Mac) {
        let Some((note, leader)) = self.notes.get(&mac).zip(scene.directory.leader(mac)) else { return };
        let (cx, Some(router)) = (&mut *scene.net.cx, scene.router.geographic()) else { return };
        if router.is_gateway() {
            router.note_gateways(cx.now, leader, note.base.gateways);
        }
        if note.base.node != leader && router.hops_to(leader).is_some() {
            scene.diversions.keep_up(cx, scene.directory, mac, SWEEP * 2);
        }
    }

    /// Keeps a copy for a while, and asks its base for news.
    pub(super) fn want(&mut self, scene: &mut Scene<'_>, mac: Mac) {
        self.notes.get_mut(&mac).into_iter().for_each(|note| note.wanted = Some(scene.net.cx.now));
        self.follow(scene, mac);
    }

    fn follow(&self, scene: &mut Scene<'_>, mac: Mac) {
        let base = self.notes.get(&mac).map(|note| note.base.node);
        if let Some((base, version)) = base.zip(self.version(scene, mac))
            && scene.router.reaches(base)
            && (!self.is_told(scene, mac) || is_sending_as_gateway(scene, mac))
        {
            scene.net.cx.post(base, Letter::Follow { mac, version });
        }
    }

    /// Whether this node hears of a record's changes without asking.
    fn is_told(&self, scene: &mut Scene<'_>, mac: Mac) -> bool {
        let Some((note, record)) = self.notes.get(&mac).zip(scene.directory.get(mac)) else { return false };
        let (me, Some(router)) = (scene.net.cx.me, scene.router.geographic()) else { return false };
        let is_near = |node: NodeId| router.hops_to(node).is_some();
        let is_its_gateway = note.base.gateways.0.contains(&Some(me));
        note.base.node == me
            || !record.is_node && (is_its_gateway || record.members().chain([note.base.node]).any(is_near))
    }

    pub(super) fn sweep(&mut self, scene: &mut Scene<'_>) {
        let now = scene.net.cx.now;
        self.correspondents.expire(now);
        self.inquiries.expire(now);
        self.review_bases(scene);
        let mut gone: Vec<Mac> = self.store.expire(now).into_iter().filter_map(Key::as_client).collect();
        for mac in self.notes.keys().copied().filter(|mac| !gone.contains(mac)).collect::<Vec<_>>() {
            let leader = scene.directory.leader(mac);
            let mut disputes = scene.directory.disputes(scene.net.cx, mac).into_iter();
            let is_of_use = self.is_told(scene, mac)
                || leader.zip(scene.router.geographic()).is_some_and(|(node, router)| router.watch(scene.net.cx, node))
                || scene.net.cx.within(COPY_LASTS, self.notes[&mac].wanted)
                || disputes.any(|(_, loser)| scene.directory.leader(loser) == Some(scene.net.cx.me));
            if is_of_use {
                self.uphold(scene, mac);
                self.follow(scene, mac);
            } else {
                self.store.remove(Key::client(mac));
                gone.push(mac);
            }
        }
        for mac in gone {
            self.notes.remove(&mac);
            scene.directory.learn(scene.net.cx, mac, None);
        }
    }
}

/// A gateway is told of its clients. It asks too while it sends to one, since then a lost letter would cost packets.
fn is_sending_as_gateway(scene: &mut Scene<'_>, mac: Mac) -> bool {
    let router = scene.router.geographic().filter(|router| router.is_gateway());
    scene.directory.leader(mac).zip(router).is_some_and(|(leader, router)| router.watch(scene.net.cx, leader))
}
