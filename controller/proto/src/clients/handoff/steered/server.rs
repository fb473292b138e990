//! A member of a client's serving set. As its leader, it probes the client, answers it, and reports to the candidates.
//! Once another node leads, it asks to leave, and serves until that node agrees.

use std::time::Duration;

use baton_schema::NodeId;

use super::client::{Client, FrameKind, POLICY, Transition};
use crate::{
    Action, ClientMessage, ClientReply, DhcpKind, DhcpRequest, Instant, Why,
    api::time::{millis, seconds},
    clients::{
        addressing,
        handoff::{
            context::HandoffContext,
            mode::Activity,
            presence::{CHECK_INTERVAL, Presence},
            responder,
        },
    },
    transport::{Backoff, Retry},
    wire::{HandoffMessage, Report},
};

/// The time between rounds of probes, in multiples of the configured interval.
mod pace {
    /// The client is active, and a handoff is in question.
    pub const FULL: u32 = 1;
    /// The client has stopped answering.
    pub const SEARCHING: u32 = 2;
    /// The client is active, or a handoff is in question.
    pub const WATCHFUL: u32 = 5;
    pub const IDLE: u32 = 40;
}

/// While a candidate is ahead, each round has this many probes. A walk leaves about a second in which to tell a real
/// lead from luck, and that takes a hundred samples.
const BURST_PROBES: u32 = 5;

/// A client is active for this long after its last packet.
const ACTIVE_TIMEOUT: Duration = seconds(3);

/// After this many rounds without an answer, unicast probes go too; after so many, the client counts as lost.
const SUSPECT_AFTER: u8 = 2;
const LOST_AFTER: u8 = SUSPECT_AFTER + 5;

/// The neighbours are asked to search for a lost client in so many quick rounds, and then slowly until it is absent.
const SEARCH_ROUNDS: u8 = 8;

/// A client that gave this many unicast answers and no broadcast one cannot be made to answer by broadcast.
const UNICAST_ONLY_AFTER: u8 = 8;

/// A handoff is in question only while a candidate hears at least this share of what the leader hears.
const MIN_CANDIDATE_SHARE: f32 = 0.25;

/// A candidate is forgotten after this long without a report.
const CANDIDATE_TIMEOUT: Duration = seconds(5);
const MAX_CANDIDATES: usize = 16;

/// The ARP that steers a client may be lost, so it is repeated at intervals that double from the first to the second.
const MIN_STEER_INTERVAL: Duration = millis(100);
const MAX_STEER_INTERVAL: Duration = seconds(8);

/// The time between leave requests, and how long either side waits for the other before it carries on alone.
const LEAVE_RETRY_INTERVAL: Duration = millis(40);
const LEAVE_TIMEOUT: Duration = seconds(1);

pub(super) struct Server {
    presence: Presence,
    /// When the last packet went to or from the client.
    active: Option<Instant>,
    round_due: Instant,
    /// The round's further probes: when the next is due, and the time between them.
    burst: Option<(Instant, Duration)>,
    /// Rounds since the client was last heard.
    misses: u8,
    unicast_answers: u8,
    candidates: Vec<CandidateReport>,
    steer_due: Instant,
    /// The wait after the next steering.
    steer_interval: Duration,
    answered_dhcp: Option<Instant>,
    /// Since when the serving set has had other members.
    shared_since: Option<Instant>,
    leave: Option<LeaveRequest>,
}

struct CandidateReport {
    node: NodeId,
    level: f32,
    is_ahead: bool,
    at: Instant,
}

struct LeaveRequest {
    leader: NodeId,
    serial: u32,
    since: Instant,
    retry: Retry,
    is_acknowledged: bool,
}

impl Server {
    pub fn new(now: Instant) -> Self {
        Self {
            presence: Presence::new(now),
            active: None,
            round_due: now,
            burst: None,
            misses: 0,
            unicast_answers: 0,
            candidates: Vec::new(),
            steer_due: now,
            steer_interval: MIN_STEER_INTERVAL,
            answered_dhcp: None,
            shared_since: None,
            leave: None,
        }
    }

