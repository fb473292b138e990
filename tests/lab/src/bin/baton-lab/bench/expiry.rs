//! A million flows that end at once, and the longest time for which the gateway's protocols cannot run meanwhile.
//!
//! One thread runs the protocols, expires flows and answers the control socket. So the wait for an answer there is how
//! long a control message or a timer would have waited too.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use baton_lab::{Attach, Node};
use baton_packets::frames::SYN;
use baton_schema::{Family, Flow, FlowKey, Ip, Return, ReturnKey, RoughStamp, protocol};

use super::caller::Caller;
use super::chain::{Chain, Shape};
use super::flows::{CLIENTS, FLOWS, LARGE_LIMITS};
use super::pump::{Direction, PACKETS, Pump};
use super::report::{Report, Target};
use super::{footprint, maps, rounds};

const ANSWER_EVERY: Duration = Duration::from_millis(100);
const ASK_EVERY: Duration = Duration::from_millis(2);
/// Between rounds of new flows: slow enough for the journal, so that the controller knows each flow that it expires.
const OPEN_EVERY: Duration = Duration::from_millis(60);
/// More than a flow's timeout, for a machine that has only just booted.
const LIMIT: Duration = Duration::from_secs(400);

pub fn measure(report: &mut Report) {
    report.section(&format!("Expiry of {FLOWS} flows of {CLIENTS} clients"));
    let chain = Chain::baton(Attach::Tc, Shape { limits: LARGE_LIMITS, ..Shape::default() });
    // Nobody answers the million, and a gateway on whose uplink nothing comes in gives its flows up.
    let (answers, (running, is_running)) = (Pump::udp(&chain, Family::V4, Direction::Down), mpsc::channel::<()>());
    thread::scope(|scope| {
        scope.spawn(move || {
            while is_running.recv_timeout(ANSWER_EVERY) == Err(RecvTimeoutError::Timeout) {
                answers.run(&[vec![0]], |_| true);
            }
        });
        let _running = running;
        expire(report, &chain);
    });
}

fn expire(report: &mut Report, chain: &Chain) {
    let (gateway, caller) = (chain.gateway(), Caller::with_crowd(chain, CLIENTS));
    let start = Instant::now();
    let idle = waits_until(gateway, || start.elapsed() > Duration::from_secs(3));
    let learning = thread::scope(|scope| {
        let opener = scope.spawn(|| {
            for first in (0..FLOWS).step_by(PACKETS) {
                let next = Instant::now() + OPEN_EVERY;
                caller.cost(first..FLOWS.min(first + PACKETS as u32), SYN);
                thread::sleep(next.saturating_duration_since(Instant::now()));
            }
        });
        waits_until(gateway, || opener.is_finished())
    });
    report.figure("Claims that missed the journal", gateway.dropped("journal_full") as f64, "", None);
    report.figure("The controller, resident", footprint::resident_megabytes(gateway), "MB", None);

    // The return entries go first, since the later of a flow's two stamps counts.
    let (mut flows, mut returns) =
        (maps::table::<FlowKey, Flow>(gateway, "FLOWS"), maps::table::<ReturnKey, Return>(gateway, "RETURNS"));
    let all: Vec<_> = flows.iter().flatten().filter(|(key, _)| key.protocol == protocol::TCP).collect();
    assert_eq!(all.len(), FLOWS as usize, "flows ended early");
    let counts = maps::table::<Ip, u32>(gateway, "FLOW_COUNTS");
    let (start, before) = (Instant::now(), footprint::cpu_time(gateway));
    let expiring = thread::scope(|scope| {
        // Only the real client keeps a flow.
        let watcher = scope.spawn(|| waits_until(gateway, || counts.keys().nth(1).is_none()));
        for (key, flow) in all {
            let return_key = ReturnKey::of(&key, flow.public_port);
            let back = returns.get(&return_key, 0).expect("a return entry");
            returns.insert(return_key, Return { used: RoughStamp(0), ..back }, 0).expect("RETURNS");
            flows.insert(key, Flow { used: RoughStamp(0), ..flow }, 0).expect("FLOWS");
        }
        watcher.join().expect("the waits")
    });
    report.figure("Until the last is gone", start.elapsed().as_secs_f64(), "s", None);
    report.figure("The controller's CPU", (footprint::cpu_time(gateway) - before).as_secs_f64(), "s", None);
    let left = flows.keys().flatten().filter(|key| key.protocol == protocol::TCP).count();
    report.figure("Flows left", left as f64, "", Some(Target::AtMost(0.0)));
    for (when, mut waits) in [("Idle", idle), ("Opening the flows", learning), ("Expiring them", expiring)] {
        waits.sort();
        for (which, wait) in
            [("99% of answers within", waits[waits.len() * 99 / 100]), ("the slowest", waits[waits.len() - 1])]
        {
            report.figure(&format!("{when}: {which}"), wait.as_secs_f64() * 1e3, "ms", None);
        }
    }
}

/// Asks the controller again and again, and each second whether it `is_over`. Gives the time that each answer took.
fn waits_until(node: &Node, mut is_over: impl FnMut() -> bool + Send) -> Vec<Duration> {
    let socket = format!("/proc/{}/root/run/baton/control.sock", node.pid());
    let ask = || {
        thread::sleep(ASK_EVERY);
        let start = Instant::now();
        let mut stream = UnixStream::connect(&socket).expect("the control socket");
        stream.write_all(b"[1,\"drops\"]\n").expect("asking");
        let mut answer = String::new();
        BufReader::new(stream).read_line(&mut answer).expect("an answer");
        assert!(answer.contains("no_route"), "{answer}");
        start.elapsed()
    };
    rounds::on_core(0, || {
        let (first, mut waits) = (Instant::now(), Vec::new());
        loop {
            let start = Instant::now();
            while start.elapsed().as_secs() == 0 {
                waits.push(ask());
            }
            if is_over() {
                return waits;
            }
            assert!(first.elapsed() < LIMIT, "the controller does not finish");
        }
    })
}
