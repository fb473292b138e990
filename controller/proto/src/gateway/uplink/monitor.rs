//! Judges the uplink in one family, and damps one that keeps failing.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use baton_schema::{Family, FlowOpened, Ip, protocol};

use crate::{
    Action, Instant, Notice, Uplink, UplinkFault,
    api::time::{millis, seconds},
    context::Context,
};

/// New flows are reported late by up to this, so a packet that came in this long before may have answered them.
const REPORT_LAG: Duration = millis(400);

/// The uplink is in doubt once this many remotes have been silent for `SILENCE`. An older silence than
/// `SILENCE_COUNTS` is forgotten.
const SILENT_REMOTES: usize = 3;
const SILENCE: Duration = millis(1500);
const SILENCE_COUNTS: Duration = seconds(30);

/// Remotes that are remembered, of the silent ones and of those that may have answered, to test the uplink with.
const REMEMBERED: usize = 4;
const DNS_PORT: u16 = 53;

/// Between tests. A test takes a second at most.
const TEST_INTERVAL: Duration = millis(1250);
const FAILURES_TO_WITHDRAW: u8 = 2;
const SUCCESSES_TO_RETURN: u8 = 3;

/// An uplink that fails again within `RELAPSE` stays withdrawn twice as long as the last time, within these bounds.
/// At the upper one, an uplink that only traffic spoke against is tried again whatever the tests say: the remotes
/// themselves may be dead.
const RELAPSE: Duration = seconds(600);
const MIN_HOLD_DOWN: Duration = seconds(2);
const MAX_HOLD_DOWN: Duration = seconds(300);

#[derive(Debug)]
pub(super) struct Monitor {
    pub family: Family,
    /// The last address that the uplink had.
    address: Option<Ip>,
    pub host: Result<Uplink, UplinkFault>,
    /// Why it is not offered to clients, and since when.
    withdrawn: Option<(UplinkFault, Instant)>,
    hold_down: Duration,
    returned: Option<Instant>,
    came_in: u64,
    heard: Instant,
    /// Remotes that owe an answer, each with the time of its first packet.
    silent: VecDeque<(SocketAddr, Instant)>,
    answered: VecDeque<SocketAddr>,
    test: Option<Test>,
    failures: u8,
    successes: u8,
}

#[derive(Debug)]
struct Test {
    began: Instant,
    passed: bool,
}

impl Monitor {
    pub fn new(cx: &mut Context, family: Family, host: Result<Uplink, UplinkFault>) -> Self {
        let fault = usable(host).err();
        // Many uplinks never have IPv6, and that is no news.
        if let Some(fault) = fault.filter(|_| family == Family::V4) {
            cx.notify(Notice::UplinkFailed(family, fault));
        }
        Self {
            family,
            address: None,
            host,
            withdrawn: fault.map(|fault| (fault, cx.now)),
            hold_down: Duration::ZERO,
            returned: None,
            came_in: 0,
            heard: cx.now,
            silent: VecDeque::new(),
            answered: VecDeque::new(),
            test: None,
            failures: 0,
            successes: 0,
        }
    }

    pub fn verdict(&self) -> Result<(), UplinkFault> {
        self.withdrawn.map_or(Ok(()), |(fault, _)| Err(fault))
    }

    /// Returns whether the uplink's address has changed.
    pub fn on_host(&mut self, cx: &mut Context, host: Result<Uplink, UplinkFault>) -> bool {
        self.host = host;
        self.judge(cx);
        host.is_ok_and(|uplink| self.address.replace(uplink.address).is_some_and(|old| old != uplink.address))
    }

    pub fn on_connected(&mut self, answered: bool) {
        if let Some(test) = &mut self.test {
            test.passed |= answered;
        }
    }

    /// Only a SYN or a DNS query is owed an answer; other UDP may well be one-way.
    pub fn on_flow(&mut self, now: Instant, flow: FlowOpened) {
        let expects_answer = flow.key.protocol == protocol::TCP || flow.key.remote_port == DNS_PORT;
        let remote = SocketAddr::new(flow.remote.into(), flow.key.remote_port);
        let is_new = self.silent.iter().all(|(known, _)| known.ip() != remote.ip());
        if expects_answer && is_new && self.silent.len() < REMEMBERED {
            self.silent.push_back((remote, now));
        }
    }

