//! The on-demand directory: a client's record goes only to the nodes that have a use for it.
//!
//! A record is *kept* by the members of its serving set, or else by its last author, and by every registrar. Any other
//! node asks for it with a route request. That node caches the record while it hears the client or sends to it, and
//! subscribes to its changes. A registrar sees every record, so two claims to one address or one client meet there.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId, PerFamily, Reason, limits::SERVING_SET};

use super::router::{Router, RouterEvent};
use crate::{
    Instant,
    api::time::seconds,
    fabric::{
        context::DirectoryContext,
        directory::{ANSWER_WINDOW, Item, LookupKey, Lookups, Outbox, Subscribers, load, save},
        topology::Topology,
    },
    link::{Database, Merged},
    wire::{DirectoryMessage, Group, Key, Query, Record},
};

/// The time between sweeps, which drop the cached records that are of no use and renew the subscriptions to the rest.
const SWEEP_INTERVAL: Duration = seconds(4);

/// A cached record outlasts its last use by this long, and a subscription its last renewal. That allows for one lost
/// renewal.
const CACHE_TIME: Duration = seconds(10);

#[derive(Default)]
pub(super) struct OnDemandDirectory {
    /// The records with their versions. Nothing floods this database.
    database: Database,
    outbox: Outbox,
    lookups: Lookups,
    subscribers: Subscribers,
    /// When each record was last of use here.
    last_used: BTreeMap<Mac, Instant>,
    /// The registrars that this node sends its records to, each with its instance.
    registrars: Vec<(NodeId, u64)>,
    /// The id and the nearest gateways with which this node has registered.
    registered_as: (NodeId, PerFamily<Option<NodeId>>),
    next_sweep: Instant,
}

impl OnDemandDirectory {
    pub fn publish(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, known: [NodeId; SERVING_SET]) {
        let last_author = self.author(cx, mac);
        save(cx.base, cx.clients, &mut self.database, mac, known);
        if cx.roam(mac, known).is_some_and(|(old, _)| old == cx.me) {
            cx.divert(mac);
        }
        let members = cx.clients.get(mac).into_iter().flat_map(|record| record.members());
        let registrars = self.registrars.iter().map(|(node, _)| *node);
        let recipients = known.into_iter().chain(last_author).chain(members).chain(registrars).collect();
        self.distribute(cx, mac, recipients, true);
    }

    pub fn is_informed(&mut self, cx: &mut DirectoryContext<'_, Router>, query: Query) -> bool {
        if let Some(mac) = query.mac.filter(|mac| cx.clients.get(*mac).is_some()) {
            self.last_used.insert(mac, cx.now);
        }
        self.lookups.is_informed(cx, query)
    }

    pub fn fetch_group(&mut self, cx: &mut DirectoryContext<'_, Router>, group: Group) {
        self.last_used.extend(members_of(cx, group).into_iter().map(|mac| (mac, cx.now)));
        if let Some((registrar, _)) = self.registrars.first().filter(|_| !self.is_registrar(cx.me)) {
            cx.base.send(*registrar, DirectoryMessage::GroupQuery(group));
        }
    }

    pub fn on_miss(&mut self, cx: &mut DirectoryContext<'_, Router>, address: Ip) {
        self.lookups.locate(cx, address);
    }

    pub fn on_message(&mut self, cx: &mut DirectoryContext<'_, Router>, from: NodeId, message: DirectoryMessage) {
        match message {
            DirectoryMessage::Record(bytes) => {
                if let Some(record) = cx.base.read_message(from, &bytes) {
                    self.merge(cx, from, record);
                }
            }
            DirectoryMessage::RecordAck { mac, version } => {
                if Some(version) >= self.version(cx, mac) {
                    self.outbox.remove(from, Item::Record(mac));
                }
            }
            DirectoryMessage::Subscribe { mac, version } => {
                self.subscribers.add(cx.now, LookupKey::Mac(mac), from, CACHE_TIME);
                match self.version(cx, mac) {
                    Some(ours) if ours != version => self.outbox.add(cx.base, from, Item::Record(mac)),
                    Some(_) => {}
                    // The subscriber's copy is stale, and only this node will ever be asked about it.
                    None => _ = self.lookups.is_informed(cx, Query { mac: Some(mac), ..Query::default() }),
                }
            }
            DirectoryMessage::Register { is_first } => {
                if is_first {
                    self.send_records_kept_by(cx, from, from);
                }
                // The records go ahead of the acknowledgement, so that a restarted node does not go on without them.
                self.send_due(cx);
                cx.base.send(from, DirectoryMessage::RegisterAck { is_first });
            }
            DirectoryMessage::RegisterAck { is_first } => self.outbox.remove(from, Item::Registration { is_first }),
            DirectoryMessage::GroupQuery(group) => {
                for mac in members_of(cx, group) {
                    self.outbox.add(cx.base, from, Item::Record(mac));
                }
            }
            // Only link-state routing can find a crossover node.
            DirectoryMessage::Divert(_) => {}
        }
    }

