//! A node that hears a client and does not serve it. It reports how well, and takes the client over when it should.

use std::time::Duration;

use baton_schema::{Family, NodeId};

use super::{
    client::{Client, FrameKind, Transition},
    meter,
};
use crate::{
    ClientMessage, DhcpKind, Instant, Why,
    api::time::{millis, seconds},
    clients::{addressing, handoff::context::HandoffContext},
    wire::{HandoffMessage, Report},
};

/// A candidate forgets a client that it has not heard for this long, or for three heartbeats if there are no probes.
const FORGET_AFTER: Duration = seconds(8);

/// A client that has sent to this node's MAC this lately takes it for its gateway.
const ADDRESSED_TIMEOUT: Duration = seconds(1);

/// The least time between two of a candidate's reports.
const REPORT_INTERVAL: Duration = millis(200);

/// A leader that is late with its report is polled this often, and so many times, before it counts as dead.
const POLL_INTERVAL: Duration = millis(150);
const MAX_POLLS: u8 = 3;

/// Before it joins, a candidate checks that unicast works both ways: so many quick probes, and slow ones after those.
const QUICK_PROBES: u8 = 4;
const QUICK_PROBE_INTERVAL: Duration = millis(50);
const SLOW_PROBE_INTERVAL: Duration = millis(300);

/// The candidates' first probes are spread over this time, and the one that hears the client best goes first.
const PROBE_SPREAD: Duration = millis(80);

/// Each node that hears a new client claims it at a random moment within this time.
const CLAIM_JITTER: Duration = millis(40);

/// The node whose claim still stands after this long answers the client.
const CLAIM_WAIT: Duration = millis(150);

/// A node that has no gateway waits this long before it claims a client, to let any other win.
const NO_GATEWAY_DELAY: Duration = millis(800);

/// A client that has sent this many DHCP messages and still has no address is not heard by the node that claimed it.
const MAX_DHCP_ATTEMPTS: u8 = 3;

/// A request that follows another after this long is a retry, and not the next step of an answered exchange.
const RETRY_GAP: Duration = millis(500);

/// Answers to somebody's probes show for this long that a node serves the client, even one that this node cannot reach.
const OTHER_SERVER_TIMEOUT: Duration = seconds(5);

pub(super) struct Candidate {
    state: State,
    heard: Instant,
    /// The leader that `report_due` and `polls` are about. It is never this node.
    leader: Option<NodeId>,
    report_due: Instant,
    polls: u8,
    has_had_leader: bool,
    leader_has_gateway: bool,
    /// When this node last reported to the leader.
    reported: Instant,
    /// DHCP messages from the client while it had no address.
    dhcp_attempts: u8,
    /// When the client last asked for something that it cannot do without, and whether that was a retry.
    blocked_request: Option<(Instant, bool)>,
    served_by_other: Option<Instant>,
    /// When the client last sent to this node's MAC.
    addressed: Option<Instant>,
    /// A former server goes on delivering until then, for the sources that have not learnt of the move.
    linger_until: Option<Instant>,
    /// This node has served the client, which may still be midway between it and the leader.
    is_former_server: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Watching,
    /// This node should take the client over, and does so when the client answers a unicast probe.
    Probing {
        why: Why,
        due: Instant,
        probes: u8,
        answered: bool,
    },
    /// The client waits for an answer and may have no address to probe, so this node will claim it unless another does.
    Claiming {
        due: Instant,
    },
    /// It has done so, and waits to see whether the claim stands.
    Claimed {
        until: Instant,
    },
}

impl Candidate {
    pub fn new(now: Instant) -> Self {
        Self {
            state: State::Watching,
            heard: now,
            leader: None,
            report_due: now,
            polls: 0,
            has_had_leader: false,
            leader_has_gateway: true,
            reported: Instant::default(),
            dhcp_attempts: 0,
            blocked_request: None,
            served_by_other: None,
            addressed: None,
            linger_until: None,
            is_former_server: false,
        }
    }

    pub fn after_serving(cx: &HandoffContext<'_>) -> Self {
        let linger_until = Some(cx.now + cx.topology.properties().linger);
        Self { linger_until, is_former_server: true, ..Self::new(cx.now) }
    }

    pub fn has_claimed(&self) -> bool {
        matches!(self.state, State::Claimed { .. })
    }

