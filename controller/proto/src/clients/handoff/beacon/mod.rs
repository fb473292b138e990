//! `beacon` handoff, after Wishart, Pirzada and Portmann, "A Light-Weight Client Mobility Approach for Infrastructure
//! Mesh Networks". Every node announces the gateway, a client sends to the last one that it heard, and that node
//! serves it until it sends elsewhere or falls silent.

mod announcer;
mod service;

use std::{collections::BTreeMap, time::Duration};

use announcer::Announcer;
use baton_schema::{Mac, Reason};
use service::Service;

use super::HandoffContext;
use crate::{
    Action, ClientMessage, ClientReply, Handoff, Instant, Notice, PortId, Why, api::time::millis,
    clients::addressing::leases, context::Timers,
};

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
    Claiming(Vec<ClientMessage>),
    Claimed(Vec<ClientMessage>),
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
    pub fn on_frame(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, at: Instant, said: ClientMessage) {
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&mac) {
            return cx.base.count_drop(Reason::TableFull);
        }
        match self.clients.get_mut(&mac) {
            Some((here, State::Serving(service))) if *here == port => {
                service.hear(at, &said);
                answer(cx, port, mac, &said);
            }
            Some((_, State::Claiming(questions) | State::Claimed(questions))) if said.is_broadcast() => {
                questions.truncate(MAX_QUESTIONS - 1);
                questions.push(said);
            }
            Some((_, State::Serving(_) | State::Lost)) if said.is_broadcast() => {}
            _ if said.is_broadcast() => {
                if cx.is_question(&said) && !is_served_elsewhere(cx, mac) {
                    let due = cx.now + cx.base.jitter(CLAIM_SPREAD);
                    self.set(mac, port, State::Claiming(vec![said]), due);
                }
            }
            state => {
                let may_take = !matches!(state, Some((_, State::Lost))) && !cx.has_moved_since(mac, at);
                answer(cx, port, mac, &said);
                if may_take && cx.directory.get(mac).is_some() {
                    let is_found = matches!(said, ClientMessage::Neighbour { request: false, .. });
                    self.take(cx, port, mac, if is_found { Why::FOUND } else { Why::FOLLOWED_BEACON });
                    if is_found {
                        cx.steer(port, mac);
                    }
                }
            }
        }
    }

    pub fn take(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, why: Why) {
        let from = cx.directory.leader(mac);
        cx.associate(port, mac, why);
        cx.announce_handoff(mac, from, why);
        self.serve(cx, port, mac, Service::new(cx.now));
    }

    pub fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        let Some((port, State::Serving(_) | State::Claimed(_))) = self.clients.get(&mac) else { return };
        let (port, me) = (*port, cx.me);
        match cx.directory.get(mac).map(|record| record.leader()) {
            Some(Some(leader)) if leader == me && cx.directory.port(mac) == Some(port) => {}
            // The old node let it go at the moment that it arrived here.
            Some(None) => cx.directory.edit(cx.base, mac, None, |record| record.associate(me)),
            _ => {
                self.release(cx, mac, "it has moved");
                self.set(mac, port, State::Lost, cx.now + HOLD_DOWN);
            }
        }
    }

    pub fn on_activity(
        &mut self,
        cx: &mut HandoffContext<'_>,
        mac: Mac,
        heard: Option<Instant>,
        delivered: Option<Instant>,
    ) {
        let Some((port, State::Serving(service))) = self.clients.get_mut(&mac) else { return };
        if let Some(due) = service.look(cx, (*port, mac), heard, delivered) {
            return self.timers.set(mac, due);
        }
        let (port, is_unproven, since) = (*port, service.is_unproven, cx.now);
        cx.directory.leave(cx.base, mac);
        self.release(cx, mac, "it is silent");
        if is_unproven {
            self.set(mac, port, State::Unproven { since, is_probed: false }, since + cx.config.absent_after / 2);
        }
    }

    pub fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        self.announcer.on_ports(cx);
        let orphans = self.clients.iter().filter(|(_, (port, _))| cx.mode(*port) != Some(Handoff::Beacon));
        for mac in orphans.map(|(mac, _)| *mac).collect::<Vec<_>>() {
            if self.serves(mac) {
                cx.directory.leave(cx.base, mac);
            }
            self.release(cx, mac, "its interface is down");
        }
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        self.announcer.on_timer(cx);
        while let Some(mac) = self.timers.pop_due(cx.now) {
            if let Some((port, state)) = self.clients.remove(&mac) {
                self.step(cx, port, mac, state);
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

    fn step(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, state: State) {
        let now = cx.now;
        match state {
            State::Claiming(questions) => {
                if !is_served_elsewhere(cx, mac) && cx.leases.admit(cx.base, cx.directory, mac) {
                    cx.associate(port, mac, Why::ASKED);
                    self.set(mac, port, State::Claimed(questions), now + CLAIM_SETTLES);
                }
            }
            State::Claimed(questions) => {
                let mut service = Service::new(now);
                for said in &questions {
                    service.hear(now, said);
                    answer(cx, port, mac, said);
                }
                cx.announce_handoff(mac, None, Why::ASKED);
                self.serve(cx, port, mac, service);
            }
            State::Serving(service) => {
                cx.base.act(Action::ReadClient(mac));
                self.serve(cx, port, mac, service);
            }
            State::Lost => {}
            State::Unproven { since, .. } if cx.directory.listing(mac).is_none_or(|it| it.led_since > since) => {}
            State::Unproven { since, is_probed: false } => {
                if let Some(address) = cx.directory.contact(mac) {
                    cx.base.reply(port, mac, ClientReply::Probe { address, for_all: false });
                }
                self.set(mac, port, State::Unproven { since, is_probed: true }, since + cx.config.absent_after);
            }
            State::Unproven { .. } => leases::revoke_unused(cx.base, cx.directory, mac),
        }
    }

    fn serve(&mut self, cx: &HandoffContext<'_>, port: PortId, mac: Mac, service: Service) {
        self.set(mac, port, State::Serving(service), cx.now + service::step(cx));
    }

    fn set(&mut self, mac: Mac, port: PortId, state: State, due: Instant) {
        self.clients.insert(mac, (port, state));
        self.timers.set(mac, due);
    }

    fn release(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, why: &'static str) {
        let Some((port, state)) = self.clients.remove(&mac) else { return };
        self.timers.cancel(mac);
        cx.directory.stop_delivering_on(cx.base, mac, port);
        if matches!(state, State::Serving(_)) {
            cx.base.notify(Notice::Released { mac, why });
        }
    }
}

/// The kernel answers requests for the gateway only from clients that this node serves already.
fn answer(cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, said: &ClientMessage) {
    cx.serve(port, mac, said);
    if let ClientMessage::Neighbour { request: true, sender, target, .. } = *said
        && cx.is_gateway(target)
        && !sender.is_unspecified()
    {
        cx.base.reply(port, mac, ClientReply::Answer { address: target, asker: sender });
    }
}

/// Whether another node has the client and would soon let go of it if it did not hear it. Other modes take longer.
fn is_served_elsewhere(cx: &HandoffContext<'_>, mac: Mac) -> bool {
    let leader = cx.directory.leader(mac).filter(|node| *node != cx.me && cx.topology.can_send_to(*node));
    leader.is_some_and(|leader| cx.topology.record(leader).is_none_or(|record| record.beacons))
}
