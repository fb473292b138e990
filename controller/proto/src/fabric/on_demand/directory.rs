//! The directory of on-demand routing: a record goes only to the nodes that have a use for it.
//!
//! Its *keepers* are the members of its serving set, its last author, and the registrars. Any other node asks for it by
//! a route request, holds a copy while it hears or sends to the client, and *follows* the leader, which sends it each
//! change. A registrar sees every record, so that is where two claims to one address or one client meet.

use std::{collections::BTreeMap, time::Duration};

use crate::fabric::directory::lookups::{self, Clue, Inquiries, Interests};
use crate::fabric::directory::outbox::{Item, Outbox};
use baton_schema::{Ip, Mac, NodeId, PerFamily, Reason, limits::SERVING_SET};

use crate::fabric::{Courier, DirectoryContext};
use crate::{
    Instant,
    api::time::seconds,
    fabric::News,
    link::{Database, Merged},
    wire::{self, DirectoryMessage, Group, Key, Query, Record},
};

/// Between looks at which copies are still of use. Each of those is then followed anew.
const SWEEP: Duration = seconds(4);

/// A copy is kept for this long after the client was last heard or asked for, and a follower after its last unicast message.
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
    fn publish(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        let last_author = self.author(cx, mac);
        cx.directory.store(cx.routing.base, &mut self.store, mac, known);
        if cx.roam(mac, known).is_some_and(|(old, _)| old == cx.me) {
            cx.divert(mac);
        }
        let members = cx.directory.get(mac).into_iter().flat_map(|record| record.members());
        let registrars = self.registrars.iter().map(|(node, _)| *node);
        let readers = known.into_iter().chain(last_author).chain(members).chain(registrars).collect();
        self.on_change(cx, mac, readers, true);
    }

    fn on_unicast(&mut self, cx: &mut DirectoryContext<'_>, from: NodeId, message: DirectoryMessage) {
        let now = cx.now;
        match message {
            DirectoryMessage::Record(record) => {
                wire::decode(&record).into_iter().for_each(|it| self.merge(cx, from, it))
            }
            DirectoryMessage::RecordAck { mac, version } if Some(version) >= self.version(cx, mac) => {
                self.outbox.remove(from, Item::Listing(mac));
            }
            DirectoryMessage::Subscribe { mac, version } => {
                self.interests.note(now, Clue::Mac(mac), from, COPY_LASTS);
                if self.version(cx, mac).is_some_and(|ours| ours != version) {
                    self.outbox.add(cx.routing.base, from, Item::Listing(mac));
                }
            }
            DirectoryMessage::Register { is_first } => {
                for mac in self.kept_by(cx, from).into_iter().filter(|_| is_first) {
                    self.outbox.add(cx.routing.base, from, Item::Listing(mac));
                }
                // The records go first, so that a restarted node does not go on without them.
                self.outbox.send_due(cx, &self.store);
                cx.routing.base.send(from, DirectoryMessage::RegisterAck { is_first });
            }
            DirectoryMessage::GroupQuery(group) => {
                for mac in members(cx, group) {
                    self.outbox.add(cx.routing.base, from, Item::Listing(mac));
                }
            }
            DirectoryMessage::RegisterAck { is_first } => self.outbox.remove(from, Item::Enrolment { is_first }),
            // An acknowledgement of an older version, and a message of the flooded backend.
            DirectoryMessage::RecordAck { .. } | DirectoryMessage::Divert(_) => {}
        }
    }

    fn on_miss(&mut self, cx: &mut DirectoryContext<'_>, address: Ip) {
        self.inquiries.locate(cx, address);
    }

    fn on_timer(&mut self, cx: &mut DirectoryContext<'_>) {
        if self.next_sweep <= cx.now {
            self.next_sweep = cx.now + SWEEP;
            self.sweep(cx);
        }
        self.outbox.send_due(cx, &self.store);
    }

    fn deadline(&self) -> Instant {
        self.next_sweep.min(self.outbox.deadline())
    }

    fn on_news(&mut self, cx: &mut DirectoryContext<'_>, news: News) {
        match news {
            News::Routes => self.enrol(cx),
            News::Asked { by, query } if by != cx.me => self.answer(cx, by, query),
            News::Unanswered(query) => self.inquiries.give_up(cx.now, query),
            _ => {}
        }
    }

    fn is_informed(&mut self, cx: &mut DirectoryContext<'_>, query: Query) -> bool {
        if let Some(mac) = query.mac.filter(|mac| cx.directory.get(*mac).is_some()) {
            self.wanted.insert(mac, cx.now);
        }
        self.inquiries.is_informed(cx, query)
    }

    fn has_every_record(&self, me: NodeId) -> bool {
        self.is_registrar(me)
    }

    fn seek(&mut self, cx: &mut DirectoryContext<'_>, group: Group) {
        self.wanted.extend(members(cx, group).into_iter().map(|mac| (mac, cx.now)));
        if let Some((registrar, _)) = self.registrars.first().filter(|_| !self.is_registrar(cx.me)) {
            cx.routing.base.send(*registrar, DirectoryMessage::GroupQuery(group));
        }
    }

    fn has_relearned(&self) -> bool {
        !self.registrars.iter().any(|(node, _)| self.outbox.has(*node, Item::Enrolment { is_first: true }))
    }
}

