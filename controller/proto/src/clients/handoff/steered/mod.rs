//! `steered` handoff, after Amir, Danilov, Hilsdale, Musăloiu-Elefteri and Rivera, "Fast Handoff for Seamless Wireless
//! Mesh Networks". Every node that hears a client is a candidate. One that hears it clearly better than the serving
//! node joins the serving set and moves the client by ARP; the old node leaves only once the new one has agreed.

mod candidate;
mod client;
mod meter;
mod server;

use std::collections::BTreeMap;

use baton_schema::{Mac, NodeId, Reason};
use candidate::Candidate;
use client::{Client, POLICY, Transition};
use server::Server;

use super::{
    context::HandoffContext,
    mode::{Activity, Frame, HandoffMode},
};
use crate::{
    AccessPolicy, Handoff, Instant, PortId, StationEvent,
    context::Timers,
    wire::{HandoffMessage, Report},
};

/// Clients in range of one node.
const MAX_CLIENTS: usize = 1024;

#[derive(Default)]
pub(super) struct Steered {
    clients: BTreeMap<Mac, (Client, Role)>,
    timers: Timers<Mac>,
}

/// What this node is to a client.
enum Role {
    Candidate(Candidate),
    Server(Box<Server>),
}

impl HandoffMode for Steered {
    fn policy() -> AccessPolicy {
        POLICY
    }

    fn on_frame(&mut self, cx: &mut HandoffContext<'_>, Frame { port, mac, message, .. }: Frame) {
        // Of two radios that hear a client, the first is kept, or every broadcast would count twice.
        let Some((client, role)) = self.track(cx, port, mac).filter(|(client, _)| client.port == port) else {
            return;
        };
        let kind = client.on_frame(cx, &message);
        match role {
            Role::Candidate(candidate) => candidate.on_frame(cx, client, kind, &message),
            Role::Server(server) => server.on_frame(cx, client, kind, &message),
        }
        self.advance(cx, mac);
    }

    fn on_station(&mut self, _: &mut HandoffContext<'_>, _: PortId, mac: Mac, event: StationEvent) {
        if let StationEvent::Measured { signal_dbm, .. } = event
            && let Some((client, _)) = self.clients.get_mut(&mac)
        {
            client.meter.signal_dbm = Some(signal_dbm);
        }
    }

    fn on_message(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, message: &HandoffMessage) {
        let (HandoffMessage::Candidate { mac, .. }
        | HandoffMessage::Report(Report { mac, .. })
        | HandoffMessage::LeaveRequest { mac, .. }
        | HandoffMessage::LeaveAck { mac, .. }) = *message
        else {
            return;
        };
        // A node that has lost a client asks its neighbours to search, whether they have heard it or not.
        if matches!(message, HandoffMessage::Report(report) if report.giving_up)
            && let Some(&port) = cx.access_ports(|mode| mode == Handoff::Steered).first()
        {
            self.track(cx, port, mac);
        }
        match (self.clients.get_mut(&mac), message) {
            (Some((client, Role::Candidate(candidate))), HandoffMessage::Report(report)) => {
                candidate.on_report(cx, client, from, report);
            }
            (Some((client, Role::Server(server))), message) => server.on_message(cx, client, from, message),
            _ => return,
        }
        self.advance(cx, mac);
    }

    fn on_activity(&mut self, _: &mut HandoffContext<'_>, mac: Mac, activity: Activity) {
        if let Some((_, Role::Server(server))) = self.clients.get_mut(&mac) {
            server.on_activity(activity);
        }
    }

    fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        self.advance(cx, mac);
    }

    fn on_routes(&mut self, cx: &mut HandoffContext<'_>) {
        self.wake_all(cx.now);
    }

    fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        self.wake_all(cx.now);
    }

    fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        while let Some(mac) = self.timers.pop_due(cx.now) {
            self.advance(cx, mac);
        }
    }

    fn deadline(&self) -> Instant {
        self.timers.deadline()
    }

    fn resume(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        if let Some((_, role)) = self.track(cx, port, mac) {
            *role = Role::Server(Server::new(cx.now).into());
            self.advance(cx, mac);
        }
    }

    fn served(&self) -> Vec<Mac> {
        self.clients.iter().filter(|(_, (_, role))| matches!(role, Role::Server(_))).map(|(mac, _)| *mac).collect()
    }

    fn is_member(&self, mac: Mac) -> bool {
        self.clients.get(&mac).is_some_and(|(_, role)| match role {
            Role::Candidate(candidate) => candidate.has_claimed(),
            Role::Server(_) => true,
        })
    }

    fn hands_over(&self, mac: Mac) -> bool {
        self.is_member(mac)
    }

    fn awaits_takeover(&self) -> bool {
        self.clients.values().any(|(_, role)| matches!(role, Role::Server(server) if server.has_successor()))
    }
}

impl Steered {
    /// A client's state. This node starts as a candidate for one that it does not know yet.
    fn track(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) -> Option<&mut (Client, Role)> {
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&mac) {
            cx.base.count_drop(Reason::TableFull);
            return None;
        }
        let new = || (Client::new(port, mac), Role::Candidate(Candidate::new(cx.now)));
        Some(self.clients.entry(mac).or_insert_with(new))
    }

    fn wake_all(&mut self, now: Instant) {
        for mac in self.clients.keys() {
            self.timers.set(*mac, now);
        }
    }

    /// Runs a client's state machine until it has to wait. Calling this more often than needed does no harm.
    fn advance(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        while let Some((client, role)) = self.clients.get_mut(&mac) {
            client.expire_requests(cx.now);
            let transition = match role {
                _ if cx.mode(client.port) != Some(Handoff::Steered) => {
                    cx.directory.leave(cx.base, mac);
                    Transition::Forget
                }
                Role::Candidate(candidate) => candidate.advance(cx, client),
                Role::Server(server) => server.advance(cx, client),
            };
            match transition {
                Transition::Wait(until) => return self.timers.set(mac, until),
                Transition::ToServer => *role = Role::Server(Server::new(cx.now).into()),
                Transition::ToCandidate => *role = Role::Candidate(Candidate::after_serving(cx)),
                Transition::Forget => {
                    cx.directory.stop_delivering_on(cx.base, mac, client.port);
                    self.timers.cancel(mac);
                    self.clients.remove(&mac);
                }
            }
        }
    }
}
