//! The directory of on-demand routing: a record goes only to the nodes that have a use for it.
//!
//! Its *keepers* are the members of its serving set, its last author, and the registrars. Any other node asks for it by
//! a route request, holds a copy while it hears or sends to the client, and *follows* the leader, which sends it each
//! change. A registrar sees every record, so that is where two claims to one address or one client meet.

use std::{collections::BTreeMap, time::Duration};

use super::inquiries::{self, Clue, Inquiries, Interests};
use super::outbox::{Item, Outbox};
use baton_schema::{Ip, Mac, NodeId, PerFamily, Reason, limits::SERVING_SET};

use super::{Courier, Scene};
use crate::{
    Instant,
    overlay::{Database, Merged},
    routing::News,
    time::seconds,
    wire::{self, Group, Key, Letter, Query, Record},
};

/// Between looks at which copies are still of use. Each of those is then followed anew.
const SWEEP: Duration = seconds(4);

/// A copy is kept for this long after the client was last heard or asked for, and a follower after its last letter.
const COPY_LASTS: Duration = seconds(10);

#[derive(Default)]
pub(crate) struct Sought {
    store: Database,
    outbox: Outbox,
    inquiries: Inquiries,
    interests: Interests,
    /// When each record was last of use here.
    wanted: BTreeMap<Mac, Instant>,
    /// The registrars that are being sent this node's records, and the gateways that they were told it uses.
    registrars: Vec<(NodeId, u64)>,
    enrolled_as: (NodeId, PerFamily<Option<NodeId>>),
    next_sweep: Instant,
}

impl Courier for Sought {
    fn publish(&mut self, scene: &mut Scene<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        let last_author = self.author(scene, mac);
        scene.directory.store(scene.net.cx, &mut self.store, mac, known);
        if scene.roam(mac, known).is_some_and(|(old, _)| old == scene.net.cx.me) {
            scene.divert(mac);
        }
        let members = scene.directory.get(mac).into_iter().flat_map(|record| record.members());
        let registrars = self.registrars.iter().map(|(node, _)| *node);
        let readers = known.into_iter().chain(last_author).chain(members).chain(registrars).collect();
        self.on_change(scene, mac, readers, true);
    }

    fn on_letter(&mut self, scene: &mut Scene<'_>, from: NodeId, letter: Letter) {
        let now = scene.net.cx.now;
        match letter {
            Letter::Listing(record) => wire::decode(&record).into_iter().for_each(|it| self.merge(scene, from, it)),
            Letter::Listed { mac, version } if Some(version) >= self.version(scene, mac) => {
                self.outbox.remove(from, Item::Listing(mac));
            }
            Letter::Follow { mac, version } => {
                self.interests.note(now, Clue::Mac(mac), from, COPY_LASTS);
                if self.version(scene, mac).is_some_and(|ours| ours != version) {
                    self.outbox.add(scene.net.cx, from, Item::Listing(mac));
                }
            }
            Letter::Enrol { is_first } => {
                for mac in self.kept_by(scene, from).into_iter().filter(|_| is_first) {
                    self.outbox.add(scene.net.cx, from, Item::Listing(mac));
                }
                // The records go first, so that a restarted node does not go on without them.
                self.outbox.send_due(scene, &self.store);
                scene.net.cx.post(from, Letter::Enrolled { is_first });
            }
            Letter::Gather(group) => {
                for mac in members(scene, group) {
                    self.outbox.add(scene.net.cx, from, Item::Listing(mac));
                }
            }
            Letter::Enrolled { is_first } => self.outbox.remove(from, Item::Enrolment { is_first }),
            _ => {}
        }
    }

    fn on_miss(&mut self, scene: &mut Scene<'_>, address: Ip) {
        self.inquiries.locate(scene, address);
    }

    fn on_timer(&mut self, scene: &mut Scene<'_>) {
        if self.next_sweep <= scene.net.cx.now {
            self.next_sweep = scene.net.cx.now + SWEEP;
            self.sweep(scene);
        }
        self.outbox.send_due(scene, &self.store);
    }

    fn deadline(&self) -> Instant {
        self.next_sweep.min(self.outbox.deadline())
    }

    fn on_news(&mut self, scene: &mut Scene<'_>, news: News) {
        match news {
            News::Routes => self.enrol(scene),
            News::Asked { by, query } if by != scene.net.cx.me => self.answer(scene, by, query),
            News::Unanswered(query) => self.inquiries.give_up(scene.net.cx.now, query),
            _ => {}
        }
    }

