//! Runs the model of the programs on each frame that reaches a node, and carries out what it decides.

use std::net::SocketAddr;

use baton_model::{
    Answer, Arrival, Content, Decision, Effect, Frame, Hook, Program, Verdict,
    hold::{Payload as _, Raised},
};
use baton_proto::{ClientReply, Endpoint, Event, PortId};
use baton_schema::{
    Cause, Link, LinkKey, Mac, Outcome,
    overlay::{self, Header},
};

use crate::{
    ClientRef, NodeRef, Sim,
    machine::UPLINK,
    packet::{FromClient, Overlay, Packet, Payload, ToClient},
    queue::{Input, Scheduled},
};

impl Sim {
    /// A client's frame reaches an access interface.
    pub(crate) fn access_in(&mut self, node: NodeRef, port: PortId, client: ClientRef, to: Mac, frame: FromClient) {
        self.count_overheard_frame(node, client);
        let mac = self.clients[client].mac;
        let Some(decision) = self.decide(node, port, Frame::new(to, mac, frame.content())) else { return };
        if let FromClient::Ip(packet) = frame {
            self.carry_out(node, &decision, mac, packet);
        }
        for verdict in decision.verdicts() {
            match (verdict, &frame) {
                (Verdict::Notice | Verdict::Exception { cause: Cause::Client | Cause::UnknownSource, .. }, _) => {
                    let at = self.machines[node].clock(self.now);
                    self.raise(node, Event::Client { port, mac, at, said: frame.message(to) });
                }
                (Verdict::Answer(_), &FromClient::Neighbour { sender, target, .. }) => {
                    let reply = ClientReply::Answer { address: target, asker: sender };
                    self.access_out(node, port, mac, ToClient::Reply(Box::new(reply)));
                }
                _ => {}
            }
        }
    }

    /// An overlay packet arrives over a backbone or a tunnel.
    pub(crate) fn overlay_in(&mut self, node: NodeRef, port: PortId, overlay: Overlay) {
        let Some(decision) = self.decide(node, port, overlay.frame()) else { return };
        match (overlay.payload, decision.verdict) {
            (Payload::Ip(packet), _) => self.carry_out(node, &decision, Mac::ZERO, packet),
            (echo, Verdict::Answer(Answer::Echo { link, header, .. })) => {
                self.send_overlay(node, port, &link, header, echo);
            }
            (Payload::Echo { token, .. }, Verdict::Exception { cause: Cause::EchoReply, .. }) => {
                let link = LinkKey { ifindex: port.0, secret: overlay.header.secret };
                self.raise(node, Event::EchoReply { link, token });
            }
            (_, Verdict::Drop(reason)) => self.count_drop(node, reason),
            (_, verdict) => unreachable!("{node:?} answers an echo with {verdict:?}"),
        }
    }

    /// A server's packet arrives at a gateway.
    pub(crate) fn uplink_in(&mut self, node: NodeRef, packet: Packet) {
        let frame = Frame::new(Mac::ZERO, Mac::ZERO, Content::Ip(packet.header()));
        if let Some(decision) = self.decide(node, UPLINK, frame) {
            self.carry_out(node, &decision, Mac::ZERO, packet);
        }
    }

    /// The controller writes a packet to its tap.
    pub(crate) fn inject(&mut self, node: NodeRef, header: Header, packet: Packet) {
        let now = self.machines[node].clock(self.now).as_nanos();
        if let Some(decision) = self.run_model(node, &Arrival::injected(now, header, packet.inner())) {
            self.carry_out(node, &decision, Mac::ZERO, packet);
        }
    }

