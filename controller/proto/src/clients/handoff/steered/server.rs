//! A member of a client's serving set. As its leader, it probes the client, answers it, and reports to the candidates.
//! Once another node leads, it asks to leave, and serves until that node agrees.

use std::time::Duration;

use baton_schema::NodeId;

use super::{Candidate, Client, Role, Sign, Step};
use crate::{
    Action, ClientMessage, ClientReply, DhcpKind, Instant, Notice, Why,
    api::time::{millis, seconds},
    clients::handoff::{
        HandoffContext,
        presence::{CHECK, Presence},
    },
    wire::{HandoffMessage, Report},
};

/// The pace of probes, in multiples of the configured interval: while the client is active or a handoff is in
/// question, and while neither is so. While both are, it is the interval itself.
const WATCHFUL: u32 = 5;
const IDLE: u32 = 40;

/// While a candidate is ahead, each round has this many probes. A walk leaves about a second in which to tell a real
/// lead from luck, and that takes a hundred samples.
const CLOSE_RACE: u32 = 5;

/// A client is active for this long after its last packet.
const ACTIVE_LASTS: Duration = seconds(3);

/// After this many probes without an answer, unicast ones go too; after so many more, the client counts as lost.
const SUSPECT_AFTER: u8 = 2;
const LOST_AFTER: u8 = SUSPECT_AFTER + 5;

/// The neighbours are asked to look for a lost client in so many quick rounds, and then slowly until it counts as absent.
const SEARCH_ROUNDS: u8 = 8;

/// A client that gave this many unicast answers and no broadcast one ignores probes for all.
const UNICAST_ONLY_AFTER: u8 = 8;

/// A candidate is in the running while it hears this share of what the leader hears.
const CONTENDER: f32 = 0.25;
const RIVAL_LASTS: Duration = seconds(5);
const MAX_RIVALS: usize = 16;

/// Steering is repeated after this long, then at doubling intervals up to the second figure.
const STEER_AGAIN: (Duration, Duration) = (millis(100), seconds(8));

/// Between leave requests, and how long either side waits for the other before it carries on alone.
const LEAVE_RETRY: Duration = millis(40);
const LEAVE_PATIENCE: Duration = seconds(1);

pub(super) struct Server {
    presence: Presence,
    active: Option<Instant>,
    round_due: Instant,
    /// The round's further probes: when the next is due, and the time between them.
    more_probes: Option<(Instant, Duration)>,
    /// Rounds since the client was last heard.
    misses: u8,
    unicast_answers: u8,
    rivals: Vec<Rival>,
    steer: (Instant, Duration),
    answered_dhcp: Option<Instant>,
    shared_since: Option<Instant>,
    leave: Option<Leave>,
}

struct Rival {
    node: NodeId,
    level: f32,
    is_ahead: bool,
    at: Instant,
}

struct Leave {
    leader: NodeId,
    serial: u32,
    since: Instant,
    due: Instant,
    granted: bool,
}

impl Server {
    pub fn new(now: Instant) -> Self {
        Self {
            presence: Presence::new(now),
            active: None,
            round_due: now,
            more_probes: None,
            misses: 0,
            unicast_answers: 0,
            rivals: Vec::new(),
            steer: (now, STEER_AGAIN.0),
            answered_dhcp: None,
            shared_since: None,
            leave: None,
        }
    }

    pub fn is_contested(&self) -> bool {
        !self.rivals.is_empty() || self.leave.is_some()
    }

    pub fn on_frame(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client, sign: Sign, said: &ClientMessage) {
        self.presence.hear_frame(cx.now, said);
        self.misses = 0;
        match sign {
            Sign::Broadcast => client.meter.expect(cx.base),
            Sign::UnicastAnswer => self.unicast_answers = self.unicast_answers.saturating_add(1),
            Sign::BroadcastAnswer | Sign::Unicast => {}
        }
    }

    pub fn on_activity(&mut self, heard: Option<Instant>, delivered: Option<Instant>) {
        self.active = heard.max(delivered);
        if self.presence.hear_traffic(heard) {
            self.misses = 0;
        }
    }

