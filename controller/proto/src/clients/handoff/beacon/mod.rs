//! `beacon` handoff, after Wishart, Pirzada and Portmann, "A Light-Weight Client Mobility Approach for Infrastructure
//! Mesh Networks". Every node announces the gateway, a client sends to the last one that it heard, and that node
//! serves it until it sends elsewhere or falls silent.

mod announcer;
mod client;

use std::{collections::BTreeMap, time::Duration};

use announcer::Announcer;
use baton_schema::{Mac, Reason};
use client::Client;

use super::{
    context::HandoffContext,
    mode::{Activity, Frame, HandoffMode},
    responder::{self, MAX_HELD_REQUESTS},
};
use crate::{
    AccessPolicy, Action, ClientMessage, ClientReply, Handoff, Instant, PortId, Renewal, Why, api::time::millis,
    context::Timers,
};

/// Clients that a node keeps any state for.
const MAX_CLIENTS: usize = 1024;

/// Every node in range hears a broadcast. If none serves its sender, each claims it at a random moment within this time.
const CLAIM_JITTER: Duration = millis(40);

/// The node whose claim still stands after this long answers the client.
const CLAIM_WAIT: Duration = millis(150);

/// A node does not take back a client that it lost this lately, since frames from before the move may still be queued.
const HOLD_DOWN: Duration = millis(50);

#[derive(Default)]
pub(super) struct Beacon {
    announcer: Announcer,
    clients: BTreeMap<Mac, (PortId, State)>,
    /// Every client has one, and its state says what is due.
    timers: Timers<Mac>,
}

enum State {
    /// This node will claim the client unless another does first. The requests await an answer.
    Claiming(Vec<ClientMessage>),
    /// It has done so, and waits to see whether the claim stands.
    Claimed(Vec<ClientMessage>),
    Serving(Client),
    /// Another node has just taken the client.
    HoldDown,
    /// It fell silent without having used its lease, as made-up MACs do. It is probed once, and then loses the lease.
    UnusedLease {
        since: Instant,
        is_probed: bool,
    },
}

impl HandoffMode for Beacon {
    fn policy() -> AccessPolicy {
        AccessPolicy {
            host_mask: true,
            renewal: Renewal::ByRecordAge,
            shared_medium: true,
            follows_traffic: true,
            silent_clients: true,
        }
    }

    fn on_frame(&mut self, cx: &mut HandoffContext<'_>, Frame { port, mac, at, message, .. }: Frame) {
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&mac) {
            return cx.base.count_drop(Reason::TableFull);
        }
        match self.clients.get_mut(&mac) {
            Some((served_on, State::Serving(client))) if *served_on == port => {
                client.on_frame(at, &message);
                answer(cx, port, mac, &message);
            }
            _ if message.is_broadcast() => self.on_broadcast(cx, port, mac, message),
            _ => self.on_unicast(cx, port, mac, at, &message),
        }
    }

    fn on_activity(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, activity: Activity) {
        let Some((port, State::Serving(client))) = self.clients.get_mut(&mac) else { return };
        if let Some(next_check) = client.check(cx, *port, mac, activity) {
            return self.timers.set(mac, next_check);
        }
        let (port, has_unused_lease, since) = (*port, client.has_unused_lease, cx.now);
        cx.directory.leave(cx.base, mac);
        self.release(cx, mac, "it is silent");
        if has_unused_lease {
            self.enter(mac, port, State::UnusedLease { since, is_probed: false }, since + cx.config.absent_after / 2);
        }
    }

    fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        let Some(&(port, State::Serving(_) | State::Claimed(_))) = self.clients.get(&mac) else { return };
        match cx.directory.get(mac).map(|record| record.leader()) {
            Some(Some(leader)) if leader == cx.me && cx.directory.port(mac) == Some(port) => {}
            // The old node let it go at the moment that it arrived here.
            Some(None) => cx.directory.retake(cx.base, mac),
            _ => {
                self.release(cx, mac, "it has moved");
                self.enter(mac, port, State::HoldDown, cx.now + HOLD_DOWN);
            }
        }
    }

    fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        self.announcer.on_ports(cx);
        let without_port = self.clients.iter().filter(|(_, (port, _))| cx.mode(*port) != Some(Handoff::Beacon));
        for mac in without_port.map(|(mac, _)| *mac).collect::<Vec<_>>() {
            if self.is_member(mac) {
                cx.directory.leave(cx.base, mac);
            }
            self.release(cx, mac, "its interface is down");
        }
    }

    fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        self.announcer.on_timer(cx);
        while let Some(mac) = self.timers.pop_due(cx.now) {
            if let Some((port, state)) = self.clients.remove(&mac) {
                self.advance(cx, port, mac, state);
            }
        }
    }

    fn deadline(&self) -> Instant {
        self.announcer.deadline().min(self.timers.deadline())
    }

    fn resume(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        self.take_over(cx, port, mac, Why::RESTARTED);
    }

    fn served(&self) -> Vec<Mac> {
        self.clients.keys().copied().filter(|mac| self.is_member(*mac)).collect()
    }

    fn is_member(&self, mac: Mac) -> bool {
        matches!(self.clients.get(&mac), Some((_, State::Serving(_) | State::Claimed(_))))
    }
}