    fn is_informed(&mut self, scene: &mut Scene<'_>, query: Query) -> bool {
        if let Some(mac) = query.mac.filter(|mac| scene.directory.get(*mac).is_some()) {
            self.wanted.insert(mac, scene.net.cx.now);
        }
        self.inquiries.is_informed(scene, query)
    }

    fn has_every_record(&self, me: NodeId) -> bool {
        self.is_registrar(me)
    }

    fn seek(&mut self, scene: &mut Scene<'_>, group: Group) {
        self.wanted.extend(members(scene, group).into_iter().map(|mac| (mac, scene.net.cx.now)));
        if let Some((registrar, _)) = self.registrars.first().filter(|_| !self.is_registrar(scene.net.cx.me)) {
            scene.net.cx.post(*registrar, Letter::Gather(group));
        }
    }

    fn has_relearned(&self) -> bool {
        !self.registrars.iter().any(|(node, _)| self.outbox.has(*node, Item::Enrolment { is_first: true }))
    }
}

impl Sought {
    /// Answers a request at once if this node keeps the record, and otherwise if it soon comes to.
    fn answer(&mut self, scene: &mut Scene<'_>, asker: NodeId, query: Query) {
        for clue in Clue::all_in(query) {
            self.interests.note(scene.net.cx.now, clue, asker, inquiries::ANSWER_LASTS);
            let has_answer = |mac: &Mac| !query.probe || scene.directory.leader(*mac).is_some();
            if let Some(mac) = clue.client(scene).filter(has_answer).filter(|mac| self.keeps(scene, *mac)) {
                self.outbox.add(scene.net.cx, asker, Item::Listing(mac));
            }
        }
    }

    fn merge(&mut self, scene: &mut Scene<'_>, from: NodeId, record: Record<'_>) {
        let Some(mac) = record.key.as_client() else { return };
        let (me, followed) = (scene.net.cx.me, self.followed(scene, mac));
        let members = scene.directory.get(mac).into_iter().flat_map(|old| old.members());
        let displaced: Vec<NodeId> = members.chain(followed).collect();
        scene.net.cx.post(from, Letter::Listed { mac, version: record.version });
        match self.store.merge(scene.net.cx.now, &scene.net.cx.config, record) {
            Merged::Same => return,
            Merged::Older => return self.outbox.add(scene.net.cx, from, Item::Listing(mac)),
            Merged::NoRoom => return scene.net.cx.count_drop(Reason::TableFull),
            Merged::Newer => scene.directory.load(scene.net.cx, &self.store, mac),
        }
        // The author knew nothing of the old members if a partition lay between them.
        let stays = |node: &NodeId| scene.directory.get(mac).is_some_and(|it| it.members().any(|it| it == *node));
        let must_hear = |node: &NodeId| self.is_registrar(me) && !stays(node) && ![from, record.author].contains(node);
        let mut readers: Vec<NodeId> = displaced.into_iter().filter(must_hear).collect();
        // One registrar has given this node its own record back after a restart, and another may lack it.
        if followed != Some(me) && self.followed(scene, mac) == Some(me) {
            readers.extend(self.registrars.iter().map(|(node, _)| *node).filter(|node| *node != from));
        }
        self.on_change(scene, mac, readers, followed == Some(me));
        if self.followed(scene, mac) != followed {
            self.wanted.insert(mac, scene.net.cx.now);
            self.follow(scene, mac);
        }
    }

    /// Sends a changed record to `readers`, and to those who follow it if they look to this node for it.
    fn on_change(&mut self, scene: &mut Scene<'_>, mac: Mac, mut readers: Vec<NodeId>, tells_followers: bool) {
        let cx = &mut *scene.net.cx;
        if tells_followers {
            let addresses = scene.directory.addresses(mac).map(Clue::Address);
            readers.extend(addresses.chain([Clue::Mac(mac)]).flat_map(|clue| self.interests.nodes(cx.now, clue)));
            self.wanted.insert(mac, cx.now);
        }
        readers.into_iter().for_each(|node| self.outbox.add(cx, node, Item::Listing(mac)));
        // The node of a client that has lost an address must know the winner, or it would go on granting it.
        for (winner, loser) in scene.directory.disputes(cx, mac) {
            if let Some(leader) = scene.directory.leader(loser) {
                self.outbox.add(cx, leader, Item::Listing(winner));
            }
        }
        self.inquiries.review(scene);
    }