impl Sought {
    /// Answers a request at once if this node keeps the record, and otherwise if it soon comes to.
    fn answer(&mut self, cx: &mut DirectoryContext<'_>, asker: NodeId, query: Query) {
        for clue in Clue::all_in(query) {
            self.interests.note(cx.now, clue, asker, lookups::ANSWER_LASTS);
            let has_answer = |mac: &Mac| !query.probe || cx.directory.leader(*mac).is_some();
            if let Some(mac) = clue.client(cx).filter(has_answer).filter(|mac| self.keeps(cx, *mac)) {
                self.outbox.add(cx.routing.base, asker, Item::Listing(mac));
            }
        }
    }

    fn merge(&mut self, cx: &mut DirectoryContext<'_>, from: NodeId, record: Record<'_>) {
        let Some(mac) = record.key.as_client() else { return };
        let (me, followed) = (cx.me, self.followed(cx, mac));
        let members = cx.directory.get(mac).into_iter().flat_map(|old| old.members());
        let displaced: Vec<NodeId> = members.chain(followed).collect();
        cx.routing.base.send(from, DirectoryMessage::RecordAck { mac, version: record.version });
        match self.store.merge(cx.now, &cx.config, record) {
            Merged::Same => return,
            Merged::Older => return self.outbox.add(cx.routing.base, from, Item::Listing(mac)),
            Merged::NoRoom => return cx.routing.base.count_drop(Reason::TableFull),
            Merged::Newer => cx.directory.load(cx.routing.base, &self.store, mac),
        }
        // The author knew nothing of the old members if a partition lay between them.
        let stays = |node: &NodeId| cx.directory.get(mac).is_some_and(|it| it.members().any(|it| it == *node));
        let must_hear = |node: &NodeId| self.is_registrar(me) && !stays(node) && ![from, record.author].contains(node);
        let mut readers: Vec<NodeId> = displaced.into_iter().filter(must_hear).collect();
        // One registrar has given this node its own record back after a restart, and another may lack it.
        if followed != Some(me) && self.followed(cx, mac) == Some(me) {
            readers.extend(self.registrars.iter().map(|(node, _)| *node).filter(|node| *node != from));
        }
        self.on_change(cx, mac, readers, followed == Some(me));
        if self.followed(cx, mac) != followed {
            self.wanted.insert(mac, cx.now);
            self.follow(cx, mac);
        }
    }

    /// Sends a changed record to `readers`, and to those who follow it if they look to this node for it.
    fn on_change(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, mut readers: Vec<NodeId>, tells_followers: bool) {
        let base = &mut *cx.routing.base;
        if tells_followers {
            let addresses = cx.directory.addresses(mac).map(Clue::Address);
            readers.extend(addresses.chain([Clue::Mac(mac)]).flat_map(|clue| self.interests.nodes(base.now, clue)));
            self.wanted.insert(mac, base.now);
        }
        readers.into_iter().for_each(|node| self.outbox.add(base, node, Item::Listing(mac)));
        // The node of a client that has lost an address must know the winner, or it would go on granting it.
        for (winner, loser) in cx.directory.conflicts(mac) {
            if let Some(leader) = cx.directory.leader(loser) {
                self.outbox.add(base, leader, Item::Listing(winner));
            }
        }
        self.inquiries.review(cx);
    }

