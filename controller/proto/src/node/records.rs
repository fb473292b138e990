//! Hands each changed record to the protocols that read it, and the records that they write to the fabric.

use super::Node;
use crate::{
    clients::handoff::Handoffs,
    fabric::{FabricEvent, FabricInput},
    gateway::ownership::Ownership,
    wire::{self, Extensions, Key, NodeRecord, RecordSubject},
};

impl Node {
    /// The handler for each kind of record. The flooded database has a newer one under this key, or has none any more.
    pub(super) fn on_flooded_record(&mut self, key: Key) {
        match key.subject() {
            RecordSubject::Node(node) => self.tell_fabric(FabricInput::FloodedNode(node)),
            RecordSubject::Client(mac) => self.tell_fabric(FabricInput::FloodedClient(mac)),
            // The link layer has stored it and passed it on, which is all that this release can do.
            RecordSubject::Unknown => {}
        }
    }

    /// Advertises this node's own record again if it has changed.
    pub(super) fn refresh_own_record(&mut self) {
        let (gateway, leaving) = (self.uplinks.record(self.cx.leaving), self.cx.leaving);
        let is_current =
            self.fabric.record(self.cx.me).is_some_and(|own| own.gateway == gateway && own.leaving == leaving);
        if self.neighbours.take_changed() || !is_current {
            self.advertise(self.own_record());
        }
    }

    /// This node's record, without its links.
    pub(super) fn own_record(&self) -> NodeRecord {
        let mut access_modes = self.cx.ports.values().filter_map(|port| port.access);
        NodeRecord {
            instance: self.neighbours.instance(),
            superseded: None,
            name: self.cx.config.name.clone().into(),
            prefixes: self.prefixes(),
            mtu: self.neighbours.client_mtu(&self.cx),
            leaving: self.cx.leaving,
            gateway: self.uplinks.record(self.cx.leaving),
            links: Vec::new(),
            has_silent_clients: access_modes.any(|mode| mode.policy().silent_clients),
            extensions: Extensions::default(),
        }
    }

    /// Adds as many links as fit to this node's record, and gives it to the fabric.
    pub(super) fn advertise(&mut self, mut record: NodeRecord) {
        let adjacencies = self.neighbours.adjacencies(record.max_links());
        record.links = adjacencies.iter().map(|(adjacency, _)| *adjacency).collect();
        let first_hops = adjacencies.iter().map(|(adjacency, link)| (adjacency.peer, *link)).collect();
        self.tell_fabric(FabricInput::LocalState { record, first_hops });
    }

    /// Runs routing, and lets the other protocols react to it.
    pub(super) fn route(&mut self) {
        self.refresh_own_record();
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
    pub(super) fn propagate_client_records(&mut self) {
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

    /// A checksum of the clients' prefixes, by which nodes notice that their settings differ.
    fn prefixes(&self) -> u32 {
        let (ipv4, ipv6) =
            (self.cx.config.prefix.as_prefix(), self.cx.config.ipv6.map(|prefix| prefix.as_prefix().network));
        crc32fast::hash(&wire::encode(&(ipv4.network, ipv4.mask, ipv6)))
    }
}
