//! What the controller serves itself, beside the protocols: the packets that the programs hand up, the name server,
//! multicast DNS within a community, and the operator's diagnostics.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    time::Duration,
};

use baton_proto::{Community, Event, Instant, PortId, Subject};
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
            ip::{self, Packet},
            multicast::Multicast,
            overlay::Parcel,
        },
        rate_limiter::RateLimiter,
    },
};

/// Copies per second, to nodes and to clients: enough for a device to announce itself to a few hundred.
const COPIES_PER_SENDER: u32 = 1_000;
const COPIES_IN_ALL: u32 = 5_000;
/// Where members must be searched for, that is done at most this often for each community.
const BETWEEN_SEARCHES: Duration = Duration::from_secs(5);
/// There, a node that has relayed for a community counts as having members for this long, so answers need no search.
const RELAYER_LASTS: Duration = Duration::from_secs(120);
const MAX_RELAYERS: usize = 1_024;

pub struct Services {
    pub exceptions: Exceptions,
    pub dns: Forwarder,
    pub diagnostics: Diagnostics,
    relay: Relay,
}

impl Services {
    pub fn new(settings: &Settings, control: ControlHandle) -> io::Result<Self> {
        let mut services = Self {
            exceptions: Exceptions::new(u32::from_ne_bytes(random()?)),
            dns: Forwarder::new(Resolvers::of_host().without(settings.clients.virtual_gateways.0.map(Into::into))),
            diagnostics: Diagnostics::new(control),
            relay: Relay::default(),
        };
        services.configure(settings);
        Ok(services)
    }

    pub fn configure(&mut self, Settings { config, clients, .. }: &Settings) {
        let zone = config.domain.as_ref().and_then(|domain| Zone::new(domain, *clients));
        self.dns.configure(zone, config.is_gateway());
    }
}

struct Relay {
    limiter: RateLimiter<Mac>,
    /// By community, the earliest time for the next search.
    searches: BTreeMap<u32, Instant>,
    relayers: BTreeMap<(u32, NodeId), Instant>,
}

impl Default for Relay {
    fn default() -> Self {
        let limiter = RateLimiter::new(COPIES_PER_SENDER, COPIES_IN_ALL);
        Self { limiter, searches: BTreeMap::new(), relayers: BTreeMap::new() }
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
            dns::Output::Reply(packet) => self.kernel.inject(&Parcel::to_client(self.protocols.id(), packet)),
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

    /// A client's frame. Of the nodes that hear it, only its leader passes it on.
    pub(super) fn relay_multicast(&mut self, port: PortId, frame: &[u8]) -> Result<(), Reason> {
        let (me, ethernet) = (self.protocols.id(), Ethernet::parse(frame).ok_or(Reason::Malformed)?);
        let sender = self.protocols.tables().clients.get(&ethernet.source);
        let community =
            sender.filter(|entry| entry.port == Some(port) && entry.servers[0] == me).map(|it| it.community);
        let community = community.filter(|id| *id != Community::NONE).ok_or(Reason::NotForGateway)?;
        let multicast = ethernet.packet().and_then(|packet| Multicast::new(community, ethernet.source, packet));
        let (multicast, nodes) = (multicast.ok_or(Reason::Malformed)?, self.other_nodes_of(community));
        if !self.services.relay.limiter.allows(now(), multicast.sender, nodes.len() as u32) {
            return Err(Reason::RateLimited);
        }
        let (exceptions, context) = self.exception_path();
        exceptions.send_multicast(context, &nodes, &multicast.build())?;
        self.deliver_multicast(multicast)
    }

    /// Another node has passed it on.
    pub(super) fn take_multicast(&mut self, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
        let multicast =
            Multicast::parse(bytes).filter(|it| it.community != Community::NONE).ok_or(Reason::Malformed)?;
        if !self.protocols.knows_every_client() {
            let (relayers, key, now) = (&mut self.services.relay.relayers, (multicast.community, from), now());
            relayers.retain(|_, until| *until > now);
            if relayers.len() < MAX_RELAYERS || relayers.contains_key(&key) {
                relayers.insert(key, now + RELAYER_LASTS);
            }
        }
        self.deliver_multicast(multicast)
    }

    fn other_nodes_of(&mut self, community: u32) -> BTreeSet<NodeId> {
        let now = now();
        self.services.relay.searches.retain(|_, next| *next > now);
        if !self.protocols.knows_every_client() && !self.services.relay.searches.contains_key(&community) {
            self.services.relay.searches.insert(community, now + BETWEEN_SEARCHES);
            self.protocols.feed(Event::Seek(Subject::Community(community)));
        }
        let relayers = self.services.relay.relayers.iter().filter(|((id, _), until)| *id == community && **until > now);
        let leaders = self.protocols.members(community).into_iter().map(|(_, leader)| leader);
        leaders.chain(relayers.map(|((_, node), _)| *node)).filter(|node| *node != self.protocols.id()).collect()
    }

    /// Each member gets a frame of its own: its neighbours must not get it, and a radio retries only unicast.
    fn deliver_multicast(&mut self, Multicast { community, sender, packet }: Multicast<'_>) -> Result<(), Reason> {
        let here = |(mac, leader)| {
            let entry = self.protocols.tables().clients.get(&mac).filter(|entry| entry.community == community)?;
            Some((mac, entry.port.filter(|_| leader == self.protocols.id() && mac != sender)?))
        };
        let members: Vec<_> = self.protocols.members(community).into_iter().filter_map(here).collect();
        if !self.services.relay.limiter.allows(now(), sender, members.len() as u32) {
            return Err(Reason::RateLimited);
        }
        let (protocol, payload) = (ip::ethertype(packet.family()), &packet.with_checksum());
        for (destination, port) in members {
            self.send_frame(
                port,
                &Ethernet { destination, source: self.interfaces.ports.gateway_mac(port), protocol, payload }.build(),
            );
        }
        Ok(())
    }
}