    pub fn on_router_event(&mut self, cx: &mut DirectoryContext<'_, Router>, event: RouterEvent) {
        match event {
            RouterEvent::RoutesChanged => self.register(cx),
            RouterEvent::ClientSearch { origin, query } if origin != cx.me => self.answer(cx, origin, query),
            RouterEvent::Unanswered(query) => self.lookups.on_unanswered(cx.now, query),
            RouterEvent::ClientSearch { .. } | RouterEvent::DuplicateId => {}
        }
    }

    pub fn on_timer(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        if self.next_sweep <= cx.now {
            self.next_sweep = cx.now + SWEEP_INTERVAL;
            self.sweep(cx);
        }
        self.send_due(cx);
    }

    pub fn deadline(&self) -> Instant {
        self.next_sweep.min(self.outbox.deadline())
    }

    /// Whether every registrar has sent a restarted node the records that name it.
    pub fn has_resynchronized(&self) -> bool {
        !self.registrars.iter().any(|(node, _)| self.outbox.has(*node, Item::Registration { is_first: true }))
    }

    pub fn is_registrar(&self, node: NodeId) -> bool {
        self.registrars.iter().any(|(registrar, _)| *registrar == node)
    }

    /// Answers a search at once if this node keeps the record, and otherwise if it comes to within the answer window.
    fn answer(&mut self, cx: &mut DirectoryContext<'_, Router>, origin: NodeId, query: Query) {
        for key in LookupKey::all_in(query) {
            self.subscribers.add(cx.now, key, origin, ANSWER_WINDOW);
            let has_answer = |mac: &Mac| !query.probe || cx.clients.leader(*mac).is_some();
            if let Some(mac) = key.resolve(cx.clients).filter(has_answer).filter(|mac| self.keeps(cx, *mac)) {
                self.outbox.add(cx.base, origin, Item::Record(mac));
            }
        }
    }

    /// Takes a record that another node has sent.
    fn merge(&mut self, cx: &mut DirectoryContext<'_, Router>, from: NodeId, record: Record<'_>) {
        let Some(mac) = record.key.as_client() else { return };
        let (me, old_publisher) = (cx.me, self.publisher(cx, mac));
        let old_members = cx.clients.get(mac).into_iter().flat_map(|old| old.members());
        let old_keepers: Vec<NodeId> = old_members.chain(old_publisher).collect();
        cx.base.send(from, DirectoryMessage::RecordAck { mac, version: record.version });
        match self.database.merge(cx.now, &cx.config, record) {
            Merged::Same => return,
            Merged::Older => return self.outbox.add(cx.base, from, Item::Record(mac)),
            Merged::NoRoom => return cx.base.count_drop(Reason::TableFull),
            Merged::Newer => load(cx.base, cx.clients, &self.database, mac),
        }
        // A registrar tells the old keepers, because the author knew nothing of them if a partition lay in between.
        let must_hear =
            |node: &NodeId| self.is_registrar(me) && !serves(cx, *node, mac) && ![from, record.author].contains(node);
        let mut recipients: Vec<NodeId> = old_keepers.into_iter().filter(must_hear).collect();
        // One registrar has given this node its own record back after a restart, and another may lack it.
        if old_publisher != Some(me) && self.publisher(cx, mac) == Some(me) {
            recipients.extend(self.registrars.iter().map(|(node, _)| *node).filter(|node| *node != from));
        }
        self.distribute(cx, mac, recipients, old_publisher == Some(me));
        if self.publisher(cx, mac) != old_publisher {
            self.last_used.insert(mac, cx.now);
            self.subscribe(cx, mac);
        }
    }

    /// Sends a changed record to `recipients`, and to its subscribers if they expect it from this node.
    fn distribute(
        &mut self,
        cx: &mut DirectoryContext<'_, Router>,
        mac: Mac,
        mut recipients: Vec<NodeId>,
        is_publisher: bool,
    ) {
        if is_publisher {
            let keys = cx.clients.addresses(mac).into_iter().map(LookupKey::Address).chain([LookupKey::Mac(mac)]);
            recipients.extend(keys.flat_map(|key| self.subscribers.of(cx.now, key)));
            self.last_used.insert(mac, cx.now);
        }
        for node in recipients {
            self.outbox.add(cx.base, node, Item::Record(mac));
        }
        // The node of a client that has lost an address must know the winner, or it would go on granting the address.
        for (winner, loser) in cx.clients.conflicts(mac) {
            if let Some(leader) = cx.clients.leader(loser) {
                self.outbox.add(cx.base, leader, Item::Record(winner));
            }
        }
        self.lookups.end_answered(cx);
    }

