//! The way between routing, the directory, and the protocols that read and write their records.

use super::Node;
use crate::{
    clients::handoff::Handoffs,
    fabric::{FabricEvent, FabricInput},
    gateway::ownership::Ownership,
    wire::{self, NodeRecord},
};

impl Node {
    /// Keeps this node's own record true.
    pub(super) fn describe(&mut self) {
        let (gateway, leaving) = (self.uplinks.record(self.cx.leaving), self.cx.leaving);
        let is_current =
            self.fabric.record(self.cx.me).is_some_and(|own| (own.gateway, own.leaving) == (gateway, leaving));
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
            has_silent_clients: self
                .cx
                .ports
                .values()
                .any(|port| port.access.is_some_and(|mode| mode.policy().silent_clients)),
        };
        let first_hops = adjacencies.iter().map(|(adjacency, link)| (adjacency.peer, *link)).collect();
        self.tell_fabric(FabricInput::LocalState { record, first_hops });
    }

    /// Runs routing, and lets the other protocols react to it.
    pub(super) fn route(&mut self) {
        self.describe();
        self.with_fabric(|fabric, cx| fabric.run_router(cx));
        self.write_exit();
        while let Some(event) = self.with_fabric(|fabric, cx| fabric.poll_event(cx)) {
            match event {
                FabricEvent::DuplicateId => self.take_new_identity(),
                FabricEvent::ClientSearch(query) => self.with_handoffs(|_, cx| Handoffs::on_search(cx, query)),
                FabricEvent::LookupProgress => self.review_pending(),
                FabricEvent::RoutesChanged if self.cx.restarting => {}
                FabricEvent::RoutesChanged => {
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
            self.with_fabric(|fabric, cx| fabric.publish(cx, mac, known));
        }
    }

    fn prefixes(&self) -> u32 {
        let (ipv4, ipv6) =
            (self.cx.config.prefix.as_prefix(), self.cx.config.ipv6.map(|prefix| prefix.as_prefix().network));
        crc32fast::hash(&wire::encode(&(ipv4.network, ipv4.mask, ipv6)))
    }
}
