//! A new version of a client's record, written here or received, and who must be told of it.

use std::time::Duration;

use baton_schema::{Mac, NodeId, Reason, limits::SERVING_SET};

use super::{DhtDirectory, base::Base};
use crate::{
    api::time::seconds,
    fabric::{
        context::DirectoryContext,
        directory::{Item, LookupKey, NEW_BASE_STEP, learn, version_step},
        geographic::{dht::DhtKey, message::ScopedFlood, router::Router},
        topology::Topology,
    },
    link::Merged,
    wire::{self, ClientRecord, Key, Record},
};

/// The DHT is told of a renewal that lengthens a record's life by more than this.
const MIN_RENEWAL: Duration = seconds(5);

impl DhtDirectory {
    /// Writes the client store's record as its next version, and sends it to the nodes that must know.
    pub fn publish(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, known: [NodeId; SERVING_SET]) {
        let (now, me, key) = (cx.now, cx.me, Key::client(mac));
        let Some((record, expires)) = cx.clients.get(mac).cloned().zip(cx.clients.expires(mac)) else { return };
        let lifetime = expires - now;
        let stored = self.database.get(now, key);
        let (old_base, old) = match stored.map(|it| it.read::<(Base, ClientRecord)>()) {
            Some(Ok(previous)) => previous,
            // With no record to compare with, this node becomes the base, and tells the last one that it knew.
            Some(Err(_)) | None => (self.base_of(mac).unwrap_or_default(), ClientRecord::default()),
        };

        let is_renewed = stored.is_none_or(|it| lifetime > seconds(it.lifetime_s.into()) + MIN_RENEWAL);
        let is_only_a_move = !is_renewed && differs_only_in_location(&old, &record);
        let keeps_base = match record.leader() {
            None => false,
            // The nodes that were told that the client had gone must be told that it is back.
            Some(_) if old.leader().is_none() => false,
            Some(leader) if leader == me => is_only_a_move && !old_base.must_move(cx, &record),
            Some(_) => stored.is_some(),
        };
        // Some clients fall silent and speak again all the time. The DHT need not hear of that.
        let is_a_pause = is_only_a_move && old_base.node == me && old.leader().xor(record.leader()) == Some(me);
        let step = if !keeps_base && !is_a_pause && (record.leader().is_some() || old_base.node == me) {
            NEW_BASE_STEP
        } else {
            version_step(me, &record, known)
        };
        let base = if keeps_base {
            old_base
        } else {
            Base {
                node: me,
                previous: if old_base.node == me { old_base.previous } else { old_base.node },
                version: stored.map_or(0, |it| it.version).saturating_add(step),
                gateways: cx.router.nearest_gateways(),
                is_shared: record.members().count() > 1,
            }
        };
        if !self.database.write(cx.base, key, step, lifetime, &wire::encode(&(base, &record))) {
            return;
        }
        self.entries.entry(mac).or_default().base = base;

        let gateways = [old_base, base].into_iter().flat_map(|it| it.gateways.0).flatten();
        let gateways = gateways.filter(|_| !keeps_base && !record.is_node);
        for node in known.into_iter().chain(record.members()).chain([old_base.node]).chain(gateways) {
            self.outbox.add(cx.base, node, Item::Record(mac));
        }
        self.flood(cx, mac, me, cx.config.geography.neighbourhood);
        self.on_new_version(cx, mac, &old, old_base);
        // No source hears of a node that stands by, so this one must send it their packets.
        if cx.roam(mac, known).is_some_and(|(old, _)| old == me) {
            cx.divert(mac);
        }
    }

    /// Takes a record that has come from another node or from the DHT. One that cannot be read is stored and passed
    /// on like any other, and this node goes on acting on the previous one.
    pub(super) fn merge(&mut self, cx: &mut DirectoryContext<'_, Router>, theirs: Record<'_>) -> Merged {
        let Some(mac) = theirs.key.as_client() else {
            cx.base.count_drop(Reason::UnknownVersion);
            return Merged::Same;
        };
        let body = cx.base.read_record::<(Base, ClientRecord)>(theirs);
        let merged = self.database.merge(cx.now, &cx.config, theirs);
        match (&merged, body) {
            (Merged::Same, _) | (Merged::Older, None) => {}
            (Merged::NoRoom, _) => cx.base.count_drop(Reason::TableFull),
            (Merged::Older, Some((base, record))) => self.notify_losers(cx, mac, base, &record),
            (Merged::Newer, body) => {
                let old = cx.clients.get(mac).cloned().unwrap_or_default();
                let entry = self.entries.entry(mac).or_default();
                let (old_base, (base, record)) = (entry.base, body.unzip());
                entry.base = base.unwrap_or(old_base);
                learn(cx.base, cx.clients, mac, record, theirs.lifetime_s);
                self.flood_received(cx, mac, &old, old_base);
                if base.is_none() {
                    // The base may have changed, for all that this node can tell.
                    self.notify_subscribers(cx, mac);
                }
                self.on_new_version(cx, mac, &old, old_base);
                if old_base.dependents(&old).any(|node| node == cx.me) {
                    self.notify_losers(cx, mac, old_base, &old);
                }
            }
        }
        merged
    }