    /// Sends each new registrar the records that this node keeps, and tells all of them when it changes its gateway.
    fn register(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        let me = cx.me;
        let gateways = if cx.restarting { PerFamily::default() } else { cx.router.nearest_gateways() };
        let (old_id, old_gateways) = std::mem::replace(&mut self.registered_as, (me, gateways));
        let old_registrars = std::mem::replace(&mut self.registrars, cx.router.registrars().to_vec());
        for registrar @ (node, _) in self.registrars.clone() {
            if old_id != me || !old_registrars.contains(&registrar) {
                self.outbox.add(cx.base, node, Item::Registration { is_first: true });
                self.send_records_kept_by(cx, me, node);
            } else if old_gateways != gateways {
                self.outbox.add(cx.base, node, Item::Registration { is_first: false });
            }
        }
    }

    fn sweep(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        let now = cx.now;
        self.last_used.retain(|_, at| now - *at < CACHE_TIME);
        self.subscribers.expire(now);
        self.lookups.expire(now);
        let mut gone: Vec<Mac> = self.database.expire(now).into_iter().filter_map(Key::as_client).collect();
        let cached: Vec<Mac> = cx.clients.records().map(|(mac, _)| mac).filter(|mac| !self.keeps(cx, *mac)).collect();
        for mac in cached {
            let is_of_use = cx.clients.leader(mac).is_some_and(|leader| cx.router.is_sending_to(cx, leader))
                || self.last_used.contains_key(&mac)
                || cx.clients.conflicts(mac).into_iter().any(|(_, loser)| self.keeps(cx, loser));
            if is_of_use {
                self.subscribe(cx, mac);
            } else if self.database.remove(Key::client(mac)) {
                gone.push(mac);
            }
        }
        for mac in gone {
            load(cx.base, cx.clients, &self.database, mac);
        }
    }

    fn subscribe(&self, cx: &mut DirectoryContext<'_, Router>, mac: Mac) {
        let publisher = self.publisher(cx, mac).filter(|node| !self.keeps(cx, mac) && cx.router.reaches(*node));
        if let Some((publisher, version)) = publisher.zip(self.version(cx, mac)) {
            cx.base.send(publisher, DirectoryMessage::Subscribe { mac, version });
        }
    }

    fn send_records_kept_by(&mut self, cx: &mut DirectoryContext<'_, Router>, keeper: NodeId, to: NodeId) {
        for (mac, _) in cx.clients.records() {
            if self.is_kept_by(cx, mac, keeper) {
                self.outbox.add(cx.base, to, Item::Record(mac));
            }
        }
    }

    fn send_due(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        let router = &*cx.router;
        let is_registrar = |node| router.registrars().iter().any(|(registrar, _)| *registrar == node);
        self.outbox.send_due(cx.base, router, &self.database, is_registrar);
    }

    /// The node that hears first of a change to a record, and so is the one to subscribe to.
    fn publisher(&self, cx: &DirectoryContext<'_, Router>, mac: Mac) -> Option<NodeId> {
        cx.clients.leader(mac).or(self.author(cx, mac))
    }

    fn keeps(&self, cx: &DirectoryContext<'_, Router>, mac: Mac) -> bool {
        self.is_registrar(cx.me) || self.is_kept_by(cx, mac, cx.me)
    }

    /// Whether a node keeps a record even if it is no registrar.
    fn is_kept_by(&self, cx: &DirectoryContext<'_, Router>, mac: Mac, node: NodeId) -> bool {
        serves(cx, node, mac) || self.publisher(cx, mac) == Some(node)
    }

    fn author(&self, cx: &DirectoryContext<'_, Router>, mac: Mac) -> Option<NodeId> {
        Some(self.database.get(cx.now, Key::client(mac))?.author)
    }

    fn version(&self, cx: &DirectoryContext<'_, Router>, mac: Mac) -> Option<u64> {
        Some(self.database.get(cx.now, Key::client(mac))?.version)
    }
}

fn serves(cx: &DirectoryContext<'_, Router>, node: NodeId, mac: Mac) -> bool {
    cx.clients.get(mac).is_some_and(|record| record.members().any(|member| member == node))
}

fn members_of(cx: &DirectoryContext<'_, Router>, group: Group) -> Vec<Mac> {
    cx.clients.records().filter(|(_, record)| record.groups().any(|it| it == group)).map(|(mac, _)| mac).collect()
}
