//! What must hold at every instant.

use std::time::Duration;

use baton_proto::{Change, ClientEntry, Instant, Routing};
use baton_schema::{Family, Ip, LinkKey, Mac, NodeId};

use crate::{CallRef, ClientRef, NodeRef, Sim, calls::Sighting, client::Client, seconds};

/// How long after a fault has ended the mesh may still act on it: the time to find each other again, and to heal.
const AFTERMATH: Duration = seconds(15);

/// How long after a node has joined a serving set the client counts as being handed off.
const HANDOFF_TIME: Duration = seconds(2);

/// Who serves a client in truth.
#[derive(Default)]
pub(crate) struct Service {
    pub servers: Vec<NodeRef>,
    pub handoffs: usize,
    last_joiner: Option<NodeRef>,
    joined_at: Instant,
    /// The last loss of a server to a fault.
    upset_at: Option<Instant>,
    address: Option<Ip>,
    pub renumbered_at: Option<Instant>,
}

impl Sim {
    /// Checks a write to the maps, before it is done.
    pub(crate) fn check_change(&mut self, node: NodeRef, change: &Change) {
        let Some(maps) = &self.machines[node].maps else { return };
        let dangles = match *change {
            Change::Route(_, Some(link)) => !maps.links.contains_key(&link),
            Change::Address(_, Some(mac)) => !maps.clients.contains_key(&mac),
            Change::Link(link, None) => !maps.adopted && maps.routes.values().any(|used| *used == link),
            _ => false,
        };
        assert!(!dangles, "{node:?} leaves an entry that points at a missing one, by {change:?}");
        match *change {
            Change::Route(to, link) => {
                self.seen.route_changes += 1;
                link.into_iter().for_each(|link| self.check_route(node, to, link));
            }
            Change::Client(mac, entry) => self.check_service(node, mac, entry),
            _ => {}
        }
    }

    /// Link-state routes may loop while a flood spreads. On-demand routes never do.
    fn check_route(&self, node: NodeRef, to: NodeId, link: LinkKey) {
        let machine = &self.machines[node];
        let Some(maps) = machine.maps.as_ref().filter(|_| machine.config.routing == Routing::OnDemand) else { return };
        let first = self.node_with(maps.links[&link].peer);
        let path = std::iter::successors(first, |here| self.node_with(self.next_hop(*here, to)?));
        let path: Vec<_> = path.take(self.machines.len()).collect();
        assert!(!path.contains(&node) || self.has_twins(), "the new route of {node:?} to {to} loops: {path:?}");
    }

    fn has_twins(&self) -> bool {
        self.nodes().any(|node| self.node_with(self.machines[node].identity.id) != Some(node))
    }

    fn check_service(&mut self, node: NodeRef, mac: Mac, entry: Option<ClientEntry>) {
        let machine = &self.machines[node];
        let Some(id) = machine.controller.as_ref().map(|controller| controller.node.id()) else { return };
        let delivered = machine.maps.as_ref().and_then(|maps| maps.clients.get(&mac)?.port).is_some();
        let serves = entry.is_some_and(|entry| entry.port.is_some() && entry.servers.contains(&id));
        let Some(&client) = (serves || delivered).then(|| self.client_with.get(&mac)).flatten() else { return };
        match (self.serving(client).contains(&node), serves) {
            (false, true) => self.check_joining(node, client),
            (true, false) => self.check_leaving(node, client, entry),
            _ => {}
        }
    }

    /// Where nodes do the choosing, one that cannot reach a gateway never takes a client from one that can.
    fn check_joining(&mut self, node: NodeRef, client: ClientRef) {
        let since = self.ago(AFTERMATH);
        let has_gateway = |node: NodeRef| {
            let maps = self.machines[node].maps.as_ref();
            maps.is_some_and(|maps| Family::ALL.into_iter().any(|family| maps.nearest_gateway(family).is_some()))
        };
        let is_sound = |server: NodeRef| {
            self.in_good_range_for(client, server, AFTERMATH)
                && has_gateway(server)
                && self.history.always_since(since, |epoch| epoch.has_way_out(server))
        };
        if self.machines[node].chooses() && !has_gateway(node) && self.clients[client].service.joined_at < since {
            let victim = self.serving(client).iter().find(|server| is_sound(**server));
            assert!(victim.is_none(), "{node:?} has no gateway, yet takes {client:?} from {victim:?}");
        }
        let service = &mut self.clients[client].service;
        service.handoffs += usize::from(service.last_joiner.replace(node).is_some_and(|last| last != node));
        service.joined_at = self.now;
        service.servers.push(node);
    }

