//! The way between routing, the directory, and the protocols that read and write their records.

use super::Node;
use crate::{
    clients::handoff::Handoffs,
    fabric::News,
    gateway::ownership::Ownership,
    wire::{self, Key, NodeRecord},
};

impl Node {
    /// The flooded database has a newer record for `key`, or none any more.
    pub(super) fn learn(&mut self, key: Key) {
        if let Some(mac) = key.as_client() {
            self.directory.load(&mut self.cx, &self.database, mac);
        } else if let Some(node) = key.as_node() {
            self.with_router(|router, cx| router.on_record(cx, node));
        }
    }

    /// Keeps this node's own record true.
    pub(super) fn describe(&mut self) {
        let (gateway, leaving) = (self.uplinks.record(self.cx.leaving), self.cx.leaving);
        let is_current =
            self.router.record(self.cx.me).is_some_and(|own| (own.gateway, own.leaving) == (gateway, leaving));
        if !self.neighbours.take_changed() && is_current {
            return;
        }
        let adjacencies = self.neighbours.adjacencies();
        let record = NodeRecord {
            instance: self.neighbours.instance(),
            superseded: None,
            name: self.cx.config.name.clone().into(),
            prefixes: self.prefixes(),
            mtu: self.neighbours.client_mtu(&self.cx),
            leaving,
            gateway,
            links: adjacencies.iter().map(|(adjacency, _)| *adjacency).collect(),
            beacons: self.cx.ports.values().any(|port| port.access.is_some_and(|mode| mode.policy().silent_clients)),
        };
        let first_hops = adjacencies.iter().map(|(adjacency, link)| (adjacency.peer, *link)).collect();
        self.with_router(|router, cx| router.describe(cx, record, first_hops));
    }

    /// Runs routing, and lets the other protocols react to it.
    pub(super) fn route(&mut self) {
        self.describe();
        self.with_router(|router, cx| router.on_timer(cx));
        self.write_exit();
        while let Some(news) = self.router.pop_news() {
            self.with_courier(|courier, cx| courier.on_news(cx, news));
            match news {
                News::Twin => self.take_new_identity(),
                News::Asked { query, .. } => self.with_handoffs(|_, cx| Handoffs::on_search(cx, query)),
                News::Unanswered(_) | News::Delivery => self.review_pending(),
                News::Routes if self.cx.restarting => {}
                News::Routes => {
                    self.with_handoffs(Handoffs::on_routes);
                    self.with_ownership(Ownership::on_routes);
                }
            }
        }
    }

    /// Lets the protocols react to changed client records, and sends out those that were changed here.
    pub(super) fn spread_client_records(&mut self) {
        while let Some(mac) = self.directory.pop_changed() {
            self.communities.on_record(&mut self.cx, &mut self.directory, mac);
            self.names.on_record(&mut self.cx, &mut self.directory, mac);
            self.with_handoffs(|handoffs, cx| handoffs.on_record(cx, mac));
            self.with_ownership(|ownership, cx| ownership.on_client(cx, mac));
        }
        while let Some((mac, known)) = self.directory.pop_edited() {
            self.with_courier(|courier, cx| courier.publish(cx, mac, known));
        }
    }

    fn prefixes(&self) -> u32 {
        let (ipv4, ipv6) =
            (self.cx.config.prefix.as_prefix(), self.cx.config.ipv6.map(|prefix| prefix.as_prefix().network));
        crc32fast::hash(&wire::encode(&(ipv4.network, ipv4.mask, ipv6)))
    }
}