    /// Sends each new registrar what this node keeps, and tells all of them when it changes its gateway.
    fn enrol(&mut self, cx: &mut DirectoryContext<'_>) {
        let me = cx.me;
        let exits = if cx.restarting { PerFamily::default() } else { cx.router.nearest_gateways() };
        let (old_id, old_exits) = std::mem::replace(&mut self.enrolled_as, (me, exits));
        let old = std::mem::replace(&mut self.registrars, cx.router.registrars().to_vec());
        for registrar @ (node, _) in self.registrars.clone() {
            if old_id != me || !old.contains(&registrar) {
                self.outbox.add(cx.routing.base, node, Item::Enrolment { is_first: true });
                self.kept_by(cx, me)
                    .into_iter()
                    .for_each(|mac| self.outbox.add(cx.routing.base, node, Item::Listing(mac)));
            } else if old_exits != exits {
                self.outbox.add(cx.routing.base, node, Item::Enrolment { is_first: false });
            }
        }
    }

    fn sweep(&mut self, cx: &mut DirectoryContext<'_>) {
        let now = cx.now;
        self.wanted.retain(|_, at| now - *at < COPY_LASTS);
        self.interests.expire(now);
        self.inquiries.expire(now);
        let mut gone: Vec<Mac> = self.store.expire(now).into_iter().filter_map(Key::as_client).collect();
        let copies = cx.directory.iter().map(|(mac, _)| mac).filter(|mac| !self.keeps(cx, *mac));
        for mac in copies.collect::<Vec<_>>() {
            let is_sent_to = cx.directory.leader(mac).is_some_and(|it| cx.router.carries_to(cx.routing.base, it));
            let mut disputes = cx.directory.conflicts(mac).into_iter();
            if is_sent_to || self.wanted.contains_key(&mac) || disputes.any(|(_, loser)| self.keeps(cx, loser)) {
                self.follow(cx, mac);
            } else if self.store.remove(Key::client(mac)) {
                gone.push(mac);
            }
        }
        gone.into_iter().for_each(|mac| cx.directory.load(cx.routing.base, &self.store, mac));
    }

    fn follow(&self, cx: &mut DirectoryContext<'_>, mac: Mac) {
        let leader = self.followed(cx, mac).filter(|node| !self.keeps(cx, mac) && cx.router.reaches(*node));
        if let Some((leader, version)) = leader.zip(self.version(cx, mac)) {
            cx.routing.base.send(leader, DirectoryMessage::Subscribe { mac, version });
        }
    }

    /// The node that hears first of a change to a record.
    fn followed(&self, cx: &DirectoryContext<'_>, mac: Mac) -> Option<NodeId> {
        cx.directory.leader(mac).or(self.author(cx, mac))
    }

    fn keeps(&self, cx: &DirectoryContext<'_>, mac: Mac) -> bool {
        self.is_registrar(cx.me) || self.is_kept_by(cx, mac, cx.me)
    }

    fn is_kept_by(&self, cx: &DirectoryContext<'_>, mac: Mac, node: NodeId) -> bool {
        let is_member = cx.directory.get(mac).is_some_and(|record| record.members().any(|it| it == node));
        is_member || self.followed(cx, mac) == Some(node)
    }

    fn kept_by(&self, cx: &DirectoryContext<'_>, node: NodeId) -> Vec<Mac> {
        cx.directory.iter().map(|(mac, _)| mac).filter(|mac| self.is_kept_by(cx, *mac, node)).collect()
    }

    fn is_registrar(&self, node: NodeId) -> bool {
        self.registrars.iter().any(|(it, _)| *it == node)
    }

    fn author(&self, cx: &DirectoryContext<'_>, mac: Mac) -> Option<NodeId> {
        Some(self.store.get(cx.now, Key::client(mac))?.author)
    }

    fn version(&self, cx: &DirectoryContext<'_>, mac: Mac) -> Option<u64> {
        Some(self.store.get(cx.now, Key::client(mac))?.version)
    }
}

fn members(cx: &DirectoryContext<'_>, group: Group) -> Vec<Mac> {
    cx.directory.iter().filter(|(_, record)| record.groups().any(|it| it == group)).map(|(mac, _)| mac).collect()
}
