//! The directory of geographic routing: a hash table that is told lazily.
//!
//! Every change to a record is a rumour in the neighbourhood. The table, the gateways and the correspondents are told
//! only when the client takes a new *base*: the node that they all send to. Until then the base's neighbourhood
//! diverts their packets to wherever the client is.

mod maintenance;
mod repair;

use std::time::Duration;

use baton_schema::{Ip, Mac, NodeId, PerFamily, Reason, limits::SERVING_SET};
use repair::{Repairs, parties};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::fabric::directory::{
    Courier, DirectoryContext,
    lookups::{Clue, Inquiries, Interests},
    outbox::{Item, Outbox},
};
use crate::{
    Instant,
    api::time::seconds,
    fabric::{Binding, Delivery, News, Topic},
    link::{Database, Merged},
    wire::{self, ClientRecord, DirectoryMessage, Group, HandoffMessage, Key, Query, Record},
};

/// Between looks at which copies are still of use.
const SWEEP: Duration = seconds(4);

/// A distant client's record is kept for this long after it was last wanted, and a correspondent after its last unicast message.
const COPY_LASTS: Duration = seconds(10);

/// How far a record's version moves on. A new base outranks all the moves that the table never heard of.
const NEW_BASE_STEP: u64 = 1 << 20;
const TAKEOVER_STEP: u64 = 16;

/// The table is told of a renewal that lengthens a record's life by this much.
const RENEWAL: Duration = seconds(5);

/// Goes in front of a client's record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Base {
    node: NodeId,
    /// The base before this one, which the author has told.
    previous: NodeId,
    /// The version that the table was given.
    version: u64,
    /// The nearest gateways of the client's node.
    gateways: PerFamily<Option<NodeId>>,
    /// The table was given a serving set in mid-handoff, to all of which the correspondents now send.
    is_shared: bool,
}

#[derive(Default)]
struct Note {
    base: Base,
    wanted: Option<Instant>,
    /// The version that this node has put into the table, and whether that names a serving node.
    filed: Option<(u64, bool)>,
    /// The version that it has passed on as a rumour, its author, and the reach. Two authors can write one version at once.
    spread: (u64, NodeId, u8),
}

#[derive(Default)]
pub(crate) struct Located {
    store: Database,
    notes: FxHashMap<Mac, Note>,
    outbox: Outbox,
    inquiries: Inquiries,
    correspondents: Interests,
    repairs: Repairs,
    /// The instances of this node's nearest gateways. A new one knows none of its clients.
    gateways: PerFamily<Option<u64>>,
    next_sweep: Instant,
}

pub(crate) fn topics_of(query: Query) -> impl Iterator<Item = Topic> {
    Clue::all_in(query).map(topic_of)
}

fn topic_of(clue: Clue) -> Topic {
    Topic::of(&match clue {
        Clue::Mac(mac) => wire::encode(&(0u8, mac)),
        Clue::Address(address) => wire::encode(&(1u8, address)),
    })
}

fn topic_of_group(group: Group) -> Topic {
    Topic::of(&wire::encode(&(2u8, group)))
}

/// All that a record is found by, apart from its MAC.
fn topics_in(record: &ClientRecord) -> impl Iterator<Item = Topic> {
    record.addresses().map(Clue::Address).map(topic_of).chain(record.groups().map(topic_of_group))
}

impl Courier for Located {
    fn publish(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        self.write(cx, mac, known);
    }

    fn on_unicast(&mut self, cx: &mut DirectoryContext<'_>, from: NodeId, message: DirectoryMessage) {
        match message {
            DirectoryMessage::Record(record) => {
                let Some((record, mac)) =
                    wire::decode::<Record<'_>>(&record).and_then(|it| Some((it, it.key.as_client()?)))
                else {
                    return;
                };
                cx.routing.base.send(from, DirectoryMessage::RecordAck { mac, version: record.version });
                if self.merge(cx, record) == Merged::Older {
                    self.outbox.add(cx.routing.base, from, Item::Listing(mac));
                }
                self.want(cx, mac);
            }
            DirectoryMessage::RecordAck { mac, version } if Some(version) >= self.version(cx, mac) => {
                self.outbox.remove(from, Item::Listing(mac));
            }
            DirectoryMessage::Subscribe { mac, version } => {
                self.correspondents.note(cx.now, Clue::Mac(mac), from, COPY_LASTS);
                match self.notes.get(&mac) {
                    Some(note) if version < note.base.version => {
                        self.outbox.add(cx.routing.base, from, Item::Listing(mac))
                    }
                    Some(note) if note.base.node == cx.me => {}
                    // This node is no longer the base, and must find out for the follower which one is.
                    _ => cx
                        .router
                        .geographic()
                        .into_iter()
                        .for_each(|it| it.look_up(cx.routing.base, topic_of(Clue::Mac(mac)))),
                }
            }
            // An acknowledgement of an older version, and the messages of the other backends.
            DirectoryMessage::RecordAck { .. }
            | DirectoryMessage::Divert(_)
            | DirectoryMessage::Register { .. }
            | DirectoryMessage::RegisterAck { .. }
            | DirectoryMessage::GroupQuery(_) => {}
        }
    }

