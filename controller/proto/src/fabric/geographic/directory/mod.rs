//! The DHT directory, which updates the DHT lazily.
//!
//! Every change to a client's record is flooded through the neighbourhood. The DHT, the gateways and the client's
//! correspondents are told only when the client takes a new *base*, which is the node that they all send to. Until then
//! the nodes around the base divert their packets to wherever the client is.

mod base;
mod maintenance;
mod repair;
mod update;

use std::time::Duration;

use base::Base;
use baton_schema::{Ip, Mac, NodeId, PerFamily};
use repair::PendingRepairs;
use rustc_hash::FxHashMap;

use super::{
    dht::DhtKey,
    message::ScopedFlood,
    router::{Delivery, Router, RouterEvent},
};
use crate::{
    Instant,
    api::time::seconds,
    fabric::{
        context::DirectoryContext,
        directory::{Item, LookupKey, Lookups, Outbox, Subscribers},
    },
    link::{Database, Merged},
    wire::{DirectoryMessage, Group, HandoffMessage, Key, Query, Record},
};

/// The time between sweeps, which drop the cached records that are of no use and renew the subscriptions to the rest.
const SWEEP_INTERVAL: Duration = seconds(4);

/// A cached record outlasts its last use by this long, and a subscription its last renewal. That allows for one lost
/// renewal.
const CACHE_TIME: Duration = seconds(10);

#[derive(Default)]
pub(super) struct DhtDirectory {
    /// The records with their versions, each with its [`Base`] in front. Nothing floods this database.
    database: Database,
    entries: FxHashMap<Mac, Entry>,
    outbox: Outbox,
    lookups: Lookups,
    /// The correspondents of the clients whose base this node is or was.
    subscribers: Subscribers,
    repairs: PendingRepairs,
    /// The instances of this node's nearest gateways. A new instance knows none of this node's clients.
    gateway_instances: PerFamily<Option<u64>>,
    next_sweep: Instant,
}

/// What this node knows of a client besides its record.
#[derive(Default)]
struct Entry {
    base: Base,
    /// When the record was last of use here.
    last_used: Option<Instant>,
    /// The version that this node has put into the DHT, and whether that version names a serving node.
    published: Option<(u64, bool)>,
    /// The version that this node has flooded, its author, and the reach. Two authors can write one version at once.
    flooded: (u64, NodeId, u8),
}

impl DhtDirectory {
    pub fn is_informed(&mut self, cx: &mut DirectoryContext<'_, Router>, query: Query) -> bool {
        if let Some(entry) = query.mac.and_then(|mac| self.entries.get_mut(&mac)) {
            entry.last_used = Some(cx.now);
        }
        self.lookups.is_informed(cx, query)
    }

    pub fn fetch_group(&mut self, cx: &mut DirectoryContext<'_, Router>, group: Group) {
        cx.router.look_up(cx.base, DhtKey::of_group(group));
    }

    pub fn on_miss(&mut self, cx: &mut DirectoryContext<'_, Router>, address: Ip) {
        // A client that has fallen silent is most likely where it last spoke.
        if let Some(mac) = cx.clients.holder(address).filter(|mac| cx.clients.leader(*mac).is_none()) {
            if let Some(base) = self.base_of(mac) {
                let query = Query { mac: Some(mac), address: Some(address), probe: true };
                cx.base.send(base.node, HandoffMessage::ProbeRequest(query));
            }
            self.mark_used(cx, mac);
        }
        self.lookups.locate(cx, address);
    }

    pub fn on_message(&mut self, cx: &mut DirectoryContext<'_, Router>, from: NodeId, message: DirectoryMessage) {
        match message {
            DirectoryMessage::Record(bytes) => {
                let Some(record) = cx.base.read_message::<Record<'_>>(from, &bytes) else { return };
                let Some(mac) = record.key.as_client() else { return };
                cx.base.send(from, DirectoryMessage::RecordAck { mac, version: record.version });
                if self.merge(cx, record) == Merged::Older {
                    self.outbox.add(cx.base, from, Item::Record(mac));
                }
                self.mark_used(cx, mac);
            }
            DirectoryMessage::RecordAck { mac, version } => {
                if Some(version) >= self.version(cx, mac) {
                    self.outbox.remove(from, Item::Record(mac));
                }
            }
            DirectoryMessage::Subscribe { mac, version } => {
                self.subscribers.add(cx.now, LookupKey::Mac(mac), from, CACHE_TIME);
                match self.base_of(mac) {
                    Some(base) if version < base.version => self.outbox.add(cx.base, from, Item::Record(mac)),
                    Some(base) if base.node == cx.me => {}
                    // This node is no longer the base, and must find out for the subscriber which node is.
                    _ => cx.router.look_up(cx.base, DhtKey::of_client(LookupKey::Mac(mac))),
                }
            }
            // This mode has neither crossover nodes nor registrars.
            DirectoryMessage::Divert(_)
            | DirectoryMessage::Register { .. }
            | DirectoryMessage::RegisterAck { .. }
            | DirectoryMessage::GroupQuery(_) => {}
        }
    }

    pub fn on_router_event(&mut self, cx: &mut DirectoryContext<'_, Router>, event: RouterEvent) {
        // The deliveries go first, because they may answer a lookup that is about to end.
        while let Some(delivery) = cx.router.pop_delivery() {
            self.on_delivery(cx, delivery);
        }
        match event {
            RouterEvent::RoutesChanged => self.check_bases(cx),
            RouterEvent::LookupEnded(query) => self.lookups.on_unanswered(cx.now, query),
            RouterEvent::Deliveries | RouterEvent::DuplicateId => {}
        }
    }

    pub fn on_timer(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        if self.next_sweep <= cx.now {
            self.next_sweep = cx.now + SWEEP_INTERVAL;
            self.sweep(cx);
        }
        if self.repairs.deadline() <= cx.now {
            self.repair(cx);
        }
        self.outbox.send_due(cx.base, cx.router, &self.database, |_| false);
    }

    pub fn deadline(&self) -> Instant {
        self.next_sweep.min(self.outbox.deadline()).min(self.repairs.deadline())
    }

    fn on_delivery(&mut self, cx: &mut DirectoryContext<'_, Router>, delivery: Delivery) {
        match delivery {
            Delivery::Found(record) => {
                self.merge(cx, record.as_record());
                if let Some(mac) = record.key.as_client() {
                    self.mark_used(cx, mac);
                }
            }
            Delivery::Flooded(ScopedFlood { origin, reach, record }) => {
                if let Some(mac) = record.key.as_client()
                    && self.merge(cx, record.as_record()) != Merged::Older
                {
                    self.flood(cx, mac, origin, reach);
                }
            }
            Delivery::Rerouted { node, was_unreachable } => self.repairs.add(cx.now, node, was_unreachable),
            Delivery::NeighbourReset(neighbour) => {
                self.repairs.add(cx.now, neighbour, false);
                self.send_local_records(cx, neighbour);
            }
        }
    }

    fn base_of(&self, mac: Mac) -> Option<Base> {
        self.entries.get(&mac).map(|entry| entry.base)
    }

    fn version(&self, cx: &DirectoryContext<'_, Router>, mac: Mac) -> Option<u64> {
        Some(self.database.get(cx.now, Key::client(mac))?.version)
    }
}
