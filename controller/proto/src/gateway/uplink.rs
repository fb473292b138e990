//! Whether this gateway's uplink works, in each family.
//!
//! Carrier, address, route and next hop are the host's word. Beyond the modem, the operator's probe endpoints decide;
//! without any, clients' own TCP connections and DNS queries do. Nothing depends on ICMP, which providers drop.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use baton_schema::{Family, FlowOpened, Ip, PerFamily, overlay::UDP_PORT, protocol};

use crate::{
    Action, Instant, Notice, Uplink, UplinkFault,
    api::time::{millis, seconds},
    context::Context,
    wire::{GatewayRecord, Health},
};

/// Between looks at the count of packets that came in.
const POLL: Duration = millis(250);

/// New flows are reported late by up to this, so a packet that came in this long before may have answered them.
const REPORT_LAG: Duration = millis(400);

/// So many different remotes must stay silent for so long. Older silences are forgotten.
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
const HOLD: (Duration, Duration) = (seconds(2), seconds(300));

#[derive(Debug, Default)]
pub(crate) struct Uplinks {
    monitors: PerFamily<Option<Monitor>>,
    next_poll: Instant,
}

impl Uplinks {
    /// Whether this node is a gateway.
    pub fn exist(&self) -> bool {
        self.monitors.0.iter().any(Option::is_some)
    }

    /// Returns whether the family's address has changed.
    pub fn on_host(&mut self, cx: &mut Context, family: Family, host: Result<Uplink, UplinkFault>) -> bool {
        let monitor = self.monitors[family].get_or_insert_with(|| Monitor::new(cx, family, host));
        monitor.host = host;
        monitor.judge(cx);
        host.is_ok_and(|uplink| monitor.address.replace(uplink.address).is_some_and(|old| old != uplink.address))
    }

    pub fn on_flow(&mut self, now: Instant, flow: FlowOpened) {
        self.monitors[flow.key.client.family()].iter_mut().for_each(|monitor| monitor.on_flow(now, flow));
    }

    pub fn on_activity(&mut self, cx: &mut Context, came_in: PerFamily<u64>) {
        self.monitors.0.iter_mut().flatten().for_each(|monitor| monitor.on_activity(cx, came_in[monitor.family]));
    }

    pub fn on_connected(&mut self, remote: SocketAddr, answered: bool) {
        let monitor = self.monitors[Ip::from(remote.ip()).family()].as_mut();
        monitor.and_then(|monitor| monitor.test.as_mut()).into_iter().for_each(|test| test.passed |= answered);
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        if self.deadline() <= cx.now {
            self.next_poll = cx.now + POLL;
            cx.act(Action::ReadUplink);
        }
    }

    pub fn deadline(&self) -> Instant {
        if self.exist() { self.next_poll } else { Instant::NEVER }
    }

    pub fn verdicts(&self) -> Option<PerFamily<Result<(), UplinkFault>>> {
        let verdict = |family| self.monitors[family].as_ref().map_or(Err(UplinkFault::NoAddress), Monitor::verdict);
        self.exist().then(|| PerFamily::from_fn(verdict))
    }

    /// What the host has, whether or not anything answers beyond it.
    pub fn configured(&self) -> PerFamily<Option<Uplink>> {
        PerFamily::from_fn(|family| self.monitors[family].as_ref()?.host.ok())
    }

    pub fn record(&self, leaving: bool) -> Option<GatewayRecord> {
        let health = self.verdicts()?.0.map(|verdict| match verdict {
            Ok(()) if !leaving => Health::Working,
            Err(UplinkFault::NoAnswers) if !leaving => Health::Doubtful,
            _ => Health::Down,
        });
        let wires = self.configured().0.map(|uplink| Some(SocketAddr::new(uplink?.address.into(), UDP_PORT)));
        Some(GatewayRecord { health: PerFamily(health), tunnel_endpoints: PerFamily(wires) })
    }
}

#[derive(Debug)]
struct Monitor {
    family: Family,
    /// The last one that it had.
    address: Option<Ip>,
    host: Result<Uplink, UplinkFault>,
    withdrawn: Option<(UplinkFault, Instant)>,
    hold: Duration,
    returned: Option<Instant>,
    came_in: u64,
    heard: Instant,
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
    fn new(cx: &mut Context, family: Family, host: Result<Uplink, UplinkFault>) -> Self {
        let fault = usable(host).err();
        // Many uplinks never have IPv6, and that is no news.
        fault.into_iter().filter(|_| family == Family::V4).for_each(|it| cx.notify(Notice::UplinkFailed(family, it)));
        Self {
            family,
            address: None,
            host,
            withdrawn: fault.map(|fault| (fault, cx.now)),
            hold: Duration::ZERO,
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

    fn verdict(&self) -> Result<(), UplinkFault> {
        self.withdrawn.map_or(Ok(()), |(fault, _)| Err(fault))
    }

    /// Only a SYN or a DNS query is owed an answer; other UDP may well be one-way.
    fn on_flow(&mut self, now: Instant, flow: FlowOpened) {
        let expects_answer = flow.key.protocol == protocol::TCP || flow.key.remote_port == DNS_PORT;
        let remote = SocketAddr::new(flow.remote.into(), flow.key.remote_port);
        let is_new = self.silent.iter().all(|(known, _)| known.ip() != remote.ip());
        if expects_answer && is_new && self.silent.len() < REMEMBERED {
            self.silent.push_back((remote, now));
        }
    }

    fn on_activity(&mut self, cx: &mut Context, came_in: u64) {
        if std::mem::replace(&mut self.came_in, came_in) != came_in {
            self.heard = cx.now;
            self.test.iter_mut().for_each(|test| test.passed = true);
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
        targets.into_iter().for_each(|remote| cx.act(Action::TryConnect(remote)));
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
                    UplinkFault::NoAnswers => self.successes >= SUCCESSES_TO_RETURN || cx.now - since >= HOLD.1,
                    _ => true,
                };
                (!cleared || cx.now - since < self.hold).then_some(fault)
            }
        };
        match (fault, self.withdrawn) {
            (Some(fault), None) => {
                let relapsed = cx.within(RELAPSE, self.returned);
                self.hold = if relapsed { (2 * self.hold).clamp(HOLD.0, HOLD.1) } else { Duration::ZERO };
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