    fn on_miss(&mut self, cx: &mut DirectoryContext<'_>, address: Ip) {
        // A client with `beacon` handoff that has fallen silent is most likely where it last spoke.
        if let Some(mac) = Clue::Address(address).client(cx).filter(|mac| cx.directory.leader(*mac).is_none()) {
            let seek = HandoffMessage::ProbeRequest(Query { mac: Some(mac), address: Some(address), probe: true });
            self.notes.get(&mac).into_iter().for_each(|note| cx.routing.base.send(note.base.node, seek.clone()));
            self.want(cx, mac);
        }
        self.inquiries.locate(cx, address);
    }

    fn on_timer(&mut self, cx: &mut DirectoryContext<'_>) {
        if self.next_sweep <= cx.now {
            self.next_sweep = cx.now + SWEEP;
            self.sweep(cx);
        }
        if self.repairs.deadline() <= cx.now {
            self.repair(cx);
        }
        self.outbox.send_due(cx, &self.store);
    }

    fn deadline(&self) -> Instant {
        self.next_sweep.min(self.outbox.deadline()).min(self.repairs.deadline())
    }

    fn on_news(&mut self, cx: &mut DirectoryContext<'_>, news: News) {
        while let Some(delivery) = cx.router.geographic().and_then(|it| it.pop_delivery()) {
            self.on_delivery(cx, delivery);
        }
        match news {
            News::Routes => self.review_bases(cx),
            News::Unanswered(query) => self.inquiries.give_up(cx.now, query),
            _ => {}
        }
    }

    fn is_informed(&mut self, cx: &mut DirectoryContext<'_>, query: Query) -> bool {
        if let Some(note) = query.mac.and_then(|mac| self.notes.get_mut(&mac)) {
            note.wanted = Some(cx.now);
        }
        self.inquiries.is_informed(cx, query)
    }

    fn has_every_record(&self, _: NodeId) -> bool {
        false
    }

    fn seek(&mut self, cx: &mut DirectoryContext<'_>, group: Group) {
        cx.router.geographic().into_iter().for_each(|router| router.look_up(cx.routing.base, topic_of_group(group)));
    }
}

impl Located {
    /// Writes the directory's record as the next version, and sends it to those who must know.
    fn write(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        let (now, me, key) = (cx.now, cx.me, Key::client(mac));
        let Some((record, lifetime)) = cx.directory.entry(mac).map(|it| (it.record.clone(), it.expires - now)) else {
            return;
        };
        let stored = self.store.get(now, key);
        let (old_base, old) = stored.and_then(|it| wire::decode::<(Base, ClientRecord)>(it.body)).unwrap_or_default();
        let is_renewed = stored.is_none_or(|it| lifetime > seconds(it.lifetime_s.into()) + RENEWAL);
        let ClientRecord { servers, steered, why, .. } = record;
        let is_only_a_move =
            ClientRecord { servers, steered, why, sources: record.sources.clone(), ..old.clone() } == record;
        let is_lazy = match record.leader() {
            // Those who were told that the client had gone must be told that it is back.
            Some(_) if old.leader().is_none() => false,
            Some(leader) if leader == me => is_only_a_move && !is_renewed && !has_strayed(cx, mac, old_base),
            leader => leader.is_some() && stored.is_some(),
        };
        let took_over = record.leader() == Some(me) && known[0] != me;
        // A client with `beacon` handoff falls silent and speaks again all the time. The table need not hear of that.
        let is_a_pause =
            is_only_a_move && !is_renewed && old_base.node == me && old.leader().xor(record.leader()) == Some(me);
        let step = if !is_lazy && !is_a_pause && (record.leader().is_some() || old_base.node == me) {
            NEW_BASE_STEP
        } else if took_over {
            TAKEOVER_STEP
        } else {
            1
        };
        let version = stored.map_or(0, |it| it.version).saturating_add(step);
        let base = if is_lazy {
            old_base
        } else {
            Base {
                node: me,
                previous: if old_base.node == me { old_base.previous } else { old_base.node },
                version,
                gateways: cx.router.nearest_gateways(),
                is_shared: record.members().count() > 1,
            }
        };
        self.store.write(now, key, step, me, lifetime, &wire::encode(&(base, &record)));
        self.notes.entry(mac).or_default().base = base;

        let gateways = [old_base, base].into_iter().flat_map(|it| it.gateways.0).flatten();
        let gateways = gateways.filter(|_| !is_lazy && !record.is_node);
        for node in known.into_iter().chain(record.members()).chain([old_base.node]).chain(gateways) {
            self.outbox.add(cx.routing.base, node, Item::Listing(mac));
        }
        self.on_change(cx, mac, &old, old_base, true);
    }

