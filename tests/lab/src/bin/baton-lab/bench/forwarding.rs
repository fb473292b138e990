//! The main job: CPU per small packet each way, one TCP stream, and a second core.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use baton_lab::Attach;
use baton_schema::Family;

use super::chain::{Chain, Shape};
use super::pump::{self, Direction, Pump};
use super::report::{Report, Spread, Target};
use super::rounds::{self, Series, Trial, alternate};
use super::system::System;

/// What a 64-byte frame takes on a wire, with its preamble and the gap after it.
const WIRE_BITS: f64 = (64.0 + 20.0) * 8.0;

/// A system's nanoseconds per packet in the dearer direction: one at a time, and in bursts.
pub type Cost = (System, [Spread; 2]);

/// Returns the costs over IPv4.
pub fn measure(report: &mut Report, rounds: usize, other_build: Option<&str>) -> Vec<Cost> {
    let baselines = [System::Direct, System::DirectForXdp].map(Chain::new);
    let systems = [[System::Routing, System::Flowtable, System::Vxlan].as_slice(), &System::BATONS].concat();
    let mut chains: Vec<_> = systems.iter().filter(|system| system.is_available()).copied().map(Chain::new).collect();
    let own = chains.len();
    if other_build.is_some() {
        chains.extend(
            [Attach::Tc, Attach::Xdp].map(|attach| Chain::baton(attach, Shape { other_build, ..Shape::default() })),
        );
    }
    let mut costs = Vec::new();
    for (family, chains) in [(Family::V4, &chains[..]), (Family::V6, &chains[..own])] {
        let [singly, in_bursts] = [false, true].map(|in_bursts| {
            let [up, down] = [Direction::Up, Direction::Down]
                .map(|way| per_packet(report, &baselines, chains, (family, way, in_bursts), rounds));
            up.into_iter().zip(down).map(|(up, down)| if up.value > down.value { up } else { down })
        });
        if family == Family::V4 {
            let both = chains[..own].iter().zip(singly.zip(in_bursts));
            costs.extend(both.map(|(chain, cost)| (chain.system, cost.into())));
            line_rates(report, &costs);
        }
        one_stream(report, chains, family, rounds);
    }
    if own < systems.len() {
        report.note("This kernel has no nftables flowtable, so that peer is left out.");
    }
    two_cores(report, &chains, rounds);
    costs
}

fn per_packet(
    report: &mut Report,
    baselines: &[Chain; 2],
    chains: &[Chain],
    (family, direction, in_bursts): (Family, Direction, bool),
    rounds: usize,
) -> Vec<Spread> {
    let way = if direction == Direction::Up { "from" } else { "to" };
    let pace = if in_bursts { "in bursts" } else { "one at a time" };
    report.section(&format!("CPU per small {family} packet {way} the client, {pace}, both nodes together"));
    let pumps = baselines.iter().chain(chains).map(|chain| Pump::udp(chain, family, direction));
    let times =
        alternate(pumps.map(|pump| pump::datagrams(if in_bursts { pump.in_bursts() } else { pump })).collect(), rounds);
    let (bases, times) = times.split_at(baselines.len());
    for (chain, time) in baselines.iter().zip(bases) {
        report.figure(&format!("({})", chain.system.name()), time, "ns", None);
    }
    let base_of = |chain: &Chain| &bases[usize::from(chain.system.baseline() == System::DirectForXdp)];
    let costs: Vec<Series> = chains.iter().zip(times).map(|(chain, time)| time - base_of(chain)).collect();
    for (chain, cost) in chains.iter().zip(&costs) {
        report.figure(chain.system.name(), cost, "ns", None);
    }
    for (chain, cost) in chains.iter().zip(&costs) {
        if let System::Baton(attach) = chain.system {
            let target = Target::AtLeast(if attach == Attach::Xdp { 2.0 } else { 1.3 });
            let name = format!("{}, better than routing by", chain.system.name());
            report.figure(&name, &(&costs[0] / cost), "times", Some(target));
        }
    }
    against_other_build(report, chains, &costs, Target::AtMost(1.05));
    costs.iter().map(Spread::from).collect()
}

