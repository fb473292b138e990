//! Which records a node keeps, and what it goes on doing for them.

use baton_schema::{Mac, NodeId, PerFamily};

use super::{CACHE_TIME, DhtDirectory, SWEEP_INTERVAL};
use crate::{
    fabric::{context::DirectoryContext, directory::Item, geographic::router::Router, topology::Topology},
    wire::{DirectoryMessage, Key},
};

impl DhtDirectory {
    /// Becomes the base of each of this node's clients whose base must move, and sends a new gateway the others'
    /// records.
    pub(super) fn check_bases(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        if cx.restarting {
            return;
        }
        let nearest = cx.router.nearest_gateways();
        let instances = PerFamily(nearest.0.map(|gateway| Some(cx.router.record(gateway?)?.instance)));
        let has_new_gateway = std::mem::replace(&mut self.gateway_instances, instances) != instances;
        let led = cx.clients.records().filter(|(_, record)| record.leader() == Some(cx.me) && !record.is_node);
        for mac in led.map(|(mac, _)| mac).collect::<Vec<_>>() {
            let Some(record) = cx.clients.get(mac) else { continue };
            if self.base_of(mac).is_some_and(|base| base.must_move(cx, record)) {
                let servers = record.servers;
                self.publish(cx, mac, servers);
            } else if has_new_gateway {
                for gateway in nearest.0.into_iter().flatten() {
                    self.outbox.add(cx.base, gateway, Item::Record(mac));
                }
            }
        }
    }

    /// Renews the state that follows from a record and lapses by itself: a gateway's knowledge of where the client's
    /// node sends, and the diversion of a nearby client that is away from its base.
    pub(super) fn refresh_soft_state(&self, cx: &mut DirectoryContext<'_, Router>, mac: Mac) {
        let Some((base, leader)) = self.base_of(mac).zip(cx.clients.leader(mac)) else { return };
        if cx.router.is_gateway() {
            cx.router.set_gateways_of(cx.base.now, leader, base.gateways);
        }
        if base.node != leader && cx.router.hops_to(leader).is_some() {
            cx.clients.divert(cx.base, mac, 2 * SWEEP_INTERVAL);
        }
    }

    /// Caches a record for a while, and subscribes to its changes.
    pub(super) fn mark_used(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac) {
        if let Some(entry) = self.entries.get_mut(&mac) {
            entry.last_used = Some(cx.now);
        }
        self.subscribe(cx, mac);
    }

    pub(super) fn sweep(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        let now = cx.now;
        self.subscribers.expire(now);
        self.lookups.expire(now);
        self.check_bases(cx);
        let mut gone: Vec<Mac> = self.database.expire(now).into_iter().filter_map(Key::as_client).collect();
        for mac in self.entries.keys().copied().filter(|mac| !gone.contains(mac)).collect::<Vec<_>>() {
            let is_of_use = self.is_told_unasked(cx, mac)
                || poll_traffic_to(cx, mac)
                || cx.within(CACHE_TIME, self.entries.get(&mac).and_then(|entry| entry.last_used))
                || cx.clients.conflicts(mac).into_iter().any(|(_, loser)| cx.clients.leader(loser) == Some(cx.me));
            if is_of_use {
                self.refresh_soft_state(cx, mac);
                self.subscribe(cx, mac);
            } else {
                self.database.remove(Key::client(mac));
                gone.push(mac);
            }
        }
        for mac in gone {
            self.entries.remove(&mac);
            cx.clients.learn(cx.base, mac, None);
        }
    }

    /// A gateway is told of its clients unasked. It subscribes too while it sends to one, since a lost update would
    /// then cost packets.
    fn subscribe(&self, cx: &mut DirectoryContext<'_, Router>, mac: Mac) {
        if let Some((base, version)) = self.base_of(mac).zip(self.version(cx, mac))
            && cx.router.reaches(base.node)
            && (!self.is_told_unasked(cx, mac) || cx.router.is_gateway() && poll_traffic_to(cx, mac))
        {
            cx.base.send(base.node, DirectoryMessage::Subscribe { mac, version });
        }
    }

    /// Whether this node hears of a record's changes without a subscription: as the base, as a gateway, or by a flood.
    fn is_told_unasked(&self, cx: &DirectoryContext<'_, Router>, mac: Mac) -> bool {
        let Some((base, record)) = self.base_of(mac).zip(cx.clients.get(mac)) else { return false };
        let is_near = |node: NodeId| cx.router.hops_to(node).is_some();
        let is_its_gateway = base.gateways.0.contains(&Some(cx.me));
        base.node == cx.me || !record.is_node && (is_its_gateway || record.members().chain([base.node]).any(is_near))
    }
}

/// Whether packets have lately gone to a client's leader.
fn poll_traffic_to(cx: &mut DirectoryContext<'_, Router>, mac: Mac) -> bool {
    cx.clients.leader(mac).is_some_and(|leader| cx.router.poll_traffic_to(cx.base, leader))
}
