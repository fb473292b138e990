//! What the controller serves itself, beside the protocols: the packets that the programs hand up, the name server,
//! multicast DNS within a community, and the operator's diagnostics.

use std::{collections::BTreeSet, io};

use baton_proto::{Event, PortId, Subject};
use baton_schema::{Mac, NodeId, Reason};

use super::{Daemon, settings::Settings};
use crate::{
    operator::diagnostics::{ControlHandle, Diagnostics},
    os::host::system::{now, random},
    slowpath::{
        dns::{self, Forwarder, Lookup, LookupResult, Resolvers, Zone},
        exceptions::{Context, Exceptions},
        frames::{
            Ethernet,
            ip::Packet,
            multicast::{self, Multicast},
            overlay::OverlayPacket,
        },
    },
};

pub struct Services {
    pub exceptions: Exceptions,
    pub dns: Forwarder,
    pub diagnostics: Diagnostics,
}

impl Services {
    pub fn new(settings: &Settings, control: ControlHandle) -> io::Result<Self> {
        let mut services = Self {
            exceptions: Exceptions::new(u32::from_ne_bytes(random()?)),
            dns: Forwarder::new(Resolvers::of_host().without(settings.clients.virtual_gateways.0.map(Into::into))),
            diagnostics: Diagnostics::new(control),
        };
        services.configure(settings);
        Ok(services)
    }

    pub fn configure(&mut self, Settings { config, clients, .. }: &Settings) {
        let zone = config.domain.as_ref().and_then(|domain| Zone::new(domain, *clients));
        self.dns.configure(zone, config.is_gateway());
    }
}

impl Daemon {
    /// The exception path, and what it must know.
    pub(super) fn exception_path(&mut self) -> (&mut Exceptions, Context<'_>) {
        let (node, tables, mtu) = (self.protocols.id(), self.protocols.tables(), self.kernel.writer.mesh_mtu());
        (&mut self.services.exceptions, Context { now: now(), node, clients: &self.settings.clients, tables, mtu })
    }

    pub(super) fn on_dns_packet(&mut self, packet: &[u8]) -> Result<(), Reason> {
        let client = Packet::parse(packet).and_then(|packet| self.protocols.tables().addresses.get(&packet.source()));
        self.services.dns.handle(packet, client.unwrap_or(Mac::ZERO), self.kernel.writer.mesh_mtu())
    }

    pub(super) fn on_dns_output(&mut self, output: dns::Output) {
        match output {
            dns::Output::Reply(packet) => self.kernel.inject(&OverlayPacket::to_client(self.protocols.id(), packet)),
            dns::Output::Lookup(lookup) => self.look_up(lookup),
        }
    }

    fn look_up(&mut self, Lookup { asker, subject, may_search, finding }: Lookup) {
        let named = match &subject {
            Subject::Name(label) => self.protocols.resolve(asker, label),
            Subject::Address(address) => self.protocols.resolve_address(asker, *address),
            Subject::Community(_) => None,
        };
        if named.is_some() || self.protocols.knows_every_client() {
            return drop(finding.send(LookupResult::Certain(named)));
        }
        // The answer depends on the asker's community.
        let knows_asker = self.protocols.tables().addresses.get(&asker).is_some();
        let subjects = [Some(subject), (!knows_asker).then_some(Subject::Address(asker))];
        for subject in subjects.into_iter().flatten().filter(|_| may_search) {
            self.protocols.feed(Event::Seek(subject));
        }
        let _ = finding.send(LookupResult::NotYet);
    }

    /// A client has sent a frame to the multicast DNS group.
    pub(super) fn on_multicast(&mut self, port: PortId, frame: &[u8]) -> Result<(), Reason> {
        let ethernet = Ethernet::parse(frame).ok_or(Reason::Malformed)?;
        let packet = ethernet.packet().filter(multicast::is_mdns).ok_or(Reason::Malformed)?;
        self.protocols.feed(Event::Multicast { port, sender: ethernet.source, packet: &packet.with_checksum() });
        Ok(())
    }

    /// Another node has passed one on.
    pub(super) fn on_relayed_multicast(&mut self, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
        let Multicast { community, sender, packet } = Multicast::parse(bytes).ok_or(Reason::Malformed)?;
        self.protocols.feed(Event::RelayedMulticast { from, community, sender, packet: &packet.with_checksum() });
        Ok(())
    }

    pub(super) fn relay_multicast(&mut self, to: &BTreeSet<NodeId>, community: u32, sender: Mac, packet: &[u8]) {
        let Some(packet) = Packet::parse(packet) else { return self.kernel.counters.count(Reason::Malformed) };
        let (exceptions, context) = self.exception_path();
        let result = exceptions.send_multicast(context, to, &Multicast { community, sender, packet }.build());
        self.kernel.count_failure(result);
    }
}
