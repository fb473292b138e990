//! What must hold of a client's serving set at every instant, and the record of who really serves each client.

use std::time::Duration;

use baton_proto::{ClientEntry, Instant};
use baton_schema::{Family, Ip, Mac, NodeId};

use super::RECOVERY_TIME;
use crate::{ClientRef, NodeRef, Sim, client::Client, seconds};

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
    server_failed_at: Option<Instant>,
    address: Option<Ip>,
    pub renumbered_at: Option<Instant>,
}

impl Sim {
    pub(super) fn check_service(&mut self, node: NodeRef, mac: Mac, entry: Option<ClientEntry>) {
        let machine = &self.machines[node];
        let Some(id) = machine.controller.as_ref().map(|controller| controller.node.id()) else { return };
        let delivered = machine.kernel.as_ref().and_then(|kernel| kernel.port_of(mac)).is_some();
        let serves = entry.is_some_and(|entry| entry.port.is_some() && entry.servers.contains(&id));
        let Some(&client) = (serves || delivered).then(|| self.client_with.get(&mac)).flatten() else { return };
        match (self.serving(client).contains(&node), serves) {
            (false, true) => self.check_joining(node, client),
            (true, false) => self.check_leaving(node, client, entry),
            _ => {}
        }
    }

    /// A correct node without a gateway takes no client, so the cases are the frames that it hears from one.
    pub(crate) fn count_overheard_frame(&mut self, node: NodeRef, client: ClientRef) {
        if self.is_stranded(node) && self.serving(client).iter().any(|server| *server != node) {
            let is_checked = self.sound_server(client).is_some();
            self.coverage.taker_has_gateway.count(is_checked);
        }
    }

    /// Whether it has `steered` handoff and no gateway.
    fn is_stranded(&self, node: NodeRef) -> bool {
        self.machines[node].is_steered() && !self.has_gateway(node)
    }

    fn has_gateway(&self, node: NodeRef) -> bool {
        let kernel = self.machines[node].kernel.as_ref();
        kernel.is_some_and(|kernel| Family::ALL.into_iter().any(|family| kernel.nearest_gateway(family).is_some()))
    }

    /// A server that has heard the client well and reached a gateway for the recovery time, with no handoff in it.
    fn sound_server(&self, client: ClientRef) -> Option<NodeRef> {
        let since = self.now - RECOVERY_TIME;
        self.serving(client).iter().copied().find(|&server| {
            self.clients[client].service.joined_at < since
                && self.in_good_range_for(client, server, RECOVERY_TIME)
                && self.has_gateway(server)
                && self.history.always_since(since, |epoch| epoch.reaches_gateway(server))
        })
    }

    /// Where nodes do the choosing, one that cannot reach a gateway never takes a client from one that can.
    fn check_joining(&mut self, node: NodeRef, client: ClientRef) {
        if self.is_stranded(node) {
            let server = self.sound_server(client);
            assert!(server.is_none(), "{node:?} has no gateway, yet takes {client:?} from {server:?}");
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
            let kernel = self.node_with(*id).and_then(|other| self.machines[other].kernel.as_ref());
            kernel.and_then(|kernel| kernel.port_of(state.mac)).is_some()
        };
        let is_crossed = entry.is_some_and(|entry| entry.port.is_some() && entry.servers.iter().any(delivers));
        let has_server = !state.service.servers.is_empty() || is_crossed;
        let since = self.now - RECOVERY_TIME;
        let in_handoff = state.service.handoffs > 0 && self.now - state.service.joined_at < HANDOFF_TIME;
        let range_time = if in_handoff { Duration::ZERO } else { machine.config.absent_after };
        let heard = machine.kernel.as_ref().and_then(|kernel| kernel.last_heard(state.mac));
        let sends = heard.is_some_and(|at| machine.clock(self.now) - at < machine.config.beacon.silence);
        // A record from across a partition may name another node. The client's next packet corrects that.
        let was_whole = || self.history.always_since(since, |epoch| self.nodes().all(|other| epoch.joins(node, other)));
        let is_there = if machine.is_beacon() { sends } else { self.in_good_range_for(client, node, range_time) };
        if !is_there {
            return;
        }
        let is_owed_service = self.has_undisputed_address(client)
            && (!machine.is_beacon() || was_whole())
            && state.service.server_failed_at.is_none_or(|at| at < since)
            && self.history.always_since(since, |epoch| epoch.island(node).is_some());
        self.coverage.client_keeps_server.count(is_owed_service);
        assert!(has_server || !is_owed_service, "{node:?} leaves {client:?} with no server");
    }

    pub(crate) fn note_server_vanished(&mut self, node: NodeRef) {
        for service in self.clients.iter_mut().map(|client| &mut client.service) {
            if service.servers.extract_if(.., |server| *server == node).count() > 0 {
                service.server_failed_at = Some(self.now);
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
}