impl Beacon {
    /// A client that is not served on this port has sent to every node in range.
    fn on_broadcast(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, message: ClientMessage) {
        match self.clients.get_mut(&mac) {
            Some((_, State::Claiming(requests) | State::Claimed(requests))) => {
                requests.truncate(MAX_HELD_REQUESTS - 1);
                requests.push(message);
            }
            Some((_, State::Serving(_) | State::HoldDown)) => {}
            Some((_, State::UnusedLease { .. })) | None => {
                if responder::is_request(cx, &message) && !is_served_elsewhere(cx, mac) {
                    let due = cx.now + cx.base.jitter(CLAIM_JITTER);
                    self.enter(mac, port, State::Claiming(vec![message]), due);
                }
            }
        }
    }

    /// A client that is not served on this port has sent to it, and so has chosen this node.
    fn on_unicast(
        &mut self,
        cx: &mut HandoffContext<'_>,
        port: PortId,
        mac: Mac,
        at: Instant,
        message: &ClientMessage,
    ) {
        let is_stale = matches!(self.clients.get(&mac), Some((_, State::HoldDown))) || cx.has_moved_since(mac, at);
        answer(cx, port, mac, message);
        if is_stale || cx.directory.get(mac).is_none() {
            return;
        }
        if matches!(message, ClientMessage::Neighbour { request: false, .. }) {
            // It has only answered a probe, and may still point at another node.
            self.take_over(cx, port, mac, Why::FOUND);
            cx.steer(port, mac);
        } else {
            self.take_over(cx, port, mac, Why::FOLLOWED_BEACON);
        }
    }

    fn take_over(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, why: Why) {
        let from = cx.directory.leader(mac);
        cx.take_over(port, mac, why);
        cx.log_handoff(mac, from, why);
        self.serve(cx, port, mac, Client::new(cx.now));
    }

    /// The client's timer is due. It is forgotten unless it enters another state.
    fn advance(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, state: State) {
        match state {
            State::Claiming(requests) => {
                if !is_served_elsewhere(cx, mac) && cx.directory.make_room(cx.base, mac) {
                    cx.take_over(port, mac, Why::ASKED);
                    self.enter(mac, port, State::Claimed(requests), cx.now + CLAIM_WAIT);
                }
            }
            State::Claimed(requests) => {
                let mut client = Client::new(cx.now);
                for request in &requests {
                    client.on_frame(cx.now, request);
                    answer(cx, port, mac, request);
                }
                cx.log_handoff(mac, None, Why::ASKED);
                self.serve(cx, port, mac, client);
            }
            State::Serving(client) => {
                cx.base.act(Action::ReadClient(mac));
                self.serve(cx, port, mac, client);
            }
            State::HoldDown => {}
            // It has spoken to another node since.
            State::UnusedLease { since, .. } if cx.directory.entry(mac).is_none_or(|it| it.leader_since > since) => {}
            State::UnusedLease { since, is_probed: false } => {
                cx.probe_client(port, mac);
                self.enter(mac, port, State::UnusedLease { since, is_probed: true }, since + cx.config.absent_after);
            }
            State::UnusedLease { is_probed: true, .. } => cx.directory.revoke_lease(cx.base, mac),
        }
    }

    fn serve(&mut self, cx: &HandoffContext<'_>, port: PortId, mac: Mac, client: Client) {
        self.enter(mac, port, State::Serving(client), cx.now + client::check_interval(&cx.config));
    }

    fn enter(&mut self, mac: Mac, port: PortId, state: State, due: Instant) {
        self.clients.insert(mac, (port, state));
        self.timers.set(mac, due);
    }

    fn release(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, why: &'static str) {
        let Some((port, state)) = self.clients.remove(&mac) else { return };
        self.timers.cancel(mac);
        cx.directory.stop_delivering_on(cx.base, mac, port);
        if matches!(state, State::Serving(_)) {
            cx.log_release(mac, why);
        }
    }
}

fn answer(cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, message: &ClientMessage) {
    responder::answer(cx, Beacon::policy(), port, mac, message);
    // The kernel answers requests for the gateway only from clients that this node serves already.
    if let ClientMessage::Neighbour { request: true, sender, target, .. } = *message
        && cx.is_virtual_gateway(target)
        && !sender.is_unspecified()
    {
        cx.base.reply(port, mac, ClientReply::Answer { address: target, asker: sender });
    }
}

/// Whether another node has the client, and would soon let go of it if it did not hear it. Other modes take longer.
fn is_served_elsewhere(cx: &HandoffContext<'_>, mac: Mac) -> bool {
    let leader = cx.directory.leader(mac).filter(|node| *node != cx.me && cx.topology.can_send_to(*node));
    leader.is_some_and(|leader| cx.topology.record(leader).is_none_or(|record| record.has_silent_clients))
}
