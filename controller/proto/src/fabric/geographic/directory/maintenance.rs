//! Which records a node keeps, and what it goes on doing for them.

use baton_schema::{Mac, NodeId, PerFamily};

use super::{COPY_LASTS, Located, SWEEP, has_strayed};
use crate::{
    fabric::directory::{DirectoryContext, outbox::Item},
    wire::{DirectoryMessage, Key},
};

impl Located {
    /// Becomes the base of each client of this node that has strayed, and reminds restarted gateways of the others.
    pub(super) fn review_bases(&mut self, cx: &mut DirectoryContext<'_>) {
        if cx.restarting {
            return;
        }
        let nearest = cx.router.nearest_gateways();
        let instances = PerFamily(nearest.0.map(|gateway| Some(cx.router.record(gateway?)?.instance)));
        let is_new = std::mem::replace(&mut self.gateways, instances) != instances;
        let led = cx.directory.iter().filter(|(_, it)| it.leader() == Some(cx.me) && !it.is_node);
        for (mac, servers) in led.map(|(mac, record)| (mac, record.servers)).collect::<Vec<_>>() {
            if self.notes.get(&mac).is_some_and(|note| has_strayed(cx, mac, note.base)) {
                self.write(cx, mac, servers);
            } else if is_new {
                nearest
                    .0
                    .into_iter()
                    .flatten()
                    .for_each(|gateway| self.outbox.add(cx.routing.base, gateway, Item::Listing(mac)));
            }
        }
    }

    /// Renews what this node does for a record for as long as it has it.
    pub(super) fn uphold(&self, cx: &mut DirectoryContext<'_>, mac: Mac) {
        let Some((note, leader)) = self.notes.get(&mac).zip(cx.directory.leader(mac)) else { return };
        let (base, Some(router)) = (&mut *cx.routing.base, cx.router.geographic()) else { return };
        if router.is_gateway() {
            router.note_gateways(base.now, leader, note.base.gateways);
        }
        if note.base.node != leader && router.hops_to(leader).is_some() {
            cx.directory.divert(base, mac, SWEEP * 2);
        }
    }

    /// Keeps a copy for a while, and asks its base for news.
    pub(super) fn want(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac) {
        self.notes.get_mut(&mac).into_iter().for_each(|note| note.wanted = Some(cx.now));
        self.follow(cx, mac);
    }

    fn follow(&self, cx: &mut DirectoryContext<'_>, mac: Mac) {
        let base = self.notes.get(&mac).map(|note| note.base.node);
        if let Some((base, version)) = base.zip(self.version(cx, mac))
            && cx.router.reaches(base)
            && (!self.is_told(cx, mac) || is_sending_as_gateway(cx, mac))
        {
            cx.routing.base.send(base, DirectoryMessage::Subscribe { mac, version });
        }
    }

    /// Whether this node hears of a record's changes without asking.
    fn is_told(&self, cx: &mut DirectoryContext<'_>, mac: Mac) -> bool {
        let Some((note, record)) = self.notes.get(&mac).zip(cx.directory.get(mac)) else { return false };
        let (me, Some(router)) = (cx.me, cx.router.geographic()) else { return false };
        let is_near = |node: NodeId| router.hops_to(node).is_some();
        let is_its_gateway = note.base.gateways.0.contains(&Some(me));
        note.base.node == me
            || !record.is_node && (is_its_gateway || record.members().chain([note.base.node]).any(is_near))
    }

    pub(super) fn sweep(&mut self, cx: &mut DirectoryContext<'_>) {
        let now = cx.now;
        self.correspondents.expire(now);
        self.inquiries.expire(now);
        self.review_bases(cx);
        let mut gone: Vec<Mac> = self.store.expire(now).into_iter().filter_map(Key::as_client).collect();
        for mac in self.notes.keys().copied().filter(|mac| !gone.contains(mac)).collect::<Vec<_>>() {
            let leader = cx.directory.leader(mac);
            let mut disputes = cx.directory.conflicts(mac).into_iter();
            let is_of_use = self.is_told(cx, mac)
                || leader.zip(cx.router.geographic()).is_some_and(|(node, router)| router.watch(cx.routing.base, node))
                || cx.within(COPY_LASTS, self.notes[&mac].wanted)
                || disputes.any(|(_, loser)| cx.directory.leader(loser) == Some(cx.me));
            if is_of_use {
                self.uphold(cx, mac);
                self.follow(cx, mac);
            } else {
                self.store.remove(Key::client(mac));
                gone.push(mac);
            }
        }
        for mac in gone {
            self.notes.remove(&mac);
            cx.directory.learn(cx.routing.base, mac, None);
        }
    }
}

/// A gateway is told of its clients. It asks too while it sends to one, since then a lost unicast message would cost packets.
fn is_sending_as_gateway(cx: &mut DirectoryContext<'_>, mac: Mac) -> bool {
    let router = cx.router.geographic().filter(|router| router.is_gateway());
    cx.directory.leader(mac).zip(router).is_some_and(|(leader, router)| router.watch(cx.routing.base, leader))
}