    /// `None` while the node has no programs.
    fn decide(&mut self, node: NodeRef, port: PortId, frame: Frame) -> Option<Decision> {
        let machine = &self.machines[node];
        let program = match machine.interface(port).map(|it| (it.port.backbone, it.port.access)) {
            Some((Some(_), Some(_))) => Program::Shared,
            Some((Some(_), None)) => Program::Backbone,
            Some((None, _)) => Program::Access,
            None => Program::Uplink,
        };
        let now = machine.clock(self.now).as_nanos();
        self.run_model(node, &Arrival { program, hook: Hook::Tc, ifindex: port.0, now, frame })
    }

    fn run_model(&mut self, node: NodeRef, arrival: &Arrival) -> Option<Decision> {
        let maps = &mut self.machines[node].kernel.as_mut()?.maps;
        let decision = baton_model::decide(maps, arrival);
        maps.commit(arrival.now, &decision.effects);
        Some(decision)
    }

    /// Does with a client's packet what has been decided. `sender` is its frame's source, if a client has sent it.
    fn carry_out(&mut self, node: NodeRef, decision: &Decision, sender: Mac, packet: Packet) {
        let packet = decision.rewritten.map_or(packet, |header| packet.with_endpoints_of(&header));
        self.record_effects(node, decision, packet);
        for verdict in decision.verdicts() {
            match verdict {
                Verdict::Forward { ifindex, link, header, .. } => {
                    self.seen.note_crossing(node, (ifindex, link.peer), packet);
                    self.send_overlay(node, PortId(ifindex), &link, header, Payload::Ip(packet));
                }
                Verdict::Deliver { ifindex, client, .. } => {
                    self.access_out(node, PortId(ifindex), client, ToClient::Ip(packet));
                }
                Verdict::SendOut { .. } => self.uplink_out(node, packet),
                Verdict::Exception { cause, header, .. } => {
                    self.trace(format_args!(
                        "{node:?} hands a packet of {:?} to its controller: {cause:?}",
                        packet.call
                    ));
                    let raised = Raised { cause, header, sender, is_whole: true, payload: packet };
                    self.wake_controller(node, Input::Exception(Box::new(raised)));
                }
                Verdict::Drop(reason) => self.drop_packet(node, packet, reason),
                // The host has no socket for a packet of a flow that has gone.
                Verdict::Host | Verdict::Notice | Verdict::Buffered => {}
                Verdict::Answer(_) | Verdict::Ignore | Verdict::LeaveToTc => {
                    unreachable!("{node:?} answers {packet:?} with {verdict:?}")
                }
            }
        }
    }

    /// What the model leaves to its caller: the replay buffer and the counters.
    fn record_effects(&mut self, node: NodeRef, decision: &Decision, packet: Packet) {
        if decision.effects.iter().any(|effect| matches!(effect, Effect::Claim { .. })) {
            self.trace(format_args!("{node:?} claims {:?}", packet.call));
        }
        let now = self.machines[node].clock(self.now).as_nanos();
        let Some(kernel) = &mut self.machines[node].kernel else { return };
        if matches!(decision.also_counted, Some(Outcome::CameIn | Outcome::CameInIpv6)) {
            kernel.came_in[packet.family()] += 1;
        }
        for effect in &decision.effects {
            if let Effect::Buffer { client, is_delivered } = *effect {
                kernel.replay_buffer.push(client, now, is_delivered, packet);
            }
        }
    }

    pub(crate) fn send_overlay(&mut self, node: NodeRef, port: PortId, link: &Link, header: Header, payload: Payload) {
        let to = match port {
            UPLINK => Endpoint::Wire(SocketAddr::new(link.destination_ip.into(), link.destination_port)),
            _ => Endpoint::Backbone(port, link.destination_mac),
        };
        let size = overlay::overhead(to.outer_family()) + payload.inner().length() as usize;
        if let Payload::Echo { .. } = payload {
            self.machines[node].usage.count(size);
        }
        let outer = [link.source_ip, link.destination_ip];
        let overlay = Overlay { outer, header, payload };
        self.transmit(node, to, size, |at| Scheduled::Overlay { node: at.node, port: at.port, overlay });
    }
}