    /// Whether another node could take the client over, or is doing so.
    pub fn has_successor(&self) -> bool {
        !self.candidates.is_empty() || self.leave.is_some()
    }

    pub fn on_frame(&mut self, cx: &HandoffContext<'_>, client: &mut Client, kind: FrameKind, message: &ClientMessage) {
        self.presence.on_frame(cx.now, message);
        self.misses = 0;
        match kind {
            FrameKind::Broadcast => client.meter.count_expected(cx),
            FrameKind::UnicastAnswer => self.unicast_answers = self.unicast_answers.saturating_add(1),
            FrameKind::BroadcastAnswer | FrameKind::Unicast => {}
        }
    }

    pub fn on_activity(&mut self, Activity { heard, delivered }: Activity) {
        self.active = heard.max(delivered);
        if self.presence.on_traffic(heard) {
            self.misses = 0;
        }
    }

    pub fn on_message(
        &mut self,
        cx: &mut HandoffContext<'_>,
        client: &mut Client,
        from: NodeId,
        message: &HandoffMessage,
    ) {
        let leads = cx.directory.leader(client.mac) == Some(cx.me);
        match *message {
            HandoffMessage::Candidate { level, has_gateway, answers_all, urgent, .. } if leads => {
                client.answers_by_broadcast |= answers_all;
                // One that may not take the client still gets reports, but must not hold back one that may.
                self.note_candidate(cx, client, from, if has_gateway || !cx.has_gateway() { level } else { 0.0 });
                if urgent {
                    let report = Report { comparable: false, ..self.report(cx, client) };
                    cx.base.send(from, HandoffMessage::Report(report));
                }
            }
            HandoffMessage::LeaveRequest { mac, serial } if leads => {
                cx.steer(client.port, mac);
                cx.base.send(from, HandoffMessage::LeaveAck { mac, serial });
            }
            HandoffMessage::LeaveAck { serial, .. } => {
                if let Some(leave) = &mut self.leave {
                    leave.is_acknowledged |= (leave.leader, leave.serial) == (from, serial);
                }
            }
            _ => {}
        }
    }