    fn merge(&mut self, cx: &mut DirectoryContext<'_>, stored: Record<'_>) -> Merged {
        let Some((mac, (base, record))) = stored.key.as_client().zip(wire::decode::<(Base, ClientRecord)>(stored.body))
        else {
            cx.routing.base.count_drop(Reason::UnknownVersion);
            return Merged::Same;
        };
        let merged = self.store.merge(cx.now, &cx.config, stored);
        if merged == Merged::NoRoom {
            cx.routing.base.count_drop(Reason::TableFull);
        } else if merged == Merged::Newer {
            let old = cx.directory.get(mac).cloned().unwrap_or_default();
            let old_base = std::mem::replace(&mut self.notes.entry(mac).or_default().base, base);
            cx.directory.learn(cx.routing.base, mac, Some((record, cx.now + seconds(stored.lifetime_s.into()))));
            // The old node's neighbourhood reaches further back than the new one's.
            let was_here = old.members().chain([old_base.node]).any(|node| node == cx.me);
            self.on_change(cx, mac, &old, old_base, was_here);
            if parties(old_base, &old).any(|node| node == cx.me) {
                self.tell_outvoted(cx, mac, old_base, &old);
            }
            return merged;
        }
        if merged == Merged::Older {
            self.tell_outvoted(cx, mac, base, &record);
        }
        merged
    }

    fn on_change(
        &mut self,
        cx: &mut DirectoryContext<'_>,
        mac: Mac,
        old: &ClientRecord,
        old_base: Base,
        is_origin: bool,
    ) {
        let (now, me) = (cx.now, cx.me);
        let Some(base) = self.notes.get(&mac).map(|note| note.base) else { return };
        if is_origin {
            let reach = cx.config.geography.neighbourhood;
            self.pass_on(cx, mac, me, reach);
        } else {
            // Those further out have probably missed it too.
            let radius = cx.config.geography.neighbourhood;
            let origins = [cx.directory.leader(mac), old.leader(), Some(old_base.node)].into_iter().flatten();
            let near = |node: NodeId| Some((node, radius.checked_sub(cx.router.geographic()?.hops_to(node)?)?));
            if let Some((origin, reach)) = origins.filter_map(near).max_by_key(|(_, reach)| *reach) {
                self.pass_on(cx, mac, origin, reach);
            } else if cx.restarting {
                // It does not know yet who is near. Its neighbours do.
                self.pass_on(cx, mac, me, 1);
            }
        }
        if base != old_base {
            self.file(cx, mac, old);
            for node in self.correspondents.nodes(now, Clue::Mac(mac)) {
                self.outbox.add(cx.routing.base, node, Item::Listing(mac));
            }
        }
        // Packets are still on their way to where the client was.
        if old.leader().is_some() && old.leader() != cx.directory.leader(mac) {
            cx.divert(mac);
            self.notes.entry(mac).or_default().wanted = Some(now);
        }
        self.uphold(cx, mac);
        // The node of a client that has lost an address must know the winner, or it would go on granting it.
        for (winner, loser) in cx.directory.conflicts(mac) {
            let leader = cx.directory.leader(loser).filter(|_| cx.directory.leader(winner) == Some(me));
            leader.into_iter().for_each(|leader| self.outbox.add(cx.routing.base, leader, Item::Listing(winner)));
        }
        self.inquiries.review(cx);
    }

