//! What every handoff mode works with, and the small steps that the modes share.

use std::ops::Deref;

use baton_schema::{Family, Ip, Mac, NodeId};

use crate::{
    ClientMessage, ClientReply, Endpoint, Handoff, Instant, Notice, PortId, Why, clients::directory::Directory,
    context::Context, fabric::Topology,
};

/// The parts of a node that handoff works with.
pub(crate) struct HandoffContext<'a> {
    pub base: &'a mut Context,
    pub directory: &'a mut Directory,
    pub topology: &'a dyn Topology,
}

impl Deref for HandoffContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}

/// Facts.
impl HandoffContext<'_> {
    /// `None` for an interface that is down, or has no clients.
    pub(super) fn mode(&self, port: PortId) -> Option<Handoff> {
        self.ports.get(&port)?.access
    }

    /// The access interfaces whose mode is wanted.
    pub(super) fn access_ports(&self, is_wanted: impl Fn(Handoff) -> bool) -> Vec<PortId> {
        self.ports.iter().filter(|(_, port)| port.access.is_some_and(&is_wanted)).map(|(id, _)| *id).collect()
    }

    pub(super) fn has_gateway(&self) -> bool {
        self.topology.any_gateway().is_some()
    }

    /// Whether clients should be given a default route for IPv6.
    pub(super) fn has_ipv6_exit(&self) -> bool {
        self.topology.offers(Family::V6, self.now)
    }

    /// Whether clients know their gateway by this address.
    pub(super) fn is_virtual_gateway(&self, address: Ip) -> bool {
        address == self.config.prefix.virtual_gateway() || address == Ip::ROUTER && self.config.ipv6.is_some()
    }

    /// Whether nodes probe clients from this address.
    pub(super) fn is_prober(&self, address: Ip) -> bool {
        [self.config.prefix.prober(), Ip::PROBER].contains(&address)
    }

    /// Whether a MAC is a node's: on a shared radio, the neighbours' own kernels solicit routers too. Nor may a client
    /// pass for a node's host.
    pub(super) fn belongs_to_node(&self, mac: Mac) -> bool {
        self.directory.is_node_host(mac)
            || self.tables.links.iter().any(|(_, link)| matches!(link.endpoint, Endpoint::Backbone(_, it) if it == mac))
    }

    /// Whether a frame is a client's. On a shared radio, nodes hear each other's announcements and probes too.
    pub(super) fn is_from_client(&self, mac: Mac, message: &ClientMessage) -> bool {
        let is_station = !mac.is_group() && mac != Mac::ZERO && mac != self.gateway_mac;
        let has_mesh_source = message.source().is_some_and(|it| self.is_virtual_gateway(it) || self.is_prober(it));
        is_station && !has_mesh_source && !self.belongs_to_node(mac)
    }

    /// Whether another node has taken the client over since that moment.
    pub(super) fn has_moved_since(&self, mac: Mac, moment: Instant) -> bool {
        self.directory.entry(mac).is_some_and(|entry| {
            moment < entry.leader_since && entry.record.leader().is_some_and(|leader| leader != self.me)
        })
    }
}

/// Steps.
impl HandoffContext<'_> {
    /// Makes this node the only server of a client that has chosen it, and delivers to it on this port.
    pub(super) fn take_over(&mut self, port: PortId, mac: Mac, why: Why) {
        self.directory.deliver_on(self.base, mac, port);
        self.directory.set_standby(self.base, mac, false);
        self.directory.take_over(self.base, mac, why);
    }

    /// Points a client at this node, in each family that it uses.
    pub(super) fn steer(&mut self, port: PortId, mac: Mac) {
        self.base.reply(port, mac, ClientReply::Steer(self.config.prefix.virtual_gateway()));
        if self.directory.get(mac).is_some_and(|record| record.speaks_ipv6()) {
            self.base.reply(port, mac, ClientReply::Steer(Ip::ROUTER));
        }
    }

    /// Asks for an address by ARP or neighbour solicitation. Only this node hears the answer.
    pub(super) fn probe(&mut self, port: PortId, mac: Mac, address: Ip) {
        self.base.reply(port, mac, ClientReply::Probe { address, for_all: false });
    }

    /// Probes a client at the address on its record, if it has one.
    pub(super) fn probe_client(&mut self, port: PortId, mac: Mac) {
        if let Some(address) = self.directory.probe_address(mac) {
            self.probe(port, mac, address);
        }
    }

    pub(super) fn probe_everywhere(&mut self, mac: Mac, address: Ip) {
        for port in self.access_ports(|_| true) {
            self.probe(port, mac, address);
        }
    }

    pub(super) fn log_handoff(&mut self, mac: Mac, from: Option<NodeId>, why: Why) {
        if let Some(address) = self.directory.addresses(mac).next().or(self.directory.probe_address(mac)) {
            let from = from.filter(|node| *node != self.me).map(|node| self.topology.name_of(node));
            self.base.notify(Notice::Handoff { mac, address, from, why });
        }
    }

    pub(super) fn log_release(&mut self, mac: Mac, why: &'static str) {
        self.base.notify(Notice::Released { mac, why });
    }
}
