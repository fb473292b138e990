//! A node that hears a client and does not serve it: it reports how well, and takes the client when it should.

use std::time::Duration;

use baton_schema::{Family, NodeId};

use super::{Client, Role, Server, Sign, Step, meter};
use crate::{
    ClientMessage, ClientReply, DhcpKind, Instant, Routing, Why,
    api::time::{millis, seconds},
    clients::handoff::HandoffContext,
    wire::{HandoffMessage, Report},
};

/// A candidate forgets a client that it has not heard for this long, or for three heartbeats if there are no probes.
const MEMORY: Duration = seconds(8);

/// The old node still delivers for this long after leaving, until every source has learnt of the move.
const LINGER: Duration = seconds(1);

/// Under geographic routing the sources are not told, and others divert their packets. Delivering those too would repeat
/// each, so the old node covers only the time in which routes to the new one are found.
const LINGER_WHILE_DIVERTED: Duration = millis(80);

/// The least time between two of a candidate's reports.
const REPORT_REST: Duration = millis(200);

/// A serving node that is late with its report is asked this often, so many times, before it counts as dead.
const ASK_INTERVAL: Duration = millis(150);
const ASKS: u8 = 3;

/// Before it joins, a candidate checks that unicast works both ways: so many probes, and then a rest.
const PROBE_INTERVAL: Duration = millis(50);
const PROBES: u8 = 4;
const BID_REST: Duration = millis(300);

/// Bids for a client that nobody serves are spread over this time, the best-placed node's first.
const BID_SPREAD: Duration = millis(80);

/// Nodes that hear a new client claim it within `CLAIM_SPREAD`, and answer only if the claim still stands after
/// `CLAIM_SETTLES`. One that has no gateway waits first, to let any other win.
const CLAIM_SPREAD: Duration = millis(40);
const CLAIM_SETTLES: Duration = millis(150);
const NO_GATEWAY_HANDICAP: Duration = millis(800);

/// A client that has sent this many DHCP messages and still has no address is not heard by the node that claimed it.
const IGNORED_AFTER: u8 = 3;

/// A question that follows another after this long is a retry, and not the next step of an answered exchange.
const RETRY_GAP: Duration = millis(500);

/// Answers to somebody's probes show that a node serves the client, even one that this node cannot reach.
const FOREIGN_SERVICE_LASTS: Duration = seconds(5);

pub(super) struct Candidate {
    heard: Instant,
    /// The leader that the next fields are about.
    leader: Option<NodeId>,
    ever_led: bool,
    leader_has_gateway: bool,
    report_due: Instant,
    asks: u8,
    /// DHCP messages from the client while it had no address.
    pleas: u8,
    /// When the client last asked for something that it cannot do without, and whether that was a retry.
    asked: Option<(Instant, bool)>,
    reported: Instant,
    served_by_other: Option<Instant>,
    /// The client has sent to this node's MAC.
    addressed: Option<Instant>,
    plan: Plan,
    linger_until: Option<Instant>,
    /// This node has served the client, which may still be on the fence.
    is_comeback: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Plan {
    Watch,
    Bid { why: Why, due: Instant, probes: u8, answered: bool },
    Claim { due: Instant },
    Claimed { settled: Instant },
}

impl Candidate {
    pub fn new(now: Instant) -> Self {
        Self {
            heard: now,
            leader: None,
            ever_led: false,
            leader_has_gateway: true,
            report_due: now,
            asks: 0,
            pleas: 0,
            asked: None,
            reported: Instant::default(),
            served_by_other: None,
            addressed: None,
            plan: Plan::Watch,
            linger_until: None,
            is_comeback: false,
        }
    }

    pub fn after_serving(now: Instant, routing: Routing) -> Self {
        let linger = if routing == Routing::Geographic { LINGER_WHILE_DIVERTED } else { LINGER };
        Self { linger_until: Some(now + linger), is_comeback: true, ..Self::new(now) }
    }

    pub fn has_claimed(&self) -> bool {
        matches!(self.plan, Plan::Claimed { .. })
    }