    /// Sends each new registrar what this node keeps, and tells all of them when it changes its gateway.
    fn enrol(&mut self, scene: &mut Scene<'_>) {
        let me = scene.net.cx.me;
        let exits = if scene.net.cx.relearning { PerFamily::default() } else { scene.router.nearest_gateways() };
        let (old_id, old_exits) = std::mem::replace(&mut self.enrolled_as, (me, exits));
        let old = std::mem::replace(&mut self.registrars, scene.router.registrars().to_vec());
        for registrar @ (node, _) in self.registrars.clone() {
            if old_id != me || !old.contains(&registrar) {
                self.outbox.add(scene.net.cx, node, Item::Enrolment { is_first: true });
                self.kept_by(scene, me)
                    .into_iter()
                    .for_each(|mac| self.outbox.add(scene.net.cx, node, Item::Listing(mac)));
            } else if old_exits != exits {
                self.outbox.add(scene.net.cx, node, Item::Enrolment { is_first: false });
            }
        }
    }

    fn sweep(&mut self, scene: &mut Scene<'_>) {
        let now = scene.net.cx.now;
        self.wanted.retain(|_, at| now - *at < COPY_LASTS);
        self.interests.expire(now);
        self.inquiries.expire(now);
        let mut gone: Vec<Mac> = self.store.expire(now).into_iter().filter_map(Key::as_client).collect();
        let copies = scene.directory.iter().map(|(mac, _)| mac).filter(|mac| !self.keeps(scene, *mac));
        for mac in copies.collect::<Vec<_>>() {
            let is_sent_to = scene.directory.leader(mac).is_some_and(|it| scene.router.carries_to(scene.net.cx, it));
            let mut disputes = scene.directory.disputes(scene.net.cx, mac).into_iter();
            if is_sent_to || self.wanted.contains_key(&mac) || disputes.any(|(_, loser)| self.keeps(scene, loser)) {
                self.follow(scene, mac);
            } else if self.store.remove(Key::client(mac)) {
                gone.push(mac);
            }
        }
        gone.into_iter().for_each(|mac| scene.directory.load(scene.net.cx, &self.store, mac));
    }

    fn follow(&self, scene: &mut Scene<'_>, mac: Mac) {
        let leader = self.followed(scene, mac).filter(|node| !self.keeps(scene, mac) && scene.router.reaches(*node));
        if let Some((leader, version)) = leader.zip(self.version(scene, mac)) {
            scene.net.cx.post(leader, Letter::Follow { mac, version });
        }
    }

    /// The node that hears first of a change to a record.
    fn followed(&self, scene: &Scene<'_>, mac: Mac) -> Option<NodeId> {
        scene.directory.leader(mac).or(self.author(scene, mac))
    }

    fn keeps(&self, scene: &Scene<'_>, mac: Mac) -> bool {
        self.is_registrar(scene.net.cx.me) || self.is_kept_by(scene, mac, scene.net.cx.me)
    }

    fn is_kept_by(&self, scene: &Scene<'_>, mac: Mac, node: NodeId) -> bool {
        let is_member = scene.directory.get(mac).is_some_and(|record| record.members().any(|it| it == node));
        is_member || self.followed(scene, mac) == Some(node)
    }

    fn kept_by(&self, scene: &Scene<'_>, node: NodeId) -> Vec<Mac> {
        scene.directory.iter().map(|(mac, _)| mac).filter(|mac| self.is_kept_by(scene, *mac, node)).collect()
    }

    fn is_registrar(&self, node: NodeId) -> bool {
        self.registrars.iter().any(|(it, _)| *it == node)
    }

    fn author(&self, scene: &Scene<'_>, mac: Mac) -> Option<NodeId> {
        Some(self.store.get(scene.net.cx.now, Key::client(mac))?.author)
    }

    fn version(&self, scene: &Scene<'_>, mac: Mac) -> Option<u64> {
        Some(self.store.get(scene.net.cx.now, Key::client(mac))?.version)
    }
}

fn members(scene: &Scene<'_>, group: Group) -> Vec<Mac> {
    scene.directory.iter().filter(|(_, record)| record.groups().any(|it| it == group)).map(|(mac, _)| mac).collect()
}