    pub fn on_unicast(
        &mut self,
        cx: &mut HandoffContext<'_>,
        client: &mut Client,
        from: NodeId,
        message: HandoffMessage,
    ) {
        let leads = cx.directory.leader(client.mac) == Some(cx.me);
        match message {
            HandoffMessage::Candidate { level, has_gateway, answers_all, urgent, .. } if leads => {
                client.answers_all |= answers_all;
                self.rivals.retain(|rival| rival.node != from);
                // One that may not take the client still gets reports, but must not hold back one that may.
                let level = if has_gateway || !cx.has_gateway() { level } else { 0.0 };
                if self.rivals.len() < MAX_RIVALS {
                    let is_ahead = level > client.meter.level(cx.base);
                    self.rivals.push(Rival { node: from, level, is_ahead, at: cx.now });
                }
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
                self.leave.iter_mut().for_each(|leave| leave.granted |= (leave.leader, leave.serial) == (from, serial));
            }
            // The first two are for the leader alone, and the others are not for a serving node.
            HandoffMessage::Candidate { .. }
            | HandoffMessage::LeaveRequest { .. }
            | HandoffMessage::Report(_)
            | HandoffMessage::Approach { .. }
            | HandoffMessage::ProbeRequest(_) => {}
        }
    }

    pub fn step(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Step {
        let (mac, me) = (client.mac, cx.me);
        match cx.directory.get(mac).map(|record| (record.leader(), record.steered)) {
            None => Step::Forget,
            Some((Some(_), false)) => {
                cx.base.notify(Notice::Released { mac, why: "it has moved" });
                Step::Forget
            }
            Some((Some(leader), true)) if leader == me => self.lead(cx, client),
            Some((Some(leader), true)) => self.ask_to_leave(cx, client, leader),
            Some((None, _)) => self.take_back(cx, client),
        }
    }

    fn ask_to_leave(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client, leader: NodeId) -> Step {
        let (now, mac) = (cx.now, client.mac);
        client.questions.clear();
        self.leave.take_if(|leave| leave.leader != leader);
        let new = || Leave { leader, serial: cx.base.rng.u32(..), since: now, due: now, granted: false };
        let leave = self.leave.get_or_insert_with(new);
        let unanswered = now - leave.since >= LEAVE_PATIENCE;
        if unanswered && (cx.has_gateway() || cx.topology.reaches(leader)) {
            return self.take_back(cx, client);
        }
        if leave.granted || unanswered {
            cx.directory.leave(cx.base, mac);
            cx.base.notify(Notice::Released { mac, why: "another node has taken hold" });
            return Step::Become(Role::Candidate(Candidate::after_serving(now, cx.config.routing)));
        }
        if leave.due <= now {
            leave.due = now + LEAVE_RETRY;
            cx.base.send(leader, HandoffMessage::LeaveRequest { mac, serial: leave.serial });
        }
        Step::Wait(leave.due)
    }

    fn take_back(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Step {
        client.join(cx, Why::TAKEN_BACK);
        self.steer = (cx.now, STEER_AGAIN.0);
        self.lead(cx, client)
    }

    fn lead(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Step {
        let (now, mac, me) = (cx.now, client.mac, cx.me);
        self.leave = None;
        self.answer(cx, client);
        if !self.presence.check(cx, client.port, mac) {
            return Step::Forget;
        }

        // A member that never asks to leave is dead, and its share of the bi-cast is wasted.
        let is_shared = cx.directory.get(mac).is_some_and(|record| record.members().count() > 1);
        self.shared_since = is_shared.then(|| self.shared_since.unwrap_or(now));
        if self.shared_since.take_if(|since| now - *since >= LEAVE_PATIENCE).is_some() {
            cx.directory.edit(cx.base, mac, None, |record| record.set_members([me]));
        }

        if let (due, interval) = self.steer
            && due <= now
        {
            // Cut off from the gateways, this node may have lost the client to another without hearing of it.
            if cx.has_gateway() || interval == STEER_AGAIN.0 {
                cx.steer(client.port, mac);
            }
            self.steer = (now + interval, STEER_AGAIN.1.min(2 * interval));
        }
        self.round_due = self.round_due.min(now + self.pace(cx, client));
        if self.round_due <= now {
            self.round(cx, client);
        }
        let probe_at = self.probe_further(cx, client);
        let evict_at = self.shared_since.map_or(Instant::NEVER, |since| since + LEAVE_PATIENCE);
        Step::Wait(self.round_due.min(self.steer.0).min(evict_at).min(probe_at))
    }

    /// Returns when to do so again. These probes only feed the meters: a short stall must not count as many misses.
    fn probe_further(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Instant {
        if let Some((due, gap)) = self.more_probes.take_if(|(due, _)| *due <= cx.now)
            && let Some(address) = client.address(cx)
        {
            cx.base.reply(client.port, client.mac, ClientReply::Probe { address, for_all: true });
            client.meter.expect(cx.base);
            self.more_probes = (due + gap + gap / 2 < self.round_due).then_some((due + gap, gap));
        }
        self.more_probes.map_or(Instant::NEVER, |(due, _)| due)
    }

    fn answer(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) {
        let (port, mac) = (client.port, client.mac);
        if let Some(source) = client.source.take() {
            cx.leases.adopt(cx.base, cx.directory, mac, source);
        }
        for (_, question) in std::mem::take(&mut client.questions) {
            match &question {
                ClientMessage::Neighbour { sender, target, .. } if question.tested().is_none() => {
                    cx.base.reply(port, mac, ClientReply::Answer { address: *target, asker: *sender });
                }
                ClientMessage::Dhcp(request) => {
                    // Left unanswered, the unicast renewal at T1 is followed by the broadcast that is the heartbeat.
                    // A client that renews later than asked has timers of its own, and is answered.
                    let on_time = cx.within(cx.config.steering.heartbeat + seconds(1), self.answered_dhcp);
                    let keeps_address = request.current.is_some() && request.current == cx.directory.ipv4(mac);
                    if !(request.kind == DhcpKind::Request && !request.broadcast && on_time && keeps_address) {
                        self.answered_dhcp = Some(cx.now);
                        cx.serve(port, mac, &question);
                    }
                }
                _ => cx.serve(port, mac, &question),
            }
        }
    }

    /// Reports go just before the probe, when every node has heard or missed the last answer.
    fn round(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) {
        let (now, mac) = (cx.now, client.mac);
        cx.base.act(Action::ReadClient(mac));
        self.rivals.retain(|rival| now - rival.at < RIVAL_LASTS);
        client.probe_yourself = !client.answers_all && self.unicast_answers >= UNICAST_ONLY_AFTER;
        self.round_due = now + self.pace(cx, client);

        let report = self.report(cx, client);
        let searching = self.misses >= LOST_AFTER;
        let mut readers: Vec<NodeId> = self.rivals.iter().map(|rival| rival.node).collect();
        readers.extend(cx.topology.neighbours().into_iter().filter(|_| searching));
        readers.sort();
        readers.dedup();
        readers.into_iter().for_each(|node| cx.base.send(node, HandoffMessage::Report(report)));

        let probing = !cx.config.steering.probe_interval.is_zero();
        let Some(address) = client.address(cx).filter(|_| probing) else { return };
        cx.base.reply(client.port, mac, ClientReply::Probe { address, for_all: true });
        if !client.answers_all || self.misses >= SUSPECT_AFTER {
            cx.base.reply(client.port, mac, ClientReply::Probe { address, for_all: false });
        }
        client.meter.expect(cx.base);
        self.misses = self.misses.saturating_add(1);
        let is_close =
            client.answers_all && self.is_in_question(cx, client) && self.rivals.iter().any(|rival| rival.is_ahead);
        let gap = (self.round_due - now) / CLOSE_RACE;
        self.more_probes = is_close.then_some((now + gap, gap));
    }

    fn is_in_question(&self, cx: &HandoffContext<'_>, client: &Client) -> bool {
        let contender = CONTENDER * client.meter.level(cx.base);
        client.meter.can_be_beaten(cx.base) && self.rivals.iter().any(|rival| rival.level > contender)
    }

    fn pace(&self, cx: &HandoffContext<'_>, client: &Client) -> Duration {
        let base = &*cx.base;
        let interval = base.config.steering.probe_interval;
        let active = base.within(ACTIVE_LASTS, self.active);
        let in_question = self.is_in_question(cx, client);
        let multiple = match self.misses {
            _ if base.leaving => return LEAVE_RETRY,
            _ if interval.is_zero() => return CHECK / 2,
            _ if active && in_question => 1,
            // The last probe is counted as missed until its answer comes.
            misses if misses > SUSPECT_AFTER && misses < LOST_AFTER + SEARCH_ROUNDS => 2,
            _ if active || in_question => WATCHFUL,
            _ => IDLE,
        };
        CHECK.min(interval * multiple).max(interval)
    }

    fn report(&self, cx: &HandoffContext<'_>, client: &Client) -> Report {
        let (expected, expected_squares) = client.meter.expected(cx.base);
        let best = self.rivals.iter().max_by(|a, b| a.level.total_cmp(&b.level));
        Report {
            mac: client.mac,
            level: client.meter.level(cx.base),
            expected,
            expected_squares,
            best_rival: best.map(|rival| (rival.node, rival.level)),
            next_report_ms: (self.round_due - cx.now).as_millis().try_into().unwrap_or(u16::MAX),
            has_gateway: cx.has_gateway(),
            giving_up: self.misses >= LOST_AFTER || cx.leaving,
            probe_yourself: client.probe_yourself,
            signal_dbm: client.meter.signal_dbm,
            comparable: true,
        }
    }
}
