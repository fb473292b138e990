//! A gateway's stages: claiming, translating and redirecting flows, and the controller's hold on unknown ones.

use std::{collections::BTreeMap, mem, net::SocketAddr, time::Duration};

use baton_proto::{Event, Instant};
use baton_schema::{FlowKey, FlowOpened, Ip, PerFamily, Reason, protocol};
use rustc_hash::FxHashMap;

use super::hold::HOLD_TIME;
use crate::{
    NodeRef, Sim, millis,
    packet::{Kind, Packet, Segment, Wrapped},
    queue::Scheduled,
    seconds,
};

const SWEEP_INTERVAL: Duration = millis(500);
const UDP_IDLE_TIME: Duration = seconds(300);
const FIRST_PUBLIC_PORT: u16 = 1024;

#[derive(Default)]
pub(crate) struct Nat {
    pub flows: BTreeMap<FlowKey, Translation>,
    pub came_in: PerFamily<u64>,
    returns: FxHashMap<u16, FlowKey>,
    journal: Vec<FlowOpened>,
    held: Vec<(Instant, Wrapped)>,
    next_sweep: Option<Instant>,
}

pub(crate) struct Translation {
    public_port: u16,
    remote: Ip,
    used: Instant,
}

impl Nat {
    pub fn disown(&mut self, flow: FlowKey) {
        if let Some(translation) = self.flows.remove(&flow) {
            self.returns.remove(&translation.public_port);
        }
    }

    /// The flows that a new controller finds. The packets that the old one held died with it.
    pub(super) fn adopt(&mut self) -> impl Iterator<Item = FlowOpened> {
        self.held.clear();
        // It reads the journal at once, and finds nothing there that the flows do not show.
        self.journal.clear();
        self.flows.iter().map(|(key, translation)| FlowOpened { key: *key, remote: translation.remote })
    }

    fn take_held(&mut self, wanted: impl Fn(FlowKey) -> bool) -> Vec<Wrapped> {
        self.held.extract_if(.., |(_, held)| wanted(held.packet.flow())).map(|(_, held)| held).collect()
    }
}

impl Sim {
    pub(super) fn gateway_out(&mut self, node: NodeRef, wrapped: Wrapped, was_held: bool) {
        let (packet, flow, now) = (wrapped.packet, wrapped.packet.flow(), self.now);
        let machine = &mut self.machines[node];
        let Some(maps) = &mut machine.maps else { return };
        if let Some(&owner) = maps.redirects.get(&flow) {
            let redirected = Wrapped { hop_limit: wrapped.hop_limit, ..Wrapped::for_one(Kind::Owner, owner, packet) };
            assert_ne!(owner, machine.identity.id, "{node:?} redirects {flow:?} to itself");
            return self.route(node, redirected);
        }
        if machine.modem.as_ref().is_none_or(|modem| modem.as_the_host_sees_it()[packet.family()].is_err()) {
            return self.drop_packet(node, packet, Reason::NoGateway);
        }
        if let Some(translation) = maps.nat.flows.get_mut(&flow) {
            translation.used = now;
            let public_port = translation.public_port;
            return self.uplink_out(node, public_port, packet);
        }
        let claimable = match packet.segment {
            Segment::Syn => true,
            Segment::Udp => {
                flow.is_connectionless() || wrapped.kind == Kind::Owner || maps.homes.contains_key(&flow.client)
            }
            Segment::SynAck | Segment::Ack | Segment::Reset => false,
        };
        if claimable {
            self.claim(node, packet);
        } else if was_held || machine.controller.is_none() || packet.segment == Segment::Reset {
            self.drop_packet(node, packet, Reason::NoFlow);
        } else {
            maps.nat.held.push((now, wrapped));
            self.trace(format_args!("{node:?} holds a packet of {:?}", packet.call));
            self.raise(node, Event::UnknownFlow(flow));
        }
        self.schedule_sweep(node);
    }

