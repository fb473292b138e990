//! `steered` handoff, after Amir, Danilov, Hilsdale, Musăloiu-Elefteri and Rivera, "Fast Handoff for Seamless Wireless
//! Mesh Networks". Every node that hears a client is a candidate. One that hears it clearly better than the serving
//! node joins the serving set and moves the client by ARP; the old node leaves only once the new one has agreed.

mod candidate;
mod meter;
mod server;

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Family, Ip, Mac, NodeId, Reason};
use candidate::Candidate;
use meter::Meter;
use server::Server;

use super::HandoffContext;
use crate::{
    ClientMessage, DhcpKind, Handoff, Instant, PortId, Why, api::time::seconds, context::Timers, wire::HandoffMessage,
};

/// Clients in range of one node.
const MAX_WATCHED: usize = 1024;

/// A question that has waited this long has been asked again, or answered by another node.
const QUESTION_LASTS: Duration = seconds(2);
const MAX_QUESTIONS: usize = 6;

#[derive(Default)]
pub(super) struct Steered {
    clients: BTreeMap<Mac, (Client, Role)>,
    timers: Timers<Mac>,
}

/// What a node knows of a client in range, in either role.
struct Client {
    mac: Mac,
    port: PortId,
    meter: Meter,
    /// The address that it was last seen to use.
    source: Option<Ip>,
    /// It is known to answer a probe for all by broadcast.
    answers_all: bool,
    /// It is known not to, so its unicast answers must do for a measure.
    probe_yourself: bool,
    /// What only the serving node answers: DHCP, solicitations, tests of addresses and requests for the gateway.
    questions: Vec<(Instant, ClientMessage)>,
}

enum Role {
    Candidate(Candidate),
    Server(Box<Server>),
}

/// What a role does next.
enum Step {
    Wait(Instant),
    Become(Role),
    Forget,
}

/// What a frame means to the measurement.
#[derive(Clone, Copy, PartialEq)]
enum Sign {
    BroadcastAnswer,
    UnicastAnswer,
    /// Any other broadcast: usually the DHCP heartbeat.
    Broadcast,
    Unicast,
}

impl Steered {
    pub fn on_frame(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, said: ClientMessage) {
        // Of two radios that hear a client, the first is kept, or every broadcast would count twice.
        let Some((client, role)) = self.watch(cx, port, mac).filter(|(client, _)| client.port == port) else {
            return;
        };
        let sign = client.note(cx, &said);
        match role {
            Role::Candidate(candidate) => candidate.on_frame(cx, client, sign, &said),
            Role::Server(server) => server.on_frame(cx, client, sign, &said),
        }
        self.step(cx, mac);
    }

    pub fn on_unicast(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, message: HandoffMessage) {
        let mac = match message {
            HandoffMessage::Candidate { mac, .. }
            | HandoffMessage::LeaveRequest { mac, .. }
            | HandoffMessage::LeaveAck { mac, .. } => mac,
            HandoffMessage::Report(report) => report.mac,
            HandoffMessage::Approach { .. } | HandoffMessage::ProbeRequest(_) => return,
        };
        // A node that has lost a client asks its neighbours to look, whether they have heard it or not.
        let first_port = cx.ports.keys().copied().find(|port| cx.mode(*port) == Some(Handoff::Steered));
        if let Some(port) = first_port.filter(|_| matches!(message, HandoffMessage::Report(report) if report.giving_up))
        {
            self.watch(cx, port, mac);
        }
        match (self.clients.get_mut(&mac), message) {
            (Some((client, Role::Candidate(candidate))), HandoffMessage::Report(report)) => {
                candidate.on_report(cx, client, from, report);
            }
            (Some((client, Role::Server(server))), message) => server.on_unicast(cx, client, from, message),
            _ => return,
        }
        self.step(cx, mac);
    }

    pub fn on_activity(&mut self, mac: Mac, heard: Option<Instant>, delivered: Option<Instant>) {
        if let Some((_, Role::Server(server))) = self.clients.get_mut(&mac) {
            server.on_activity(heard, delivered);
        }
    }

    pub fn on_signal(&mut self, mac: Mac, signal_dbm: i8) {
        if let Some((client, _)) = self.clients.get_mut(&mac) {
            client.meter.signal_dbm = Some(signal_dbm);
        }
    }

