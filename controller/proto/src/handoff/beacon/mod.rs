//! `beacon` handoff, after Wishart, Pirzada and Portmann, "A Light-Weight Client Mobility Approach for Infrastructure
//! Mesh Networks". Every node announces the gateway, a client sends to the last one that it heard, and that node
//! serves it until it sends elsewhere or falls silent.

mod announcer;
mod service;

use std::{collections::BTreeMap, time::Duration};

use announcer::Announcer;
use baton_schema::{Mac, Reason};
use service::Service;

use super::Scene;
use crate::{Action, Handoff, Instant, Notice, PortId, Said, Tell, Why, leases, time::millis, timers::Timers};

/// Clients that a node keeps any state for.
const MAX_CLIENTS: usize = 1024;

/// Every node in range hears a broadcast. If none serves its sender, they claim it within `CLAIM_SPREAD`, and the one
/// whose claim stands after `CLAIM_SETTLES` answers.
const CLAIM_SPREAD: Duration = millis(40);
const CLAIM_SETTLES: Duration = millis(150);
const MAX_QUESTIONS: usize = 6;

/// A node does not take back a client that it has lost this lately: packets that it sent after it are still on their way.
const HOLD_DOWN: Duration = millis(50);

#[derive(Default)]
pub(super) struct Beacon {
    announcer: Announcer,
    clients: BTreeMap<Mac, (PortId, State)>,
    timers: Timers<Mac>,
}

enum State {
    /// With the broadcasts that await an answer.
    Claiming(Vec<Said>),
    Claimed(Vec<Said>),
    Serving(Service),
    Lost,
    /// It fell silent without having used its lease, as made-up MACs do. It is probed once, and then loses the lease.
    Unproven {
        since: Instant,
        is_probed: bool,
    },
}