    pub fn on_activity(&mut self, cx: &mut Context, came_in: u64) {
        if std::mem::replace(&mut self.came_in, came_in) != came_in {
            self.heard = cx.now;
            if let Some(test) = &mut self.test {
                test.passed = true;
            }
        }
        while let Some((remote, _)) = self.silent.pop_front_if(|(_, asked)| *asked < self.heard + REPORT_LAG) {
            self.answered.retain(|known| known.ip() != remote.ip());
            self.answered.push_front(remote);
            self.answered.truncate(REMEMBERED);
        }
        if self.withdrawn.is_none() {
            self.silent.retain(|(_, asked)| cx.now - *asked < SILENCE_COUNTS);
        }
        self.run_tests(cx);
        self.judge(cx);
    }

    fn probes(&self, cx: &Context) -> Vec<SocketAddr> {
        cx.config.probes.iter().copied().filter(|probe| Ip::from(probe.ip()).family() == self.family).collect()
    }

    fn run_tests(&mut self, cx: &mut Context) {
        if let Some(test) = self.test.take_if(|test| cx.now - test.began >= TEST_INTERVAL) {
            self.successes = if test.passed { self.successes.saturating_add(1) } else { 0 };
            self.failures = if test.passed { 0 } else { self.failures.saturating_add(1) };
        }
        if self.test.is_some() || usable(self.host).is_err() {
            return;
        }
        let mut targets = self.probes(cx);
        if targets.is_empty() && self.verdict() == Err(UplinkFault::NoAnswers) {
            targets.extend(self.answered.iter().chain(self.silent.iter().map(|(remote, _)| remote)));
        }
        self.test = (!targets.is_empty()).then_some(Test { began: cx.now, passed: false });
        for remote in targets {
            cx.act(Action::TryConnect(remote));
        }
    }

    fn judge(&mut self, cx: &mut Context) {
        let has_probes = !self.probes(cx).is_empty();
        let silent = self.silent.get(SILENT_REMOTES - 1).is_some_and(|(_, asked)| cx.now - *asked >= SILENCE);
        let fault = match (usable(self.host), self.withdrawn) {
            (Err(fault), _) => Some(fault),
            _ if has_probes && self.failures >= FAILURES_TO_WITHDRAW => Some(UplinkFault::ProbesFail),
            (_, None) => (!has_probes && silent).then_some(UplinkFault::NoAnswers),
            (_, Some((fault, since))) => {
                let cleared = match fault {
                    UplinkFault::ProbesFail => self.successes >= SUCCESSES_TO_RETURN || !has_probes,
                    UplinkFault::NoAnswers => self.successes >= SUCCESSES_TO_RETURN || cx.now - since >= MAX_HOLD_DOWN,
                    _ => true,
                };
                (!cleared || cx.now - since < self.hold_down).then_some(fault)
            }
        };
        match (fault, self.withdrawn) {
            (Some(fault), None) => {
                let relapsed = cx.within(RELAPSE, self.returned);
                self.hold_down =
                    if relapsed { (2 * self.hold_down).clamp(MIN_HOLD_DOWN, MAX_HOLD_DOWN) } else { Duration::ZERO };
                (self.withdrawn, self.successes) = (Some((fault, cx.now)), 0);
                cx.notify(Notice::UplinkFailed(self.family, fault));
            }
            (Some(fault), Some((_, since))) => self.withdrawn = Some((fault, since)),
            (None, Some(_)) => {
                (self.withdrawn, self.returned, self.failures) = (None, Some(cx.now), 0);
                self.silent.clear();
                cx.notify(Notice::UplinkWorks(self.family));
            }
            (None, None) => {}
        }
    }
}

fn usable(host: Result<Uplink, UplinkFault>) -> Result<(), UplinkFault> {
    host.and_then(|uplink| if uplink.is_exit { Ok(()) } else { Err(UplinkFault::NoExit) })
}