    pub fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        self.step(cx, mac);
    }

    pub fn on_routes(&mut self, cx: &mut HandoffContext<'_>) {
        self.clients.keys().for_each(|mac| self.timers.set(*mac, cx.now));
    }

    pub fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        self.on_routes(cx);
    }

    pub fn resume(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        if let Some((_, role)) = self.watch(cx, port, mac) {
            *role = Role::Server(Server::new(cx.now).into());
            self.step(cx, mac);
        }
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        while let Some(mac) = self.timers.pop_due(cx.now) {
            self.step(cx, mac);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }

    /// Whether this node is in the client's serving set on purpose.
    pub fn serves(&self, mac: Mac) -> bool {
        self.clients.get(&mac).is_some_and(|(_, role)| match role {
            Role::Candidate(candidate) => candidate.has_claimed(),
            Role::Server(_) => true,
        })
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.clients.iter().filter(|(_, (_, role))| matches!(role, Role::Server(_))).map(|(mac, _)| *mac)
    }

    pub fn has_contested_clients(&self) -> bool {
        self.clients.values().any(|(_, role)| matches!(role, Role::Server(server) if server.is_contested()))
    }

    fn watch(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) -> Option<&mut (Client, Role)> {
        if self.clients.len() >= MAX_WATCHED && !self.clients.contains_key(&mac) {
            cx.base.count_drop(Reason::TableFull);
            return None;
        }
        let new = || {
            let meter = Meter::default();
            let client = Client {
                mac,
                port,
                meter,
                source: None,
                answers_all: false,
                probe_yourself: false,
                questions: Vec::new(),
            };
            (client, Role::Candidate(Candidate::new(cx.now)))
        };
        Some(self.clients.entry(mac).or_insert_with(new))
    }

    /// Lets a client's role look at the state of things and act on it. Calling it more often than needed does no harm.
    fn step(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        while let Some((client, role)) = self.clients.get_mut(&mac) {
            client.questions.retain(|(asked, _)| cx.now - *asked <= QUESTION_LASTS);
            let step = match role {
                _ if cx.mode(client.port) != Some(Handoff::Steered) => {
                    cx.directory.leave(cx.base, mac);
                    Step::Forget
                }
                Role::Candidate(candidate) => candidate.step(cx, client),
                Role::Server(server) => server.step(cx, client),
            };
            match step {
                Step::Wait(until) => return self.timers.set(mac, until),
                Step::Become(next) => *role = next,
                Step::Forget => {
                    cx.directory.stop_delivering_on(cx.base, mac, client.port);
                    self.timers.cancel(mac);
                    self.clients.remove(&mac);
                }
            }
        }
    }
}

impl Client {
    /// Counts a frame, and keeps it if it is a question.
    fn note(&mut self, cx: &HandoffContext<'_>, said: &ClientMessage) -> Sign {
        let prefix = cx.config.prefix;
        let (answer, broadcast) = match said {
            ClientMessage::Neighbour { request, broadcast, target, .. } => {
                (!request && [prefix.prober(), Ip::PROBER].contains(target), *broadcast)
            }
            ClientMessage::Solicit { .. } => (false, true),
            ClientMessage::Dhcp(request) => (false, request.broadcast),
            ClientMessage::Other { .. } => (false, false),
        };
        let sign = match (answer, broadcast) {
            (true, true) => Sign::BroadcastAnswer,
            (true, false) => Sign::UnicastAnswer,
            (false, true) => Sign::Broadcast,
            (false, false) => Sign::Unicast,
        };
        self.answers_all |= sign == Sign::BroadcastAnswer;
        if broadcast || answer && self.probe_yourself {
            self.meter.hear(cx.base);
        }
        let has_ipv6 = cx.config.ipv6.is_some();
        self.source = said.source().filter(|source| has_ipv6 || source.family() == Family::V4).or(self.source);
        if cx.is_question(said) {
            self.questions.retain(|(_, old)| {
                old != said && !matches!((old, said), (ClientMessage::Dhcp(_), ClientMessage::Dhcp(_)))
            });
            self.questions.truncate(MAX_QUESTIONS - 1);
            self.questions.push((cx.now, said.clone()));
        }
        sign
    }

    /// Whether it cannot go on without an answer, as opposed to merely renewing.
    fn is_stranded(&self) -> bool {
        self.questions.iter().any(|(_, said)| match said {
            ClientMessage::Dhcp(request) => {
                request.current.is_none() && matches!(request.kind, DhcpKind::Discover | DhcpKind::Request)
            }
            _ => true,
        })
    }

    /// The address that it answers probes for.
    fn address(&self, cx: &HandoffContext<'_>) -> Option<Ip> {
        cx.directory.contact(self.mac).or(self.source)
    }

    /// Makes this node the leader of the serving set. The reachable members stay until they ask to leave.
    fn join(&self, cx: &mut HandoffContext<'_>, why: Why) {
        let HandoffContext { base, directory, topology, .. } = cx;
        let me = base.me;
        directory.deliver_on(base, self.mac, self.port);
        directory.edit(base, self.mac, None, |record| {
            let others = record.members().filter(|node| *node != me && topology.can_send_to(*node));
            record.set_members(std::iter::once(me).chain(others));
            (record.steered, record.why) = (true, why);
        });
    }
}