    /// A client in range of a live node is served at every instant of a handoff, and for as long as it answers.
    /// Under `beacon` handoff, for as long as it sends.
    fn check_leaving(&mut self, node: NodeRef, client: ClientRef, entry: Option<ClientEntry>) {
        self.clients[client].service.servers.retain(|server| *server != node);
        let (state, machine) = (&self.clients[client], &self.machines[node]);
        // Two nodes that take a client at once may each list only the other for a moment. Both still deliver.
        let delivers = |id: &NodeId| {
            let maps = self.node_with(*id).and_then(|other| self.machines[other].maps.as_ref());
            maps.and_then(|maps| maps.clients.get(&state.mac)?.port).is_some()
        };
        let is_crossed = entry.is_some_and(|entry| entry.port.is_some() && entry.servers.iter().any(delivers));
        if !state.service.servers.is_empty() || is_crossed {
            return;
        }
        let since = self.ago(AFTERMATH);
        let in_handoff = state.service.handoffs > 0 && self.now - state.service.joined_at < HANDOFF_TIME;
        let range_time = if in_handoff { Duration::ZERO } else { machine.config.absent_after };
        let heard = machine.maps.as_ref().and_then(|maps| maps.last_heard(state.mac));
        let sends = heard.is_some_and(|at| machine.clock(self.now) - at < machine.config.beacon.silence);
        // A record from across a partition may name another node. The client's next packet corrects that.
        let was_whole = || self.history.always_since(since, |epoch| self.nodes().all(|other| epoch.joins(node, other)));
        let is_there =
            if machine.beacons() { sends && was_whole() } else { self.in_good_range_for(client, node, range_time) };
        let is_owed_service = is_there
            && self.has_undisputed_address(client)
            && state.service.upset_at.is_none_or(|at| at < since)
            && self.history.always_since(since, |epoch| epoch.island(node).is_some());
        assert!(!is_owed_service, "{node:?} leaves {client:?} with no server");
    }

    /// While its owner is reachable, the far end of a flow sees one source address and port.
    pub(crate) fn check_change_of_source(&self, client: ClientRef, call: CallRef, old: Sighting, new: Sighting) {
        let since = Instant::default() + (old.at - Instant::default()).saturating_sub(AFTERMATH);
        let was_reachable = self.history.always_since(since, |epoch| {
            epoch.joins(old.gateway, new.gateway)
                && [old, new].iter().all(|it| epoch.working_gateways.contains(&it.gateway))
        });
        let was_renumbered =
            old.client != new.client || self.clients[client].service.renumbered_at.is_some_and(|at| at >= since);
        assert!(
            !was_reachable || was_renumbered,
            "the far end of {call:?} sees {} of {:?}, though its owner {:?} at {} was reachable",
            new.source,
            new.gateway,
            old.gateway,
            old.source
        );
    }

    pub(crate) fn note_server_vanished(&mut self, node: NodeRef) {
        for service in self.clients.iter_mut().map(|client| &mut client.service) {
            if service.servers.extract_if(.., |server| *server == node).count() > 0 {
                service.upset_at = Some(self.now);
            }
        }
    }

    pub(crate) fn note_lease(&mut self, client: ClientRef, address: Ip) {
        let service = &mut self.clients[client].service;
        if service.address.replace(address).is_some_and(|old| old != address) {
            service.renumbered_at = Some(self.now);
        }
    }

    fn in_good_range_for(&self, client: ClientRef, node: NodeRef, time: Duration) -> bool {
        let contact = self.clients[client].in_range.iter().find(|contact| contact.node == node);
        contact.and_then(|contact| contact.good_since).is_some_and(|since| self.now - since >= time)
    }

    fn has_undisputed_address(&self, client: ClientRef) -> bool {
        let Some(address) = self.address(client) else { return false };
        let was_given_it = |other: &&Client| other.address(address.family()).or(other.service.address) == Some(address);
        self.clients.iter().filter(was_given_it).count() == 1
    }

    fn ago(&self, time: Duration) -> Instant {
        Instant::default() + self.elapsed().saturating_sub(time)
    }
}
