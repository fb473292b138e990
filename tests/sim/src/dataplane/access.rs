//! Frames from clients, and packets on their last hop to them.

use baton_proto::{Event, PortId, Said, Tell};
use baton_schema::{Mac, NodeId, Reason};

use crate::{
    ClientRef, NodeRef, Sim,
    machine::RADIO,
    packet::{FromClient, Kind, Packet, ToClient, Wrapped},
};

impl Sim {
    pub(crate) fn access_in(&mut self, node: NodeRef, port: PortId, client: ClientRef, to: Mac, frame: FromClient) {
        let machine = &self.machines[node];
        let Some(maps) = &machine.maps else { return };
        let (mac, at, steered) = (self.clients[client].mac, machine.clock(self.now), port == RADIO);
        let entry = maps.clients.get(&mac);
        let is_first_server = entry.is_some_and(|entry| entry.servers[0] == machine.identity.id);
        let expected = match steered {
            true => entry.is_some_and(|entry| !entry.servers[0].is_none()),
            false => is_first_server && entry.is_some_and(|entry| entry.port == Some(port)),
        };
        let gateway = machine.config.prefix.virtual_gateway();

        let said = match frame {
            FromClient::Dhcp(request) => Some(Said::Dhcp(*request)),
            FromClient::Arp { request, sender, target } => {
                let answered = request && target == gateway && (is_first_server || !steered);
                if answered {
                    let reply = Tell::ArpReply { address: gateway, asker: sender };
                    self.access_out(node, port, mac, ToClient::Tell(Box::new(reply)));
                }
                (!answered || !expected).then_some(Said::Arp { request, broadcast: to.is_group(), sender, target })
            }
            FromClient::Ip(packet) => {
                self.admit(node, mac, packet);
                (!expected).then_some(Said::Other { source: Some(packet.source_ip()) })
            }
        };
        if let Some(said) = said {
            self.raise(node, Event::Client { port, mac, at, said });
        }
    }

    /// The source check. Any node forwards for a client that passes it.
    fn admit(&mut self, node: NodeRef, mac: Mac, packet: Packet) {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let Some(maps) = &mut machine.maps else { return };
        if maps.addresses.get(&packet.source_ip()) != Some(&mac) {
            return self.drop_packet(node, packet, Reason::SpoofedSource);
        }
        maps.client_stamps.entry(mac).or_default().heard = Some(now);
        if machine.config.prefix.as_prefix().contains(packet.destination_ip()) {
            return self.send_to_client(node, packet);
        }
        match maps.nearest_gateway() {
            Some(gateway) => self.route(node, Wrapped::for_one(Kind::Gateway, gateway, packet)),
            None => self.drop_packet(node, packet, Reason::NoGateway),
        }
    }

    /// Sends a packet to the serving set of its destination.
    pub(super) fn send_to_client(&mut self, node: NodeRef, packet: Packet) {
        let Some(maps) = &self.machines[node].maps else { return };
        match maps.addresses.get(&packet.destination_ip()).and_then(|mac| maps.clients.get(mac)) {
            None => self.drop_packet(node, packet, Reason::UnknownClient),
            Some(entry) if entry.servers[0].is_none() => self.drop_packet(node, packet, Reason::ClientAway),
            Some(entry) => self.route(node, Wrapped::new(Kind::Client, entry.servers, packet)),
        }
    }

    /// Delivers a packet, or sends it after a client that has moved, to the servers that had no copy.
    pub(super) fn deliver(&mut self, node: NodeRef, wrapped: Wrapped) {
        let machine = &mut self.machines[node];
        let (now, own_id, packet) = (machine.clock(self.now), machine.identity.id, wrapped.packet);
        let Some(maps) = &mut machine.maps else { return };
        let client = maps.addresses.get(&packet.destination_ip());
        let Some((&mac, &entry)) = client.and_then(|mac| maps.clients.get_key_value(mac)) else {
            return self.drop_packet(node, packet, Reason::UnknownClient);
        };
        if let Some(port) = entry.port {
            maps.client_stamps.entry(mac).or_default().sent = Some(now);
            return self.access_out(node, port, mac, ToClient::Ip(packet));
        }
        let had_none =
            |server: NodeId| !server.is_none() && server != own_id && !wrapped.destinations.contains(&server);
        let pending = entry.servers.map(had_none);
        match pending.contains(&true) {
            true => self.route(node, Wrapped { destinations: entry.servers, pending, ..wrapped }),
            false => self.drop_packet(node, packet, Reason::ClientAway),
        }
    }
}