    /// Floods a record for `reach` hops away from `origin`, unless it has gone as far already. A node's own host never
    /// moves, so its record is not flooded.
    pub(super) fn flood(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, origin: NodeId, reach: u8) {
        if reach == 0 || cx.clients.get(mac).is_some_and(|record| record.is_node) {
            return;
        }
        let Some((stored, entry)) = self.database.get(cx.now, Key::client(mac)).zip(self.entries.get_mut(&mac)) else {
            return;
        };
        // Another author's flood went away from that author. One from this node goes in every direction.
        let has_new_origin = origin == cx.me && stored.author != origin;
        if entry.flooded < (stored.version, stored.author, reach) || has_new_origin {
            entry.flooded = (stored.version, stored.author, reach);
            cx.router.flood(cx.base, None, ScopedFlood { origin, reach: reach - 1, record: stored.into() });
        }
    }

    /// Passes on a newer record that this node has received, however it came.
    fn flood_received(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, old: &ClientRecord, old_base: Base) {
        let (me, radius) = (cx.me, cx.config.geography.neighbourhood);
        // The client has left this node, whose neighbourhood reaches further back than the new node's.
        if old.members().chain([old_base.node]).any(|node| node == me) {
            return self.flood(cx, mac, me, radius);
        }
        // This node has just flooded the move before, so its neighbourhood still diverts packets to where that led.
        if old_base.previous == me && cx.tables.clients.get(&mac).is_some_and(|entry| entry.diverts) {
            return self.flood(cx, mac, me, radius);
        }
        // The nodes further out have probably missed it too.
        let origins = [cx.clients.leader(mac), old.leader(), Some(old_base.node)].into_iter().flatten();
        let with_reach = |node: NodeId| Some((node, radius.checked_sub(cx.router.hops_to(node)?)?));
        if let Some((origin, reach)) = origins.filter_map(with_reach).max_by_key(|(_, reach)| *reach) {
            self.flood(cx, mac, origin, reach);
        } else if cx.restarting {
            // This node does not know its neighbourhood yet, but its neighbours know theirs.
            self.flood(cx, mac, me, 1);
        }
    }

    fn on_new_version(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, old: &ClientRecord, old_base: Base) {
        if self.base_of(mac) != Some(old_base) {
            self.update_dht(cx, mac, old);
            self.notify_subscribers(cx, mac);
        }
        // Packets are still on their way to where the client was.
        if old.leader().is_some() && old.leader() != cx.clients.leader(mac) {
            cx.divert(mac);
            self.entries.entry(mac).or_default().last_used = Some(cx.now);
        }
        self.refresh_soft_state(cx, mac);
        // The node of a client that has lost an address must know the winner, or it would go on granting the address.
        for (winner, loser) in cx.clients.conflicts(mac) {
            if let Some(leader) = cx.clients.leader(loser).filter(|_| cx.clients.leader(winner) == Some(cx.me)) {
                self.outbox.add(cx.base, leader, Item::Record(winner));
            }
        }
        self.lookups.end_answered(cx);
    }

    fn notify_subscribers(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac) {
        for node in self.subscribers.of(cx.now, LookupKey::Mac(mac)) {
            self.outbox.add(cx.base, node, Item::Record(mac));
        }
    }

    /// The base keeps a record in the DHT under each of its keys. The record goes under the old version's keys too, to
    /// replace what is there.
    fn update_dht(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, old: &ClientRecord) {
        let (now, key) = (cx.now, Key::client(mac));
        let Some(entry) = self.entries.get_mut(&mac) else { return };
        let is_base = entry.base.node == cx.me;
        let is_still_good =
            |(version, is_served): (u64, bool)| is_served && entry.base.version.saturating_sub(version) < NEW_BASE_STEP;
        if is_base && entry.published.is_some_and(is_still_good) {
            return;
        }
        if entry.published.take().is_some() {
            cx.router.unpublish(key);
        }
        if let Some((stored, record)) = self.database.get(now, key).zip(cx.clients.get(mac)).filter(|_| is_base) {
            entry.published = Some((stored.version, record.leader().is_some()));
            let by_mac = (!record.is_node).then(|| DhtKey::of_client(LookupKey::Mac(mac)));
            for dht_key in secondary_keys(record).chain(secondary_keys(old)).chain(by_mac) {
                cx.router.publish(now, dht_key, stored.into());
            }
        }
    }
}

/// The keys by which a record is found, apart from its MAC.
fn secondary_keys(record: &ClientRecord) -> impl Iterator<Item = DhtKey> {
    record.addresses().map(LookupKey::Address).map(DhtKey::of_client).chain(record.groups().map(DhtKey::of_group))
}

/// Whether two versions agree in all but the fields that a handoff writes.
fn differs_only_in_location(old: &ClientRecord, new: &ClientRecord) -> bool {
    let ClientRecord { servers, steered, why, .. } = *new;
    ClientRecord { servers, steered, why, sources: new.sources.clone(), ..old.clone() } == *new
}