    pub fn on_frame(&mut self, cx: &HandoffContext<'_>, client: &Client, kind: FrameKind, message: &ClientMessage) {
        self.heard = cx.now;
        // The frames decide this and not the record, which may have an address from before the client rebooted.
        if message.source().is_some_and(|source| source.family() == Family::V4) {
            self.dhcp_attempts = 0;
        } else if matches!(message, ClientMessage::Dhcp(_)) {
            self.dhcp_attempts = self.dhcp_attempts.saturating_add(1);
        }
        if kind == FrameKind::Broadcast && client.is_blocked() {
            let is_retry =
                self.blocked_request.is_some_and(|(at, _)| (RETRY_GAP..FORGET_AFTER).contains(&(cx.now - at)));
            self.blocked_request = Some((cx.now, is_retry));
        }
        let took_an_offer =
            matches!(message, ClientMessage::Dhcp(it) if it.kind == DhcpKind::Request && it.server.is_some());
        if kind == FrameKind::BroadcastAnswer || took_an_offer && !cx.has_gateway() {
            self.served_by_other = Some(cx.now);
        }
        match (kind, &mut self.state) {
            (FrameKind::UnicastAnswer, State::Probing { answered, probes: 1.., .. }) => *answered = true,
            // A late answer to this node's probe does not show that the client takes it for its gateway.
            (FrameKind::UnicastAnswer, _) if self.leader.is_some() => {}
            (FrameKind::Unicast | FrameKind::UnicastAnswer, _) => self.addressed = Some(cx.now),
            (FrameKind::Broadcast | FrameKind::BroadcastAnswer, _) => {}
        }
    }

    pub fn on_report(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client, from: NodeId, report: &Report) {
        self.follow_leader(cx, client);
        if self.leader != Some(from) {
            return;
        }
        self.report_due = cx.now + millis(u64::from(report.next_report_ms) * 2) + POLL_INTERVAL;
        (self.polls, self.leader_has_gateway) = (0, report.has_gateway);
        client.meter.adopt_expected(cx, report);
        client.answers_only_by_unicast = report.probe_yourself;
        if cx.now - self.reported >= REPORT_INTERVAL {
            self.send_report(cx, client, from, false);
        }
        if report.comparable && meter::is_left_behind(client.meter.level(cx), report) {
            self.is_former_server = false;
        }
        if let Some(why) = self.reason_to_take_over(cx, client, report) {
            self.begin_probing(cx, client, why);
        } else {
            self.state = State::Watching;
            if client.answers_only_by_unicast {
                client.probe(cx);
            }
        }
    }

