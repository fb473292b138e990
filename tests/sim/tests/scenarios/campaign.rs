//! Random and stored fault schedules, and the simulator's own promise that a run repeats.

use std::{fs, path::Path};

use baton_sim::{ClientSpec, Coverage, LinkSpec, NodeSpec, Sim, campaign::Schedule, for_seeds, seconds};

const SEEDS: u64 = 120;

#[test]
fn random_faults_break_no_invariant_and_leave_enough_unexcused() {
    let (mut coverage, mut runs) = (Coverage::default(), 0);
    for_seeds(SEEDS, |seed| {
        coverage += Schedule::random(seed, None).run();
        runs += 1;
    });
    println!("{coverage}");
    // The replay of one seed is too small a sample.
    if runs >= SEEDS {
        for (cases, least_checked, least_percent) in [
            (coverage.client_keeps_server, 1_200, 30),
            (coverage.taker_has_gateway, 60, 8),
            (coverage.source_stays, 300_000, 50),
            (coverage.connection_survives, 150_000, 45),
        ] {
            assert!(cases.checked >= least_checked && cases.checked_percent() >= least_percent, "{coverage}");
        }
    }
}

#[test]
fn stored_schedules_break_no_invariant() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("schedules");
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    assert!(paths.len() >= 32, "schedules have gone missing: {paths:?}");
    for path in paths {
        println!("{}", path.display());
        let schedule: Schedule = fs::read_to_string(&path).unwrap().parse().unwrap();
        schedule.run();
    }
}

#[test]
fn a_schedule_is_the_same_after_printing_and_reading() {
    for seed in 0..SEEDS {
        let mut schedule = Schedule::random(seed, None);
        schedule.note = "a \"quoted\" note".to_owned();
        assert_eq!(schedule.to_string().parse::<Schedule>().unwrap(), schedule);
    }
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let run = |seed| {
        let mut sim = Sim::new(seed);
        let [a, b, c] = sim.chain([NodeSpec::steered().gateway(), NodeSpec::steered(), NodeSpec::steered().gateway()]);
        sim.link(a, c, LinkSpec::losing(0.4));
        let client = sim.client_at(b, ClientSpec::default());
        sim.call(client);
        sim.run(seconds(30));
        let usage = sim.take_usage();
        format!("{usage:?} {:?}", sim.notices().collect::<Vec<_>>())
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
