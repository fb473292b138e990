//! The way between the flooded database and the protocols that read and write its records.

use baton_schema::{Mac, NodeId, limits::SERVING_SET};

use super::{Node, Phase};
use crate::{
    Notice,
    handoff::{self, Handoffs},
    overlay::Merged,
    ownership::Ownership,
    time::seconds,
    wire::{self, GatewayRecord, Key, Letter, NodeRecord, Record},
};

/// Gateways that one links up with across its uplink. The rest are two wires away.
const MAX_WIRES: usize = 48;

/// Taking a client over moves its record's version on by this much, and any other change by one. So the newer
/// association wins over whatever the old node wrote in the same moment.
const TAKEOVER_STEP: u64 = 16;

impl Node {
    /// The database has a newer record for `key`, or none any more.
    pub(super) fn learn(&mut self, key: Key) {
        let stored = self.database.get(self.cx.now, key);
        if let Some(mac) = key.as_client() {
            let expires = |lifetime_s: u32| self.cx.now + seconds(lifetime_s.into());
            let record = stored.and_then(|stored| Some((wire::decode(stored.body)?, expires(stored.lifetime_s))));
            self.directory.learn(&mut self.cx, mac, record);
        } else if let Some(node) = key.as_node() {
            let record = stored.and_then(|stored| wire::decode(stored.body));
            self.learn_node(node, record);
        }
    }

    fn learn_node(&mut self, node: NodeId, record: Option<NodeRecord>) {
        if node == self.cx.me {
            self.advertiser.mark_stale();
            let foreign = record.filter(|record| record.instance != self.neighbours.instance());
            if foreign.is_some_and(|theirs| self.advertiser.is_twin(self.neighbours.instance(), &theirs)) {
                self.take_new_identity();
            }
            return;
        }
        if let Some(record) = record.as_ref().filter(|record| record.prefixes != self.prefixes()) {
            self.cx.warn(Notice::OtherPrefix { node: record.name.to_string() });
        }
        for lost in self.topology.set(node, record) {
            self.neighbours.doubt(self.cx.now, lost);
        }
        if matches!(self.phase, Phase::Relearning { .. }) {
            self.link_up_with(self.topology.all_gateways().collect());
        }
    }

    /// Keeps this node's own record true, and floods it when it is due.
    pub(super) fn advertise(&mut self) {
        let gateway = self.uplinks.record(self.cx.leaving);
        let (me, leaving, outbid) = (self.cx.me, self.cx.leaving, self.advertiser.outbid);
        let is_current = |own: &NodeRecord| (own.gateway, own.leaving, own.outbid) == (gateway, leaving, outbid);
        if self.neighbours.take_changed() || !self.topology.record(me).is_some_and(is_current) {
            let adjacencies = self.neighbours.adjacencies();
            let record = NodeRecord {
                instance: self.neighbours.instance(),
                outbid,
                name: self.cx.config.name.clone().into(),
                prefixes: self.prefixes(),
                mtu: self.neighbours.client_mtu(&self.cx),
                leaving,
                gateway,
                links: adjacencies.iter().map(|(adjacency, _)| *adjacency).collect(),
            };
            if self.topology.record(me) != Some(&record) {
                self.advertiser.mark_stale();
                self.topology.set(me, Some(record));
            }
            self.topology.set_first_hops(self.cx.now, adjacencies.iter().map(|(it, link)| (it.peer, *link)).collect());
        }
        if let Some((lifetime, record)) = self.advertiser.poll(self.cx.now).zip(self.topology.record(me)) {
            self.database.write(self.cx.now, Key::node(me), 1, me, lifetime, &wire::encode(record));
            self.neighbours.flood(Key::node(me));
        }
    }

    pub(super) fn compute_routes(&mut self) {
        self.topology.compute(&mut self.cx);
        self.link_up_with(self.topology.gateways().to_vec());
        self.with_handoffs(Handoffs::on_routes);
        self.with_ownership(Ownership::on_routes);
    }

    /// Lets the protocols react to changed client records, and floods those that were changed here.
    pub(super) fn spread_client_records(&mut self) {
        while let Some(mac) = self.directory.pop_changed() {
            self.with_handoffs(|handoffs, scene| handoffs.on_record(scene, mac));
            self.with_ownership(|ownership, scene| ownership.on_client(scene, mac));
        }
        while let Some((mac, old_servers)) = self.directory.pop_edited() {
            let Some(listing) = self.directory.listing(mac) else { continue };
            let (now, key) = (self.cx.now, Key::client(mac));
            let took_over = listing.record.leader() == Some(self.cx.me) && old_servers[0] != self.cx.me;
            let step = if took_over { TAKEOVER_STEP } else { 1 };
            self.database.write(now, key, step, self.cx.me, listing.expires - now, &wire::encode(&listing.record));
            self.tell_crossovers(mac, old_servers);
            self.neighbours.flood(key);
        }
    }

    /// A steered client needs none of this: its old node delivers until every source knows.
    fn tell_crossovers(&mut self, mac: Mac, old_servers: [NodeId; SERVING_SET]) {
        let (me, old) = (self.cx.me, old_servers[0]);
        let Some(record) = self.directory.get(mac).filter(|record| !record.steered && !old.is_none()) else { return };
        let Some(new) = record.members().find(|node| !old_servers.contains(node)) else { return };
        let crossovers = handoff::crossovers(&mut self.topology, record, old, new);
        if old == me || crossovers.contains(&me) {
            self.diversions.begin(&mut self.cx, &mut self.directory, mac);
        }
        let Some(stored) = self.database.get(self.cx.now, Key::client(mac)) else { return };
        for node in crossovers.into_iter().filter(|node| *node != me) {
            self.cx.post(node, Letter::Divert(wire::encode(&stored)));
        }
    }

    /// This node is a crossover. It passes the record on towards the source, as it does any other.
    pub(super) fn on_divert(&mut self, record: &[u8]) {
        let Some(record) = wire::decode::<Record<'_>>(record) else { return };
        let Some(mac) = record.key.as_client() else { return };
        if self.database.merge(self.cx.now, &self.cx.config, record) == Merged::Newer {
            self.neighbours.flood(record.key);
            self.learn(record.key);
        }
        self.diversions.begin(&mut self.cx, &mut self.directory, mac);
    }

    fn link_up_with(&mut self, gateways: Vec<(NodeId, GatewayRecord)>) {
        let others = gateways.into_iter().filter(|(node, _)| *node != self.cx.me && self.uplinks.exist());
        let mut wires: Vec<_> = others.map(|(node, gateway)| (node, gateway.wires)).collect();
        // Both ends of a pair rank each other alike by this distance, and it does not change once they are linked.
        wires.sort_by_key(|(node, _)| node.0 ^ self.cx.me.0);
        wires.truncate(MAX_WIRES);
        self.neighbours.set_gateways(wires);
    }

    fn prefixes(&self) -> u32 {
        let (ipv4, ipv6) =
            (self.cx.config.prefix.as_prefix(), self.cx.config.ipv6.map(|prefix| prefix.as_prefix().network));
        crc32fast::hash(&wire::encode(&(ipv4.network, ipv4.mask, ipv6)))
    }
}