    pub fn advance(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Transition {
        let (now, steering) = (cx.now, &cx.config.steering);
        let forget_at =
            self.heard + if steering.probe_interval.is_zero() { 3 * steering.heartbeat } else { FORGET_AFTER };
        if let State::Claimed { until } = self.state {
            if cx.directory.leader(client.mac) == Some(cx.me) {
                return if now < until { Transition::Wait(until) } else { serve(cx, client, None, Why::ASKED) };
            }
            // Another node's claim has won, and that node answers.
            (self.state, self.linger_until) = (State::Watching, Some(now));
            client.requests.clear();
        }
        if now >= forget_at || cx.leaving {
            return Transition::Forget;
        }
        if self.linger_until.take_if(|until| *until <= now).is_some() {
            cx.directory.stop_delivering_on(cx.base, client.mac, client.port);
        }
        self.follow_leader(cx, client);

        let mut wake = self.linger_until.map_or(forget_at, |until| until.min(forget_at));
        if self.poll_leader(cx, client) {
            wake = wake.min(self.report_due);
        } else {
            self.consider_unserved(cx, client);
        }
        match self.advance_takeover(cx, client) {
            Transition::Wait(due) => Transition::Wait(due.min(wake)),
            transition => transition,
        }
    }

    fn reason_to_take_over(&self, cx: &HandoffContext<'_>, client: &Client, report: &Report) -> Option<Why> {
        let (level, steering) = (client.meter.level(cx), &cx.config.steering);
        if report.has_gateway && !cx.has_gateway() {
            None
        } else if report.giving_up {
            Some(Why::GIVEN_UP)
        } else if !report.has_gateway && cx.has_gateway() {
            Some(Why::NO_GATEWAY)
        } else if !report.comparable {
            None
        } else if meter::has_stronger_signal(steering, level, client.meter.signal_dbm, report) {
            Some(Why::STRONGER)
        } else {
            let is_best = report.best_rival.is_none_or(|(node, theirs)| node == cx.me || level >= theirs);
            (is_best && meter::beats(steering, level, report, self.is_former_server)).then_some(Why::HEARD_BETTER)
        }
    }

    /// Starts afresh if the record names another leader.
    fn follow_leader(&mut self, cx: &HandoffContext<'_>, client: &Client) {
        let leader = cx.directory.leader(client.mac).filter(|leader| *leader != cx.me);
        if leader != self.leader && !self.has_claimed() {
            (self.leader, self.state, self.report_due, self.polls) = (leader, State::Watching, cx.now, 0);
            self.has_had_leader |= leader.is_some();
            self.dhcp_attempts = self.dhcp_attempts.min(1);
        }
    }

    /// Asks the leader for its report if that is late. Returns whether a leader still counts as serving the client.
    fn poll_leader(&mut self, cx: &mut HandoffContext<'_>, client: &Client) -> bool {
        let is_steered = cx.directory.get(client.mac).is_some_and(|record| record.steered);
        let is_heard = self.dhcp_attempts < MAX_DHCP_ATTEMPTS;
        match self.leader.filter(|leader| is_steered && is_heard && cx.topology.can_send_to(*leader)) {
            Some(_) if cx.now < self.report_due => true,
            Some(leader) if self.polls < MAX_POLLS => {
                self.send_report(cx, client, leader, true);
                (self.polls, self.report_due) = (self.polls + 1, cx.now + POLL_INTERVAL);
                true
            }
            _ => false,
        }
    }

    /// No node that this one can talk to serves the client.
    fn consider_unserved(&mut self, cx: &mut HandoffContext<'_>, client: &Client) {
        if !self.may_take_unserved(cx, client) {
            self.state = State::Watching;
        } else if client.is_blocked() && !matches!(self.state, State::Claiming { .. }) {
            let delay = if cx.has_gateway() { Duration::ZERO } else { NO_GATEWAY_DELAY };
            self.state = State::Claiming { due: cx.now + delay + cx.base.jitter(CLAIM_JITTER) };
        } else {
            self.begin_probing(cx, client, if self.leader.is_some() { Why::NODE_SILENT } else { Why::UNSERVED });
        }
    }

    fn may_take_unserved(&self, cx: &HandoffContext<'_>, client: &Client) -> bool {
        let needs_this_node = client.is_blocked() || cx.within(ADDRESSED_TIMEOUT, self.addressed);
        let has_other_server = cx.within(OTHER_SERVER_TIMEOUT, self.served_by_other);
        let has_retried = matches!(self.blocked_request, Some((_, true)));
        // It has chosen its leader, on an interface in another mode.
        if self.leader.is_some() && cx.directory.get(client.mac).is_some_and(|record| !record.steered) {
            return needs_this_node;
        }
        match (cx.has_gateway(), self.has_had_leader) {
            (true, true) => true,
            (true, false) => !has_other_server,
            // The leader that this node is cut off from may well have answered.
            (false, true) if client.is_blocked() && !has_retried => !self.leader_has_gateway,
            (false, _) => needs_this_node && !has_other_server || !self.leader_has_gateway,
        }
    }

    fn begin_probing(&mut self, cx: &mut HandoffContext<'_>, client: &Client, why: Why) {
        if self.state == State::Watching && client.address(cx).is_some() {
            let wait = PROBE_SPREAD.mul_f32(1.0 - client.meter.share(cx)) + cx.base.jitter(PROBE_SPREAD / 8);
            self.state = State::Probing { why, due: cx.now + wait, probes: 0, answered: false };
        }
    }

    fn advance_takeover(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Transition {
        let now = cx.now;
        match self.state {
            State::Watching => Transition::Wait(Instant::NEVER),
            State::Probing { why, answered: true, .. } if cx.directory.make_room(cx.base, client.mac) => {
                // What it asked earlier was the old node's to answer.
                client.requests.clear();
                client.join(cx, why);
                serve(cx, client, self.leader, why)
            }
            State::Probing { due, .. } | State::Claiming { due } | State::Claimed { until: due } if now < due => {
                Transition::Wait(due)
            }
            State::Probing { why, probes, .. } => {
                client.probe(cx);
                let due = now + if probes < QUICK_PROBES { QUICK_PROBE_INTERVAL } else { SLOW_PROBE_INTERVAL };
                self.state = State::Probing { why, due, probes: probes.saturating_add(1), answered: false };
                Transition::Wait(due)
            }
            State::Claiming { .. } if cx.directory.make_room(cx.base, client.mac) => {
                client.join(cx, Why::ASKED);
                (self.state, self.linger_until) = (State::Claimed { until: now + CLAIM_WAIT }, None);
                Transition::Wait(now + CLAIM_WAIT)
            }
            State::Claiming { .. } | State::Claimed { .. } => Transition::Forget,
        }
    }

    /// An `urgent` report asks for the leader's own at once.
    fn send_report(&mut self, cx: &mut HandoffContext<'_>, client: &Client, leader: NodeId, urgent: bool) {
        self.reported = cx.now;
        let (mac, level, answers_all) = (client.mac, client.meter.level(cx), client.answers_by_broadcast);
        let has_gateway = cx.has_gateway();
        cx.base.send(leader, HandoffMessage::Candidate { mac, level, has_gateway, answers_all, urgent });
    }
}

/// This node leads the serving set, and starts to act as the client's server.
fn serve(cx: &mut HandoffContext<'_>, client: &Client, from: Option<NodeId>, why: Why) -> Transition {
    if let Some(source) = client.source {
        addressing::adopt(cx.base, cx.directory, client.mac, source);
    }
    cx.log_handoff(client.mac, from, why);
    Transition::ToServer
}
