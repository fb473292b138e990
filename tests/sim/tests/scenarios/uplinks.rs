//! Uplinks that fail in ways that carrier does not show.

use baton_proto::Notice;
use baton_schema::Family;
use baton_sim::{ClientRef, Habits, NodeRef, Plan, Sim, UplinkState, seconds};

use crate::under_every_routing;

/// A client at the first of two gateways.
fn two_gateways(mut sim: Sim) -> (Sim, ClientRef, [NodeRef; 2]) {
    let gateways = sim.chain([Plan::access_point().gateway(), Plan::relay().gateway()]);
    let client = sim.client_at(gateways[0], Habits::default());
    sim.settle();
    sim.run(seconds(5));
    (sim, client, gateways)
}

fn withdrawals(sim: &Sim) -> usize {
    sim.notices().filter(|(_, notice)| matches!(notice, Notice::UplinkFailed(Family::V4, _))).count()
}

#[test]
fn hollow_uplink() {
    under_every_routing(10, |sim| {
        let (mut sim, client, [near, far]) = two_gateways(sim);
        sim.set_uplink(near, UplinkState::Hollow);
        let connections = [(); 3].map(|()| sim.connect(client));
        sim.run_until(seconds(5), |sim| sim.nearest_gateway(near) == Some(far));
        sim.run_until(seconds(10), |sim| connections.iter().all(|it| sim.report(*it).gateways == [far]));
        sim.run(seconds(60));

        sim.set_uplink(near, UplinkState::Working);
        sim.run_until(seconds(10), |sim| sim.nearest_gateway(near) == Some(near));
        sim.run(seconds(60));
        assert_eq!(withdrawals(&sim), 1);
        assert!(connections.iter().all(|it| !sim.report(*it).was_reset));
    });
}

#[test]
fn probes_find_a_hollow_uplink_without_traffic() {
    let mut sim = Sim::new(0);
    sim.config.probes = vec!["203.0.113.1:443".parse().unwrap()];
    let (mut sim, _, [near, far]) = two_gateways(sim);
    sim.set_uplink(near, UplinkState::Hollow);
    sim.run_until(seconds(5), |sim| sim.nearest_gateway(near) == Some(far));
}

#[test]
fn unanswered_udp_proves_nothing() {
    let (mut sim, client, [near, _]) = two_gateways(Sim::new(0));
    sim.set_uplink(near, UplinkState::Hollow);
    (0..5).for_each(|_| _ = sim.call(client));
    sim.run(seconds(30));
    assert_eq!(withdrawals(&sim), 0);
}

#[test]
fn the_last_gateway_is_used_whatever_traffic_says() {
    let mut sim = Sim::new(0);
    let [gateway, access] = sim.chain([Plan::relay().gateway(), Plan::access_point()]);
    let client = sim.client_at(access, Habits::default());
    sim.settle();
    sim.set_uplink(gateway, UplinkState::Hollow);
    (0..5).for_each(|_| _ = sim.connect(client));
    sim.run(seconds(30));
    assert_eq!(sim.nearest_gateway(access), Some(gateway));
}

#[test]
fn new_address() {
    under_every_routing(10, |sim| {
        let (mut sim, client, [near, _]) = two_gateways(sim);
        let [busy, idle] = [sim.connect(client), sim.connect(client)];
        sim.run(seconds(2));
        sim.mute(idle, true);
        sim.renumber_uplink(near);
        sim.run_until(seconds(2), |sim| sim.report(busy).was_reset && sim.report(idle).was_reset);

        let new = sim.connect(client);
        sim.run(seconds(2));
        let new = sim.hang_up(new);
        assert_eq!((new.lost(), &new.gateways[..]), (0, &[near][..]));
    });
}
