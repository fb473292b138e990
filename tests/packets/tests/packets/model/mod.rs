//! Holds `baton-model` to the real programs: on random maps and frames, both must do exactly the same.
//!
//! `BATON_MODEL_CASES` sets the number of frames, and `BATON_MODEL_SEED` the seed of the first round.

mod bytes;
mod coverage;
mod expected;
mod kernel;
mod random_frames;
mod random_maps;

use std::{
    fmt::Debug,
    net::{Ipv6Addr, TcpListener, UdpSocket},
    time::{Duration, Instant},
};

use baton_model::{Arrival, Decision, Maps, Verdict, explain};
use baton_packets::{Hook, Offload, Rig, Trace};
use baton_schema::Stamp;
use fastrand::Rng;

use self::{coverage::Coverage, expected::Expected, random_frames::Case, random_maps::HOST_PORT};

/// A few seconds' worth, in which every kind of decision comes up.
const DEFAULT_CASES: u64 = 60_000;
const DEFAULT_SEED: u64 = 7647;
/// Frames on one set of maps: enough for flows and cached lookups to build up, and fewer than the replay buffer keeps
/// for one client.
const CASES_PER_ROUND: u64 = 60;
/// The model's clock stands still. Stamps are compared only as set or not.
const NOW: Stamp = 1 << 40;
/// The kernel forgets a first fragment after 2 s, so a round that was held up for half of that is played again.
const STALL: Duration = Duration::from_secs(1);

#[test]
fn the_programs_do_what_the_model_says() {
    let (cases, first_seed) = (setting("BATON_MODEL_CASES", DEFAULT_CASES), setting("BATON_MODEL_SEED", DEFAULT_SEED));
    let mut rig = Rig::lock(Hook::Tc);
    kernel::stay_on_one_cpu();
    let any = (Ipv6Addr::UNSPECIFIED, HOST_PORT);
    let _host_sockets = (UdpSocket::bind(any).unwrap(), TcpListener::bind(any).unwrap());

    let mut coverage = Coverage::default();
    for seed in (0..cases.div_ceil(CASES_PER_ROUND)).map(|round| first_seed.wrapping_add(round)) {
        let started = Instant::now();
        let mut result = play_round(&mut rig, seed, &mut coverage);
        if result.is_err() && started.elapsed() > STALL {
            result = play_round(&mut rig, seed, &mut coverage);
        }
        if let Err(difference) = result {
            panic!("{difference}\n\nRepeat it with BATON_MODEL_SEED={seed} BATON_MODEL_CASES={CASES_PER_ROUND}");
        }
    }
    println!("{coverage}");
    coverage.assert_complete(cases);
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// An error describes the first difference.
fn play_round(rig: &mut Rig, seed: u64, coverage: &mut Coverage) -> Result<(), String> {
    let rng = &mut Rng::with_seed(seed);
    let (mut maps, conversations) = random_maps::generate(rng);
    rig.hook = if rng.bool() { Hook::Tc } else { Hook::Xdp };
    kernel::load(rig, &maps);
    let (mut buffered, mut previous) = (Vec::new(), None);
    for _ in 0..CASES_PER_ROUND {
        let case = random_frames::generate(rng, &maps, &conversations, previous);
        let decisions = decide_on_hooks(rig.hook, &mut maps, &case, coverage);
        let expected = Expected::of(&case, &decisions);
        let may_transmit = rng.bool();
        play_case(rig, &case, &expected, may_transmit)
            .and_then(|()| same("the journal", rig.journal(), std::mem::take(&mut maps.journal)))
            .and_then(|()| kernel::compare_written(rig, &maps, &decisions))
            .map_err(|difference| format!("{difference}\n\n{case:#x?}\n\nThe model decided {decisions:x?}"))?;
        buffered.extend(expected.buffered);
        previous = Some(case);
    }
    same("the replay buffer", kernel::replay_buffer(rig), buffered)?;
    kernel::compare_all(rig, &maps)
}

/// XDP's decision if it runs, and then TC's if XDP passes the frame on. The last one is final.
fn decide_on_hooks(hook: Hook, maps: &mut Maps, case: &Case, coverage: &mut Coverage) -> Vec<(Arrival, Decision)> {
    let xdp = (hook == Hook::Xdp && case.interface.has_xdp).then_some(baton_model::Hook::Xdp);
    let mut decisions = Vec::new();
    for hook in xdp.into_iter().chain([baton_model::Hook::Tc]) {
        let arrival =
            Arrival { program: case.program(), hook, ifindex: case.interface.index, now: NOW, frame: case.frame };
        let (decision, steps) = explain(maps, &arrival);
        maps.commit(NOW, &decision.effects);
        coverage.note(&arrival, &decision, &steps);
        let is_final = !matches!(decision.verdict, Verdict::Host | Verdict::LeaveToTc);
        decisions.push((arrival, decision));
        if is_final {
            break;
        }
    }
    decisions
}

/// A test run does not show where a frame is redirected to, so some frames go through the attached TC programs.
fn play_case(rig: &mut Rig, case: &Case, expected: &Expected, may_transmit: bool) -> Result<(), String> {
    let frame = bytes::frame(case);
    let mut trace = if may_transmit && rig.hook == Hook::Tc && expected.can_be_transmitted {
        let sent = rig.transmit(case.interface, &frame.0, Offload::default());
        let mut egresses: Vec<_> = sent.iter().map(|(interface, frame)| (interface.index, frame.clone())).collect();
        egresses.sort_by(|a, b| (&a.1.0, a.0).cmp(&(&b.1.0, b.0)));
        same("what left on each interface", &egresses, &expected.egresses)?;
        Trace { sent: sent.into_iter().map(|(_, frame)| frame).collect(), needed_tc: true, ..rig.observe() }
    } else {
        rig.receive(case.interface, &frame)
    };
    if !trace.raised.is_empty() {
        rig.reset_rate_limits();
    }
    expected.normalise(&mut trace);
    same("what came of the frame", &trace, &expected.trace)
}

fn same<T: PartialEq + Debug>(what: &str, programs: T, model: T) -> Result<(), String> {
    if programs == model {
        return Ok(());
    }
    Err(format!("They differ in {what}.\nThe programs: {programs:?}\nThe model:    {model:?}"))
}

/// Draws from short lists, so that the same values meet again.
trait Draw {
    fn percent(&mut self, chance: u8) -> bool;
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;

    fn flag<T: Default>(&mut self, chance: u8, bit: T) -> T {
        if self.percent(chance) { bit } else { T::default() }
    }
}

impl Draw for Rng {
    fn percent(&mut self, chance: u8) -> bool {
        self.u8(..100) < chance
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.usize(..choices.len())]
    }
}
