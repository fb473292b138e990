//! What every mode of handoff works with, and the steps that the modes share.

use baton_schema::{Family, Ip, Mac, NodeId};

use crate::{
    ClientMessage, ClientReply, DhcpKind, Endpoint, Handoff, Instant, Notice, PortId, Why,
    clients::{
        addressing::{
            leases::{self, Leases},
            slaac,
        },
        directory::Directory,
    },
    context::Context,
    fabric::Topology,
    wire::Query,
};

/// The parts of a node that handoff works with.
pub(crate) struct HandoffContext<'a> {
    pub base: &'a mut Context,
    pub directory: &'a mut Directory,
    pub leases: &'a mut Leases,
    pub topology: &'a dyn Topology,
}

impl std::ops::Deref for HandoffContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}

impl HandoffContext<'_> {
    pub(super) fn mode(&self, port: PortId) -> Option<Handoff> {
        self.ports.get(&port)?.access
    }

    pub(super) fn has_gateway(&self) -> bool {
        self.topology.any_gateway().is_some()
    }

    /// On a shared radio the neighbours' own hosts solicit routers too. And no client may pass for a node's host.
    pub(super) fn is_node(&self, mac: Mac) -> bool {
        self.directory.get(mac).is_some_and(|record| record.is_node)
            || self.tables.links.iter().any(|(_, link)| matches!(link.endpoint, Endpoint::Backbone(_, it) if it == mac))
    }

    /// Learns the client's addresses from a frame, and answers it if it is DHCP, a router solicitation or the test of an
    /// address.
    pub(super) fn serve(&mut self, port: PortId, mac: Mac, said: &ClientMessage) {
        let Self { base, directory, leases, topology } = self;
        match (said, said.tested(), said.source()) {
            (ClientMessage::Dhcp(request), ..) => leases.serve(base, directory, port, mac, request.clone()),
            (_, Some(address), _) => slaac::test(leases, base, directory, port, mac, address),
            (_, _, Some(source)) => leases.adopt(base, directory, mac, source),
            _ => {}
        }
        if matches!(said, ClientMessage::Solicit { .. }) {
            slaac::advertise(base, port, mac, topology.offers(Family::V6, base.now));
        }
        self.stand_in(port, mac, said);
    }

    /// The kernel answers ARP for the clients that it knows. Where others can be looked for, this answers for those, so
    /// that the asker sends the packet that starts the search.
    fn stand_in(&mut self, port: PortId, mac: Mac, said: &ClientMessage) {
        let ClientMessage::Neighbour { request: true, sender, target, .. } = *said else { return };
        let can_look = self.tables.exit.get(&()).is_some_and(|exit| exit.reports_misses);
        let is_unknown = self.config.prefix.is_assignable(target) && self.tables.addresses.get(&target).is_none();
        // An answer to an announcement or a probe would tell the client that its address is taken.
        if can_look && is_unknown && sender != target && !sender.is_unspecified() {
            self.base.reply(port, mac, ClientReply::Answer { address: target, asker: sender });
        }
    }

    /// Points a client at this node, in each family that it uses.
    pub(super) fn steer(&mut self, port: PortId, mac: Mac) {
        self.base.reply(port, mac, ClientReply::Steer(self.config.prefix.virtual_gateway()));
        if self.directory.get(mac).is_some_and(|record| record.speaks_ipv6()) {
            self.base.reply(port, mac, ClientReply::Steer(Ip::ROUTER));
        }
    }

    pub(super) fn announce_handoff(&mut self, mac: Mac, from: Option<NodeId>, why: Why) {
        if let Some(address) = self.directory.addresses(mac).next().or(self.directory.contact(mac)) {
            let from = from.filter(|node| *node != self.me).map(|node| self.topology.name_of(node));
            self.base.notify(Notice::Handoff { mac, address, from, why });
        }
    }

    /// Makes this node the client's only server, by the client's own choice.
    pub(super) fn associate(&mut self, port: PortId, mac: Mac, why: Why) {
        let Self { base, directory, .. } = self;
        let me = base.me;
        directory.deliver_on(base, mac, port);
        directory.set_local(base, mac, |local| local.holds = false);
        directory.edit(base, mac, None, |record| {
            record.associate(me);
            record.why = why;
        });
    }

    pub(super) fn has_moved_since(&self, mac: Mac, moment: Instant) -> bool {
        self.directory.listing(mac).is_some_and(|listing| {
            moment < listing.led_since && listing.record.leader().is_some_and(|leader| leader != self.me)
        })
    }

    /// The access interfaces of some modes.
    pub(super) fn ports(&self, is_wanted: impl Fn(Handoff) -> bool) -> Vec<PortId> {
        self.ports.iter().filter(|(_, port)| port.access.is_some_and(&is_wanted)).map(|(id, _)| *id).collect()
    }

    /// Whether clients know their gateway by this address.
    pub(super) fn is_gateway(&self, address: Ip) -> bool {
        address == self.config.prefix.virtual_gateway() || address == Ip::ROUTER && self.config.ipv6.is_some()
    }

    /// Whether it is for the serving node alone to answer, on a medium where others may hear it too.
    pub(super) fn is_question(&self, said: &ClientMessage) -> bool {
        let has_ipv6 = self.config.ipv6.is_some();
        match said {
            ClientMessage::Neighbour { request: true, broadcast: true, target, .. } => {
                self.is_gateway(*target) || has_ipv6 && said.tested().is_some()
            }
            ClientMessage::Dhcp(_) => true,
            ClientMessage::Solicit { .. } => has_ipv6,
            _ => false,
        }
    }

    /// Whether a frame is a client's. On a shared radio, nodes hear each other's announcements and probes too.
    pub(super) fn is_from_client(&self, mac: Mac, said: &ClientMessage) -> bool {
        let is_ours =
            |source: Ip| self.is_gateway(source) || [self.config.prefix.prober(), Ip::PROBER].contains(&source);
        let is_station = !mac.is_group() && mac != Mac::ZERO && mac != self.gateway_mac;
        is_station && !said.source().is_some_and(is_ours) && !self.is_node(mac)
    }

    /// What the directory must be sure of before a frame is acted on: its sender, and the address that it would get.
    pub fn needs_for(&mut self, port: PortId, mac: Mac, said: &ClientMessage) -> Query {
        if self.mode(port).is_none() || !self.is_from_client(mac, said) {
            return Query::default();
        }
        let address = match said {
            ClientMessage::Dhcp(request) if request.kind == DhcpKind::Discover => {
                leases::offer(self.base, self.directory, mac)
            }
            ClientMessage::Dhcp(request) => request.requested.or(request.current),
            _ => said.tested().or(said.source()),
        };
        Query { mac: Some(mac), address: address.filter(|it| self.is_assignable(*it)), probe: false }
    }

    /// Probes on every access interface for a client that another node is looking for.
    pub fn probe_for(&mut self, query: Query) {
        let Some(address) = query.address.filter(|_| query.probe && !self.leaving) else { return };
        let holder = self.tables.addresses.get(&address);
        let is_ours = holder.is_some_and(|mac| self.directory.leader(mac) == Some(self.me));
        if !is_ours && (self.is_assignable(address) || address.is_link_local()) {
            let mac = query.mac.or(holder).unwrap_or(Mac::BROADCAST);
            self.ports(|_| true)
                .into_iter()
                .for_each(|port| self.base.reply(port, mac, ClientReply::Probe { address, for_all: false }));
        }
    }

    fn is_assignable(&self, address: Ip) -> bool {
        let config = &self.config;
        config.prefix.is_assignable(address) || config.ipv6.is_some_and(|prefix| prefix.is_assignable(address))
    }
}
