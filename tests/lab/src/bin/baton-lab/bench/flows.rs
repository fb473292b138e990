//! The cost of a new flow, and of a packet among a million flows.

use baton_lab::Attach;
use baton_packets::frames::{ACK, SYN};
use baton_schema::Family;

use super::caller::Caller;
use super::chain::{Chain, Shape};
use super::footprint;
use super::pump::PACKETS;
use super::report::{Report, Target};
use super::rounds::{Trial, alternate};
use super::system::System;

pub const CLIENTS: u32 = 10_000;
pub const FLOWS: u32 = 1_000_000;
/// Room for them, for the real client and for the nodes' own hosts.
pub const LARGE_LIMITS: &[(&str, u32)] = &[("clients", CLIENTS + 10), ("flows", FLOWS + 10)];
/// Keeps the new flows of all rounds within the 65,536 that connection tracking allows on a small machine.
const NEW_FLOWS: usize = 60_000;

pub fn measure(report: &mut Report, rounds: usize) {
    for family in Family::ALL {
        new_flows(report, family, rounds);
    }
    for attach in [Attach::Tc, Attach::Xdp] {
        full_tables(report, attach, rounds);
    }
}

fn new_flows(report: &mut Report, family: Family, rounds: usize) {
    report.section(&format!("New TCP flows per second over {family} through both nodes, on one core"));
    let limits = [("flows", 2 * NEW_FLOWS as u32), ("flows_per_client", 2 * NEW_FLOWS as u32)];
    let baton = |attach| Chain::baton(attach, Shape { limits: &limits, ..Shape::default() });
    let chains = [Chain::new(System::Routing), baton(Attach::Tc), baton(Attach::Xdp)];
    let each = NEW_FLOWS / (rounds + 1);
    let opener = |chain| -> Trial {
        let (caller, mut flows) = (Caller::new(chain, family), 0..);
        Box::new(move || caller.cost(flows.by_ref().take(each), SYN))
    };
    let baselines = chains.each_ref().map(|chain| Chain::new(chain.system.baseline()));
    let trials = chains.iter().chain(&baselines).map(opener).collect();
    let before = footprint::cpu_time(chains[1].gateway());
    let times = alternate(trials, rounds);
    let controller = footprint::cpu_time(chains[1].gateway()) - before;
    let rates: Vec<_> =
        times.iter().zip(&times[chains.len()..]).map(|(time, base)| (time - base).map(|cost| 1e9 / cost)).collect();
    for (chain, rate) in chains.iter().zip(&rates) {
        report.figure(chain.system.name(), rate, "flows/s", None);
    }
    for (chain, rate) in chains.iter().zip(&rates).skip(1) {
        let name = format!("{}, against routing", chain.system.name());
        report.figure(&name, &(rate / &rates[0]), "times", Some(Target::AtLeast(1.0)));
    }
    let per_flow = controller.as_nanos() as f64 / (each * (rounds + 1)) as f64;
    report.figure("The gateway's controller, afterwards, per flow", per_flow, "ns", None);
}

fn full_tables(report: &mut Report, attach: Attach, rounds: usize) {
    let [direct, empty] = [System::Baton(attach).baseline(), System::Baton(attach)].map(Chain::new);
    let full = Chain::baton(attach, Shape { limits: LARGE_LIMITS, ..Shape::default() });
    report.section(&format!("CPU per packet with {CLIENTS} clients and {FLOWS} flows, {}", full.system.name()));
    let (alone, few, many) =
        (Caller::new(&direct, Family::V4), Caller::with_crowd(&empty, 1), Caller::with_crowd(&full, CLIENTS));
    for (chain, caller, flows) in [(&empty, &few, 1), (&full, &many, FLOWS)] {
        chain.pause();
        caller.open(flows);
    }
    let one_flow = || std::iter::repeat_n(0, PACKETS);
    // A prime stride visits every flow before it repeats one.
    let mut scattered = (0..).map(|turn: u64| (turn * 611_953 % u64::from(FLOWS)) as u32);
    let trials: Vec<Trial> = vec![
        Box::new(|| alone.cost(one_flow(), ACK)),
        Box::new(|| few.cost(one_flow(), ACK)),
        Box::new(|| many.cost(one_flow(), ACK)),
        Box::new(|| many.cost(scattered.by_ref().take(PACKETS), ACK)),
    ];
    let times = alternate(trials, rounds);
    let [near_empty, busy, scattered] = [1, 2, 3].map(|index| &times[index] - &times[0]);
    report.figure("Near-empty nodes", &near_empty, "ns", None);
    report.figure("Full, one busy flow", &(&busy / &near_empty), "times", Some(Target::AtMost(1.5)));
    report.figure(
        "Full, every packet of another flow and client",
        &(&scattered / &near_empty),
        "times",
        Some(Target::AtMost(1.5)),
    );
    // Without its flow, an ACK would not get through.
    report.figure("Flows lost", many.lost_of_all(FLOWS, ACK) as f64, "", Some(Target::AtMost(0.0)));
    report.figure("The gateway's maps", footprint::map_megabytes(full.gateway()), "MB", None);
}