    /// The base keeps a record in the table, under each of its topics. It goes under the old ones too, to replace what
    /// is there.
    fn file(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, old: &ClientRecord) {
        let (base, key) = (&*cx.routing.base, Key::client(mac));
        let (Some(note), Some(router)) = (self.notes.get_mut(&mac), cx.router.geographic()) else { return };
        let is_as_good =
            |(version, is_served): (u64, bool)| is_served && note.base.version.saturating_sub(version) < NEW_BASE_STEP;
        if note.base.node == base.me && note.filed.is_some_and(is_as_good) {
            return;
        }
        if note.filed.take().is_some() {
            router.stop_filing(key);
        }
        if let Some((stored, record)) = self.store.get(base.now, key).zip(cx.directory.get(mac))
            && note.base.node == base.me
        {
            note.filed = Some((stored.version, record.leader().is_some()));
            let by_mac = (!record.is_node).then(|| topic_of(Clue::Mac(mac)));
            topics_in(record)
                .chain(topics_in(old))
                .chain(by_mac)
                .for_each(|topic| router.file(base, topic, stored.into()));
        }
    }

    /// Spreads a record for `reach` hops, unless it has gone as far already. Nodes' own hosts never move.
    fn pass_on(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, origin: NodeId, reach: u8) {
        let stored = self.store.get(cx.now, Key::client(mac));
        let stored = stored.filter(|_| reach > 0 && cx.directory.get(mac).is_some_and(|record| !record.is_node));
        if let Some(((stored, note), router)) = stored.zip(self.notes.get_mut(&mac)).zip(cx.router.geographic())
            && (note.spread < (stored.version, stored.author, reach)
                || stored.author != origin && origin == cx.routing.base.me)
        {
            note.spread = (stored.version, stored.author, reach);
            router.spread(cx.routing.base, None, origin, reach - 1, stored.into());
        }
    }

    fn on_delivery(&mut self, cx: &mut DirectoryContext<'_>, delivery: Delivery) {
        match delivery {
            Delivery::Found(binding) => {
                self.merge(cx, binding.record());
                binding.key.as_client().into_iter().for_each(|mac| self.want(cx, mac));
            }
            Delivery::Rumour { origin, reach, binding } => {
                if let Some(mac) = binding.key.as_client().filter(|_| self.merge(cx, binding.record()) != Merged::Older)
                {
                    self.pass_on(cx, mac, origin, reach);
                }
            }
            Delivery::Rerouted { node, was_cut_off } => self.repairs.note(cx.now, node, was_cut_off),
            Delivery::Newcomer(neighbour) => {
                self.repairs.note(cx.now, neighbour, false);
                let (base, Some(router)) = (&mut *cx.routing.base, cx.router.geographic()) else { return };
                for (mac, record) in cx.directory.iter().filter(|(_, record)| !record.is_node) {
                    let is_near = base.restarting || record.leader().and_then(|node| router.hops_to(node)).is_some();
                    let binding = self.store.get(base.now, Key::client(mac)).filter(|_| is_near).map(Binding::from);
                    binding.into_iter().for_each(|binding| router.spread(base, Some(neighbour), base.me, 0, binding));
                }
            }
        }
    }

    fn version(&self, cx: &DirectoryContext<'_>, mac: Mac) -> Option<u64> {
        Some(self.store.get(cx.now, Key::client(mac))?.version)
    }
}

/// Whether a client of this node is on the border of its base's neighbourhood, beyond it, or with another gateway;
/// or has finished the handoff that the table knows of.
fn has_strayed(cx: &mut DirectoryContext<'_>, mac: Mac, base: Base) -> bool {
    if base.is_shared && cx.directory.get(mac).is_some_and(|record| record.members().count() == 1) {
        return true;
    }
    let border = cx.config.geography.neighbourhood;
    let hops = cx.router.geographic().and_then(|router| router.hops_to(base.node));
    hops.is_none_or(|hops| hops >= border)
        || !cx.router.can_send_to(base.node)
        || base.gateways != cx.router.nearest_gateways()
}

#[test]
fn a_base_keeps_its_shape() {
    wire::shapes::assert_kept::<Base>("Base", 1);
}
