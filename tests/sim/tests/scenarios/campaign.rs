//! Random faults, and the simulator's own promise that a seed replays.

use baton_proto::Routing;
use baton_sim::{Habits, Line, Plan, Sim, campaign, for_seeds, seconds};

#[test]
fn random_faults_break_no_invariant() {
    for_seeds(120, |seed| campaign::run(seed, campaign::routing_of(seed)));
}

#[test]
fn seeds_that_once_broke_an_invariant_do_not() {
    for (routing, seeds) in [
        (Routing::LinkState, &[746, 940, 1648, 2477][..]),
        (Routing::OnDemand, &[361, 549, 1183, 2707, 4982, 6365, 7651, 8933, 9517]),
        (
            Routing::Geographic,
            &[11, 17, 42, 108, 132, 294, 388, 454, 577, 742, 852, 1148, 2586, 2840, 2886, 4335, 8988, 9044],
        ),
    ] {
        seeds.iter().for_each(|seed| campaign::run(*seed, routing));
    }
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let run = |seed| {
        let mut sim = Sim::new(seed);
        let [a, b, c] = sim.chain([Plan::steered().gateway(), Plan::steered(), Plan::steered().gateway()]);
        sim.link(a, c, Line::losing(0.4));
        let client = sim.client_at(b, Habits::default());
        sim.call(client);
        sim.run(seconds(30));
        let usage = sim.take_usage();
        format!("{usage:?} {:?}", sim.notices().collect::<Vec<_>>())
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