    pub fn advance(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Transition {
        match cx.directory.get(client.mac).map(|record| (record.leader(), record.steered)) {
            None => Transition::Forget,
            // It has chosen its leader, on an interface in another mode.
            Some((Some(_), false)) => {
                cx.log_release(client.mac, "it has moved");
                Transition::Forget
            }
            Some((Some(leader), true)) if leader == cx.me => self.lead(cx, client),
            Some((Some(leader), true)) => self.ask_to_leave(cx, client, leader),
            Some((None, _)) => self.take_back(cx, client),
        }
    }

    fn note_candidate(&mut self, cx: &HandoffContext<'_>, client: &Client, node: NodeId, level: f32) {
        self.candidates.retain(|candidate| candidate.node != node);
        if self.candidates.len() < MAX_CANDIDATES {
            self.candidates.push(CandidateReport { node, level, is_ahead: level > client.meter.level(cx), at: cx.now });
        }
    }

    fn ask_to_leave(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client, leader: NodeId) -> Transition {
        let (now, mac) = (cx.now, client.mac);
        client.requests.clear();
        self.leave.take_if(|leave| leave.leader != leader);
        let leave = self.leave.get_or_insert_with(|| LeaveRequest {
            leader,
            serial: cx.base.rng.u32(..),
            since: now,
            retry: Retry::new(now),
            is_acknowledged: false,
        });
        let has_timed_out = now - leave.since >= LEAVE_TIMEOUT;
        // A node that is cut off must assume that the new leader is alive, and the better one to serve.
        if has_timed_out && (cx.has_gateway() || cx.topology.reaches(leader)) {
            return self.take_back(cx, client);
        }
        if leave.is_acknowledged || has_timed_out {
            cx.directory.leave(cx.base, mac);
            cx.log_release(mac, "another node has taken hold");
            return Transition::ToCandidate;
        }
        if leave.retry.poll(now, Backoff::constant(LEAVE_RETRY_INTERVAL)) {
            cx.base.send(leader, HandoffMessage::LeaveRequest { mac, serial: leave.serial });
        }
        Transition::Wait(leave.retry.deadline())
    }

    fn take_back(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Transition {
        client.join(cx, Why::TAKEN_BACK);
        (self.steer_due, self.steer_interval) = (cx.now, MIN_STEER_INTERVAL);
        self.lead(cx, client)
    }

    fn lead(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Transition {
        self.leave = None;
        self.answer_requests(cx, client);
        if !self.presence.check(cx, POLICY, client.port, client.mac) {
            return Transition::Forget;
        }
        self.evict_dead_members(cx, client);
        self.steer_if_due(cx, client);
        self.round_due = self.round_due.min(cx.now + self.round_interval(cx, client));
        if self.round_due <= cx.now {
            self.run_round(cx, client);
        }
        self.continue_burst(cx, client);

        let burst_due = self.burst.map_or(Instant::NEVER, |(due, _)| due);
        let eviction_due = self.shared_since.map_or(Instant::NEVER, |since| since + LEAVE_TIMEOUT);
        Transition::Wait(self.round_due.min(self.steer_due).min(burst_due).min(eviction_due))
    }

    fn answer_requests(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) {
        let (port, mac) = (client.port, client.mac);
        if let Some(source) = client.source.take() {
            addressing::adopt(cx.base, cx.directory, mac, source);
        }
        for (_, message) in std::mem::take(&mut client.requests) {
            match &message {
                ClientMessage::Neighbour { sender, target, .. } if message.tested().is_none() => {
                    cx.base.reply(port, mac, ClientReply::Answer { address: *target, asker: *sender });
                }
                ClientMessage::Dhcp(request) if self.precedes_heartbeat(cx, client, request) => {}
                ClientMessage::Dhcp(_) => {
                    self.answered_dhcp = Some(cx.now);
                    responder::answer(cx, POLICY, port, mac, &message);
                }
                _ => responder::answer(cx, POLICY, port, mac, &message),
            }
        }
    }

    /// Left unanswered, the unicast renewal at T1 is followed by the broadcast at T2, which is the heartbeat. A client
    /// that renews later than it was told to has timers of its own, and must be answered.
    fn precedes_heartbeat(&self, cx: &HandoffContext<'_>, client: &Client, request: &DhcpRequest) -> bool {
        let is_on_time = cx.within(cx.config.steering.heartbeat + seconds(1), self.answered_dhcp);
        let keeps_address = request.current.is_some() && request.current == cx.directory.ipv4(client.mac);
        request.kind == DhcpKind::Request && !request.broadcast && is_on_time && keeps_address
    }

    /// A member that never asks to leave is dead, and its share of the bi-cast is wasted.
    fn evict_dead_members(&mut self, cx: &mut HandoffContext<'_>, client: &Client) {
        self.shared_since = cx.directory.has_several_servers(client.mac).then(|| self.shared_since.unwrap_or(cx.now));
        if self.shared_since.take_if(|since| cx.now - *since >= LEAVE_TIMEOUT).is_some() {
            cx.directory.serve_alone(cx.base, client.mac);
        }
    }

    fn steer_if_due(&mut self, cx: &mut HandoffContext<'_>, client: &Client) {
        if cx.now < self.steer_due {
            return;
        }
        // Cut off from the gateways, this node may have lost the client to another without hearing of it.
        if cx.has_gateway() || self.steer_interval == MIN_STEER_INTERVAL {
            cx.steer(client.port, client.mac);
        }
        self.steer_due = cx.now + self.steer_interval;
        self.steer_interval = MAX_STEER_INTERVAL.min(2 * self.steer_interval);
    }

    /// Reports go just before the probe, when every node has heard or missed the last answer.
    fn run_round(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) {
        let now = cx.now;
        cx.base.act(Action::ReadClient(client.mac));
        self.candidates.retain(|candidate| now - candidate.at < CANDIDATE_TIMEOUT);
        client.answers_only_by_unicast = !client.answers_by_broadcast && self.unicast_answers >= UNICAST_ONLY_AFTER;
        self.round_due = now + self.round_interval(cx, client);
        self.send_reports(cx, client);

        let Some(address) = client.address(cx).filter(|_| !cx.config.steering.probe_interval.is_zero()) else { return };
        client.probe_for_all(cx, address);
        if !client.answers_by_broadcast || self.misses >= SUSPECT_AFTER {
            client.probe(cx);
        }
        self.misses = self.misses.saturating_add(1);
        let is_close = client.answers_by_broadcast
            && self.is_handoff_in_question(cx, client)
            && self.candidates.iter().any(|candidate| candidate.is_ahead);
        let gap = (self.round_due - now) / BURST_PROBES;
        self.burst = is_close.then_some((now + gap, gap));
    }

    /// These probes only feed the meters, since a short stall must not count as many misses.
    fn continue_burst(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) {
        if let Some((due, gap)) = self.burst.take_if(|(due, _)| *due <= cx.now)
            && let Some(address) = client.address(cx)
        {
            client.probe_for_all(cx, address);
            self.burst = (due + gap + gap / 2 < self.round_due).then_some((due + gap, gap));
        }
    }

    /// They go to the candidates, and to every neighbour once the client is lost.
    fn send_reports(&self, cx: &mut HandoffContext<'_>, client: &Client) {
        let report = self.report(cx, client);
        let mut readers: Vec<NodeId> = self.candidates.iter().map(|candidate| candidate.node).collect();
        if self.misses >= LOST_AFTER {
            readers.extend(cx.topology.neighbours());
        }
        readers.sort();
        readers.dedup();
        for node in readers {
            cx.base.send(node, HandoffMessage::Report(report));
        }
    }

    fn report(&self, cx: &HandoffContext<'_>, client: &Client) -> Report {
        let (expected, expected_squares) = client.meter.expected(cx);
        let best = self.candidates.iter().max_by(|a, b| a.level.total_cmp(&b.level));
        Report {
            mac: client.mac,
            level: client.meter.level(cx),
            expected,
            expected_squares,
            best_rival: best.map(|candidate| (candidate.node, candidate.level)),
            next_report_ms: (self.round_due - cx.now).as_millis().try_into().unwrap_or(u16::MAX),
            has_gateway: cx.has_gateway(),
            giving_up: self.misses >= LOST_AFTER || cx.leaving,
            probe_yourself: client.answers_only_by_unicast,
            signal_dbm: client.meter.signal_dbm,
            comparable: true,
        }
    }

    fn is_handoff_in_question(&self, cx: &HandoffContext<'_>, client: &Client) -> bool {
        let least = MIN_CANDIDATE_SHARE * client.meter.level(cx);
        client.meter.can_be_beaten(cx) && self.candidates.iter().any(|candidate| candidate.level > least)
    }

    fn round_interval(&self, cx: &HandoffContext<'_>, client: &Client) -> Duration {
        let interval = cx.config.steering.probe_interval;
        if cx.leaving {
            return LEAVE_RETRY_INTERVAL;
        }
        if interval.is_zero() {
            return CHECK_INTERVAL / 2;
        }
        // The last probe counts as missed until its answer comes.
        let is_searching = self.misses > SUSPECT_AFTER && self.misses < LOST_AFTER + SEARCH_ROUNDS;
        let multiple = match (cx.within(ACTIVE_TIMEOUT, self.active), self.is_handoff_in_question(cx, client)) {
            (true, true) => pace::FULL,
            _ if is_searching => pace::SEARCHING,
            (true, false) | (false, true) => pace::WATCHFUL,
            (false, false) => pace::IDLE,
        };
        CHECK_INTERVAL.min(interval * multiple).max(interval)
    }
}