fn against_other_build(report: &mut Report, chains: &[Chain], figures: &[Series], target: Target) {
    let of = |system| Some(&figures[chains.iter().position(|chain| chain.system == system)?]);
    for attach in [Attach::Tc, Attach::Xdp] {
        if let Some((this, other)) = of(System::Baton(attach)).zip(of(System::Other(attach))) {
            let name = format!("{}, against the other build", System::Baton(attach).name());
            report.figure(&name, &(this / other), "times", Some(target));
        }
    }
}

fn line_rates(report: &mut Report, costs: &[Cost]) {
    report.section("Share of line rate at 64 bytes for one core: a calculation, from half the cost in bursts");
    for (system, [_, in_bursts]) in costs.iter().filter(|(system, _)| matches!(system, System::Baton(_))) {
        let gigabits = WIRE_BITS / (in_bursts.value / 2.0);
        for line in [1.0, 10.0, 25.0] {
            report.figure(&format!("{}, {line} Gb/s", system.name()), (gigabits / line * 100.0).round(), "%", None);
        }
    }
}

fn one_stream(report: &mut Report, chains: &[Chain], family: Family, rounds: usize) {
    report.section(&format!("One TCP download over {family}, with its sender and sink on the same core"));
    let rates = alternate(chains.iter().map(|chain| pump::stream(chain, family)).collect(), rounds);
    for (chain, rate) in chains.iter().zip(&rates) {
        report.figure(chain.system.name(), rate, "Gb/s", None);
        if chain.system == System::Baton(Attach::Tc) {
            report.figure("Baton on TC, against routing", &(rate / &rates[0]), "times", Some(Target::AtLeast(1.0)));
        }
    }
    against_other_build(report, chains, &rates, Target::AtLeast(0.95));
    report.note("XDP on a veth needs the sender's offloads off, so there every segment travels alone.");
}

fn two_cores(report: &mut Report, chains: &[Chain], rounds: usize) {
    report.section("Packets per second on two cores with a flow each, against one core");
    if rounds::cores().len() < 2 {
        return report.note("This machine has one core.");
    }
    let xdp = Chain::baton(Attach::Xdp, Shape { has_two_queues: true, ..Shape::default() });
    let wanted = [System::Routing, System::Baton(Attach::Tc)];
    let chains: Vec<_> = chains.iter().filter(|chain| wanted.contains(&chain.system)).chain([&xdp]).collect();
    let speed_up = |chain: &&Chain| -> Trial {
        // A socket keeps the queue of the core that first used it.
        let pumps = [0, 1].map(|core| rounds::on_core(core, || Pump::udp(chain, Family::V4, Direction::Up)));
        Box::new(move || {
            let alone = (time_together(&pumps[..1], 0) + time_together(&pumps[1..], 1)) / 2.0;
            2.0 * alone / time_together(&pumps, 0)
        })
    };
    for (chain, ratio) in chains.iter().zip(alternate(chains.iter().map(speed_up).collect(), rounds)) {
        let target = matches!(chain.system, System::Baton(_)).then_some(Target::AtLeast(1.7));
        report.figure(chain.system.name(), &ratio, "times", target);
    }
}

/// Seconds from the first start to the last end of a round on each pump, each on a core of its own.
fn time_together(pumps: &[Pump], first_core: usize) -> f64 {
    let barrier = &Barrier::new(pumps.len());
    let spans: Vec<_> = thread::scope(|scope| {
        let mut threads = Vec::new();
        for (pump, core) in pumps.iter().zip(first_core..) {
            threads.push(scope.spawn(move || {
                rounds::take_core(core);
                barrier.wait();
                let start = Instant::now();
                pump.datagram_cost();
                (start, Instant::now())
            }));
        }
        threads.into_iter().map(|thread| thread.join().expect("a round")).collect()
    });
    let (starts, ends): (Vec<_>, Vec<_>) = spans.into_iter().unzip();
    (*ends.iter().max().expect("a pump") - *starts.iter().min().expect("a pump")).as_secs_f64()
}