    pub fn on_frame(&mut self, cx: &HandoffContext<'_>, client: &Client, sign: Sign, said: &ClientMessage) {
        self.heard = cx.now;
        // Its record may well have an address, from before it rebooted.
        let uses_ipv4 = said.source().is_some_and(|source| source.family() == Family::V4);
        self.pleas =
            if uses_ipv4 { 0 } else { self.pleas.saturating_add(matches!(said, ClientMessage::Dhcp(_)).into()) };
        if sign == Sign::Broadcast && client.is_stranded() {
            let is_retry = self.asked.is_some_and(|(at, _)| (RETRY_GAP..MEMORY).contains(&(cx.now - at)));
            self.asked = Some((cx.now, is_retry));
        }
        let took_an_offer =
            matches!(said, ClientMessage::Dhcp(it) if it.kind == DhcpKind::Request && it.server.is_some());
        if sign == Sign::BroadcastAnswer || took_an_offer && !cx.has_gateway() {
            self.served_by_other = Some(cx.now);
        }
        match (sign, &mut self.plan) {
            (Sign::UnicastAnswer, Plan::Bid { answered, probes: 1.., .. }) => *answered = true,
            // A late answer to a bid that has been dropped is no call for help.
            (Sign::UnicastAnswer, _) if self.leader.is_some() => {}
            (Sign::Unicast | Sign::UnicastAnswer, _) => self.addressed = Some(cx.now),
            _ => {}
        }
    }

    pub fn on_report(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client, from: NodeId, report: Report) {
        self.follow_leader(cx, client);
        if self.leader != Some(from) {
            return;
        }
        let now = cx.now;
        self.report_due = now + millis(u64::from(report.next_report_ms) * 2) + ASK_INTERVAL;
        (self.asks, self.leader_has_gateway) = (0, report.has_gateway);
        client.meter.follow(cx.base, &report);
        client.probe_yourself = report.probe_yourself;
        if now - self.reported >= REPORT_REST {
            self.report(cx, client, from, false);
        }

        let level = client.meter.level(cx.base);
        let is_best = report.best_rival.is_none_or(|(node, theirs)| node == cx.me || level >= theirs);
        self.is_comeback &= !report.comparable || !meter::is_left_behind(level, &report);
        let why = if report.has_gateway && !cx.has_gateway() {
            None
        } else if report.giving_up {
            Some(Why::GIVEN_UP)
        } else if !report.has_gateway && cx.has_gateway() {
            Some(Why::NO_GATEWAY)
        } else if !report.comparable {
            None
        } else if meter::outshines(&cx.config.steering, level, client.meter.signal_dbm, &report) {
            Some(Why::STRONGER)
        } else {
            let is_better = meter::beats(&cx.config.steering, level, &report, self.is_comeback);
            (is_best && is_better).then_some(Why::HEARD_BETTER)
        };
        match (why, client.address(cx)) {
            (Some(why), _) => self.bid(cx, client, why),
            (None, address) => {
                self.plan = Plan::Watch;
                if let Some(address) = address.filter(|_| report.probe_yourself) {
                    cx.base.reply(client.port, client.mac, ClientReply::Probe { address, for_all: false });
                }
            }
        }
    }

