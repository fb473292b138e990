//! Frames from clients, and packets on their last hop to them.

use baton_proto::{ClientMessage, ClientReply, Event, PortId};
use baton_schema::{Ip, Mac, NodeId, Reason};

use super::hold::Held;
use crate::{
    ClientRef, NodeRef, Sim,
    machine::RADIO,
    packet::{FromClient, Kind, Packet, ToClient, Wrapped},
};

impl Sim {
    pub(crate) fn access_in(&mut self, node: NodeRef, port: PortId, client: ClientRef, to: Mac, frame: FromClient) {
        self.count_overheard_frame(node, client);
        let machine = &self.machines[node];
        let Some(maps) = &machine.maps else { return };
        let (mac, at, steered) = (self.clients[client].mac, machine.clock(self.now), port == RADIO);
        let entry = maps.clients.get(&mac);
        let is_first_server = entry.is_some_and(|entry| entry.servers[0] == machine.identity.id);
        let delivers_here = entry.is_some_and(|entry| entry.port == Some(port));
        let expected = match steered {
            true if machine.is_beacon() => delivers_here || to.is_group(),
            true => entry.is_some_and(|entry| !entry.servers[0].is_none()),
            false => is_first_server && delivers_here,
        };

        let said = match frame {
            FromClient::Dhcp(request) => Some(ClientMessage::Dhcp(*request)),
            FromClient::Solicit { source } => Some(ClientMessage::Solicit { source }),
            FromClient::Neighbour { request, sender, target } => {
                let answered = request && target == self.router(target.family()) && (is_first_server || !steered);
                if answered {
                    let reply = ClientReply::Answer { address: target, asker: sender };
                    self.access_out(node, port, mac, ToClient::ClientReply(Box::new(reply)));
                }
                (!answered || !expected).then_some(ClientMessage::Neighbour {
                    request,
                    broadcast: to.is_group(),
                    sender,
                    target,
                })
            }
            FromClient::Ip(packet) => {
                let is_known = self.admit(node, mac, packet);
                (!expected || !is_known).then_some(ClientMessage::Other { source: Some(packet.source_ip()) })
            }
        };
        if let Some(said) = said {
            self.raise(node, Event::Client { port, mac, at, said });
        }
    }

    /// The source check. Any node forwards for a client that passes it. Returns whether any client has that source.
    fn admit(&mut self, node: NodeRef, mac: Mac, packet: Packet) -> bool {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let Some(maps) = &mut machine.maps else { return false };
        let holder = maps.addresses.get(&packet.source_ip()).copied();
        match holder {
            None => self.hold(node, Held::Source(mac, packet)),
            Some(holder) if holder != mac => self.drop_packet(node, packet, Reason::SpoofedSource),
            Some(_) => {
                maps.client_stamps.entry(mac).or_default().heard = Some(now);
                self.send_on(node, packet);
            }
        }
        holder.is_some()
    }

    /// Addresses a client's packet: to another client, or to the nearest gateway.
    pub(super) fn send_on(&mut self, node: NodeRef, packet: Packet) {
        if self.is_for_clients(packet.destination_ip()) {
            return self.send_to_client(node, packet);
        }
        match self.machines[node].maps.as_ref().and_then(|maps| maps.nearest_gateway(packet.family())) {
            Some(gateway) => self.route(node, Wrapped::for_one(Kind::Gateway, gateway, packet)),
            None => self.drop_packet(node, packet, Reason::NoGateway),
        }
    }

    fn is_for_clients(&self, address: Ip) -> bool {
        self.config.prefix.as_prefix().contains(address)
            || self.config.ipv6.is_some_and(|it| it.as_prefix().contains(address))
    }

    /// Sends a packet to the serving set of its destination.
    pub(super) fn send_to_client(&mut self, node: NodeRef, packet: Packet) {
        let Some(maps) = &self.machines[node].maps else { return };
        match maps.client_at(packet.destination_ip()) {
            None => self.miss(node, Held::Destination(packet), Reason::UnknownClient),
            Some((_, entry)) if entry.servers[0].is_none() => {
                self.miss(node, Held::Destination(packet), Reason::ClientAway)
            }
            Some((_, entry)) => self.route(node, Wrapped::new(Kind::Client, entry.servers, packet)),
        }
    }

    /// Delivers a packet, or sends it after a client that has moved, to the servers that had no copy.
    pub(super) fn deliver(&mut self, node: NodeRef, wrapped: Wrapped) {
        let machine = &mut self.machines[node];
        let (now, own_id, packet) = (machine.clock(self.now), machine.identity.id, wrapped.packet);
        let Some(maps) = &mut machine.maps else { return };
        let Some((mac, entry)) = maps.client_at(packet.destination_ip()) else {
            return self.miss(node, Held::Destination(packet), Reason::UnknownClient);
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
            // The controller would put it back at once, and the programs drop what they miss twice.
            false if entry.servers.contains(&own_id) => self.drop_packet(node, packet, Reason::ClientAway),
            false => self.miss(node, Held::Destination(packet), Reason::ClientAway),
        }
    }
}