    fn claim(&mut self, node: NodeRef, packet: Packet) {
        self.trace(format_args!("{node:?} claims {:?}", packet.call));
        let Some(maps) = &mut self.machines[node].maps else { return };
        let (nat, key, remote) = (&mut maps.nat, packet.flow(), packet.destination_ip());
        let mut random_ports = std::iter::repeat_with(|| self.rng.u16(FIRST_PUBLIC_PORT..));
        let public_port = random_ports.find(|port| !nat.returns.contains_key(port)).unwrap_or_default();
        nat.flows.insert(key, Translation { public_port, remote, used: self.now });
        nat.returns.insert(public_port, key);
        nat.journal.push(FlowOpened { key, remote });
        self.uplink_out(node, public_port, packet);
    }

    pub(crate) fn gateway_in(&mut self, node: NodeRef, packet: Packet) {
        let Some(maps) = &mut self.machines[node].maps else { return };
        let Some(flow) = maps.nat.returns.get(&packet.destination.port()) else { return };
        let destination = SocketAddr::new(flow.client.into(), flow.client_port);
        maps.nat.came_in[packet.family()] += 1;
        self.send_to_client(node, Packet { destination, ..packet });
    }

    pub(crate) fn release(&mut self, node: NodeRef, client: Ip) {
        for held in self.nat(node).map(|nat| nat.take_held(|flow| flow.client == client)).unwrap_or_default() {
            self.gateway_out(node, held, true);
        }
    }

    pub(crate) fn reset(&mut self, node: NodeRef, flow: FlowKey) {
        if let Some(held) = self.nat(node).and_then(|nat| nat.take_held(|held| held == flow).pop()) {
            self.check_reset(node, held.packet.call);
            self.send_to_client(node, held.packet.answer(Segment::Reset));
        }
    }

    pub(crate) fn poke(&mut self, node: NodeRef, flow: FlowKey) {
        if let Some(packet) = self.packet_of(flow) {
            self.send_to_client(node, packet.answer(Segment::Syn));
        }
    }

    pub(crate) fn read_journal(&mut self, node: NodeRef) {
        for opened in self.nat(node).map(|nat| mem::take(&mut nat.journal)).unwrap_or_default() {
            self.feed(node, Event::FlowOpened(opened));
        }
    }

    pub(crate) fn sweep(&mut self, node: NodeRef) {
        let (now, running) = (self.now, self.machines[node].is_running());
        let Some(nat) = self.nat(node).filter(|nat| nat.next_sweep == Some(now)) else { return };
        nat.next_sweep = None;
        if running {
            let overdue: Vec<_> = nat.held.extract_if(.., |(since, _)| now - *since > HOLD_TIME).collect();
            let is_idle = |flow: &FlowKey, used| flow.protocol == protocol::UDP && now - used > UDP_IDLE_TIME;
            let idle: Vec<_> =
                nat.flows.iter().filter(|(key, it)| is_idle(key, it.used)).map(|(key, _)| *key).collect();
            idle.iter().for_each(|flow| nat.disown(*flow));
            overdue.into_iter().for_each(|(_, held)| self.drop_packet(node, held.packet, Reason::HoldExpired));
            self.read_journal(node);
            idle.into_iter().for_each(|flow| self.feed(node, Event::FlowClosed(flow)));
            self.drain(node);
        }
        self.schedule_sweep(node);
    }

    fn schedule_sweep(&mut self, node: NodeRef) {
        let at = self.now + SWEEP_INTERVAL;
        if let Some(nat) = self.nat(node).filter(|nat| nat.next_sweep.is_none()) {
            nat.next_sweep = Some(at);
            self.queue.push(at, Scheduled::Sweep(node));
        }
    }

    fn nat(&mut self, node: NodeRef) -> Option<&mut Nat> {
        Some(&mut self.machines[node].maps.as_mut()?.nat)
    }
}