impl Beacon {
    /// `at` is when the frame reached the kernel.
    pub fn on_frame(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, at: Instant, said: Said) {
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&mac) {
            return scene.cx.count_drop(Reason::TableFull);
        }
        match self.clients.get_mut(&mac) {
            Some((here, State::Serving(service))) if *here == port => {
                service.hear(at, &said);
                answer(scene, port, mac, &said);
            }
            Some((_, State::Claiming(questions) | State::Claimed(questions))) if said.is_broadcast() => {
                questions.truncate(MAX_QUESTIONS - 1);
                questions.push(said);
            }
            Some((_, State::Serving(_) | State::Lost)) if said.is_broadcast() => {}
            _ if said.is_broadcast() => {
                if scene.is_question(&said) && !is_served_elsewhere(scene, mac) {
                    let due = scene.cx.now + scene.cx.jitter(CLAIM_SPREAD);
                    self.set(mac, port, State::Claiming(vec![said]), due);
                }
            }
            state => {
                let may_take = !matches!(state, Some((_, State::Lost))) && !scene.has_moved_since(mac, at);
                answer(scene, port, mac, &said);
                if may_take && scene.directory.get(mac).is_some() {
                    let is_found = matches!(said, Said::Neighbour { request: false, .. });
                    self.take(scene, port, mac, if is_found { Why::FOUND } else { Why::FOLLOWED_BEACON });
                    if is_found {
                        scene.steer(port, mac);
                    }
                }
            }
        }
    }

    pub fn take(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, why: Why) {
        let from = scene.directory.leader(mac);
        scene.associate(port, mac, why);
        scene.announce_handoff(mac, from, why);
        self.serve(scene, port, mac, Service::new(scene.cx.now));
    }

    pub fn on_record(&mut self, scene: &mut Scene<'_>, mac: Mac) {
        let Some((port, State::Serving(_) | State::Claimed(_))) = self.clients.get(&mac) else { return };
        let (port, me) = (*port, scene.cx.me);
        match scene.directory.get(mac).map(|record| record.leader()) {
            Some(Some(leader)) if leader == me && scene.directory.port(mac) == Some(port) => {}
            // The old node let it go at the moment that it arrived here.
            Some(None) => scene.directory.edit(scene.cx, mac, None, |record| record.associate(me)),
            _ => {
                self.release(scene, mac, "it has moved");
                self.set(mac, port, State::Lost, scene.cx.now + HOLD_DOWN);
            }
        }
    }

    pub fn on_activity(&mut self, scene: &mut Scene<'_>, mac: Mac, heard: Option<Instant>, delivered: Option<Instant>) {
        let Some((port, State::Serving(service))) = self.clients.get_mut(&mac) else { return };
        if let Some(due) = service.look(scene, (*port, mac), heard, delivered) {
            return self.timers.set(mac, due);
        }
        let (port, is_unproven, since) = (*port, service.is_unproven, scene.cx.now);
        scene.directory.leave(scene.cx, mac);
        self.release(scene, mac, "it is silent");
        if is_unproven {
            self.set(mac, port, State::Unproven { since, is_probed: false }, since + scene.cx.config.absent_after / 2);
        }
    }

    pub fn on_ports(&mut self, scene: &mut Scene<'_>) {
        self.announcer.on_ports(scene);
        let orphans = self.clients.iter().filter(|(_, (port, _))| scene.mode(*port) != Some(Handoff::Beacon));
        for mac in orphans.map(|(mac, _)| *mac).collect::<Vec<_>>() {
            if self.serves(mac) {
                scene.directory.leave(scene.cx, mac);
            }
            self.release(scene, mac, "its interface is down");
        }
    }

    pub fn on_timer(&mut self, scene: &mut Scene<'_>) {
        self.announcer.on_timer(scene);
        while let Some(mac) = self.timers.pop_due(scene.cx.now) {
            if let Some((port, state)) = self.clients.remove(&mac) {
                self.step(scene, port, mac, state);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.announcer.deadline().min(self.timers.deadline())
    }

    /// Whether this node is in the client's serving set on purpose.
    pub fn serves(&self, mac: Mac) -> bool {
        matches!(self.clients.get(&mac), Some((_, State::Serving(_) | State::Claimed(_))))
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.clients.keys().copied().filter(|mac| self.serves(*mac))
    }

    fn step(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, state: State) {
        let now = scene.cx.now;
        match state {
            State::Claiming(questions) => {
                if !is_served_elsewhere(scene, mac) && scene.leases.admit(scene.cx, scene.directory, mac) {
                    scene.associate(port, mac, Why::ASKED);
                    self.set(mac, port, State::Claimed(questions), now + CLAIM_SETTLES);
                }
            }
            State::Claimed(questions) => {
                let mut service = Service::new(now);
                for said in &questions {
                    service.hear(now, said);
                    answer(scene, port, mac, said);
                }
                scene.announce_handoff(mac, None, Why::ASKED);
                self.serve(scene, port, mac, service);
            }
            State::Serving(service) => {
                scene.cx.act(Action::ReadClient(mac));
                self.serve(scene, port, mac, service);
            }
            State::Lost => {}
            State::Unproven { since, .. } if scene.directory.listing(mac).is_none_or(|it| it.led_since > since) => {}
            State::Unproven { since, is_probed: false } => {
                if let Some(address) = scene.directory.contact(mac) {
                    scene.cx.tell(port, mac, Tell::Probe { address, for_all: false });
                }
                self.set(mac, port, State::Unproven { since, is_probed: true }, since + scene.cx.config.absent_after);
            }
            State::Unproven { .. } => leases::revoke_unused(scene.cx, scene.directory, mac),
        }
    }

    fn serve(&mut self, scene: &Scene<'_>, port: PortId, mac: Mac, service: Service) {
        self.set(mac, port, State::Serving(service), scene.cx.now + service::step(scene));
    }

    fn set(&mut self, mac: Mac, port: PortId, state: State, due: Instant) {
        self.clients.insert(mac, (port, state));
        self.timers.set(mac, due);
    }

    fn release(&mut self, scene: &mut Scene<'_>, mac: Mac, why: &'static str) {
        let Some((port, state)) = self.clients.remove(&mac) else { return };
        self.timers.cancel(mac);
        scene.directory.stop_delivering_on(scene.cx, mac, port);
        if matches!(state, State::Serving(_)) {
            scene.cx.notify(Notice::Released { mac, why });
        }
    }
}

/// The kernel answers requests for the gateway only from clients that this node serves already.
fn answer(scene: &mut Scene<'_>, port: PortId, mac: Mac, said: &Said) {
    scene.serve(port, mac, said);
    if let Said::Neighbour { request: true, sender, target, .. } = *said
        && scene.is_gateway(target)
        && !sender.is_unspecified()
    {
        scene.cx.tell(port, mac, Tell::Answer { address: target, asker: sender });
    }
}

/// Whether another node has the client and would soon let go of it if it did not hear it. Other modes take longer.
fn is_served_elsewhere(scene: &Scene<'_>, mac: Mac) -> bool {
    let leader = scene.directory.leader(mac).filter(|node| *node != scene.cx.me && scene.topology.can_mail(*node));
    leader.is_some_and(|leader| scene.topology.record(leader).is_none_or(|record| record.beacons))
}