    pub fn step(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Step {
        let (now, steering) = (cx.now, &cx.config.steering);
        let forget_at = self.heard + if steering.probe_interval.is_zero() { 3 * steering.heartbeat } else { MEMORY };
        if let Plan::Claimed { settled } = self.plan {
            if cx.directory.leader(client.mac) == Some(cx.me) {
                return if now < settled { Step::Wait(settled) } else { take_over(cx, client, None, Why::ASKED) };
            }
            (self.plan, self.linger_until) = (Plan::Watch, Some(now));
            client.questions.clear();
        }
        if now >= forget_at || cx.leaving {
            return Step::Forget;
        }
        if self.linger_until.take_if(|until| *until <= now).is_some() {
            cx.directory.stop_delivering_on(cx.base, client.mac, client.port);
        }
        self.follow_leader(cx, client);

        let mut wake = self.linger_until.map_or(forget_at, |until| until.min(forget_at));
        let is_steered = cx.directory.get(client.mac).is_some_and(|record| record.steered);
        let leader = self.leader.filter(|leader| is_steered && cx.topology.can_send_to(*leader));
        match leader {
            _ if self.pleas >= IGNORED_AFTER => self.fill_vacancy(cx, client),
            Some(_) if now < self.report_due => wake = wake.min(self.report_due),
            Some(leader) if self.asks < ASKS => {
                self.report(cx, client, leader, true);
                (self.asks, self.report_due) = (self.asks + 1, now + ASK_INTERVAL);
                wake = wake.min(self.report_due);
            }
            _ => self.fill_vacancy(cx, client),
        }
        match self.pursue(cx, client) {
            Step::Wait(due) => Step::Wait(due.min(wake)),
            step => step,
        }
    }

    fn follow_leader(&mut self, cx: &HandoffContext<'_>, client: &Client) {
        let leader = cx.directory.leader(client.mac).filter(|leader| *leader != cx.me);
        if leader != self.leader && !self.has_claimed() {
            (self.leader, self.plan, self.report_due, self.asks) = (leader, Plan::Watch, cx.now, 0);
            self.ever_led |= leader.is_some();
            self.pleas = self.pleas.min(1);
        }
    }

    /// Nobody that this node can talk to serves the client.
    fn fill_vacancy(&mut self, cx: &mut HandoffContext<'_>, client: &Client) {
        let has_gateway = cx.has_gateway();
        let base = &mut *cx.base;
        let is_wanted = client.is_stranded() || base.within(LINGER, self.addressed);
        let unserved = !base.within(FOREIGN_SERVICE_LASTS, self.served_by_other);
        let chose_elsewhere = self.leader.is_some() && cx.directory.get(client.mac).is_some_and(|it| !it.steered);
        let may_take = match (has_gateway, self.ever_led) {
            _ if chose_elsewhere => is_wanted,
            (true, true) => true,
            (true, false) => unserved,
            // The node that it was cut off from may well have answered.
            (false, true) if client.is_stranded() && !matches!(self.asked, Some((_, true))) => !self.leader_has_gateway,
            (false, _) => unserved && is_wanted || !self.leader_has_gateway,
        };
        if !may_take {
            self.plan = Plan::Watch;
        } else if client.is_stranded() && !matches!(self.plan, Plan::Claim { .. }) {
            let handicap = if has_gateway { Duration::ZERO } else { NO_GATEWAY_HANDICAP };
            self.plan = Plan::Claim { due: base.now + handicap + base.jitter(CLAIM_SPREAD) };
        } else {
            self.bid(cx, client, if self.leader.is_some() { Why::NODE_SILENT } else { Why::UNSERVED });
        }
    }

    fn bid(&mut self, cx: &mut HandoffContext<'_>, client: &Client, why: Why) {
        if self.plan == Plan::Watch && client.address(cx).is_some() {
            let wait = BID_SPREAD.mul_f32(1.0 - client.meter.share(cx.base)) + cx.base.jitter(BID_SPREAD / 8);
            self.plan = Plan::Bid { why, due: cx.now + wait, probes: 0, answered: false };
        }
    }

    fn pursue(&mut self, cx: &mut HandoffContext<'_>, client: &mut Client) -> Step {
        let now = cx.now;
        match self.plan {
            Plan::Watch => Step::Wait(Instant::NEVER),
            Plan::Bid { why, answered: true, .. } if cx.leases.admit(cx.base, cx.directory, client.mac) => {
                // What it asked earlier was the old node's to answer.
                client.questions.clear();
                client.join(cx, why);
                take_over(cx, client, self.leader, why)
            }
            Plan::Bid { due, .. } | Plan::Claim { due } | Plan::Claimed { settled: due } if now < due => {
                Step::Wait(due)
            }
            Plan::Bid { why, probes, .. } => {
                if let Some(address) = client.address(cx) {
                    cx.base.reply(client.port, client.mac, ClientReply::Probe { address, for_all: false });
                }
                let due = now + if probes < PROBES { PROBE_INTERVAL } else { BID_REST };
                self.plan = Plan::Bid { why, due, probes: probes.saturating_add(1), answered: false };
                Step::Wait(due)
            }
            Plan::Claim { .. } if cx.leases.admit(cx.base, cx.directory, client.mac) => {
                client.join(cx, Why::ASKED);
                (self.plan, self.linger_until) = (Plan::Claimed { settled: now + CLAIM_SETTLES }, None);
                Step::Wait(now + CLAIM_SETTLES)
            }
            Plan::Claim { .. } | Plan::Claimed { .. } => Step::Forget,
        }
    }

    fn report(&mut self, cx: &mut HandoffContext<'_>, client: &Client, leader: NodeId, urgent: bool) {
        self.reported = cx.now;
        let (level, has_gateway) = (client.meter.level(cx.base), cx.has_gateway());
        let Client { mac, answers_all, .. } = *client;
        cx.base.send(leader, HandoffMessage::Candidate { mac, level, has_gateway, answers_all, urgent });
    }
}

fn take_over(cx: &mut HandoffContext<'_>, client: &Client, from: Option<NodeId>, why: Why) -> Step {
    client.source.into_iter().for_each(|source| cx.leases.adopt(cx.base, cx.directory, client.mac, source));
    cx.announce_handoff(client.mac, from, why);
    Step::Become(Role::Server(Server::new(cx.now).into()))
}
