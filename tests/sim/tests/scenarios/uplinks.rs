//! Uplinks that fail in ways that carrier does not show.

use baton_proto::Notice;
use baton_schema::Family;
use baton_sim::{ClientRef, ClientSpec, NodeRef, NodeSpec, Sim, UplinkState, seconds};

use crate::under_every_routing;

/// A client at the first of two gateways.
fn two_gateways(mut sim: Sim) -> (Sim, ClientRef, [NodeRef; 2]) {
    let gateways = sim.chain([NodeSpec::access_point().gateway(), NodeSpec::relay().gateway()]);
    let client = sim.client_at(gateways[0], ClientSpec::default());
    sim.settle();
    sim.run(seconds(5));
    (sim, client, gateways)
}

fn withdrawals(sim: &Sim) -> usize {
    sim.notices().filter(|(_, notice)| matches!(notice, Notice::UplinkFailed(Family::V4, _))).count()
}

#[test]
fn a_black_holed_uplink_is_withdrawn_once_and_returns() {
    under_every_routing(10, |sim| {
        let (mut sim, client, [near, far]) = two_gateways(sim);
        sim.set_uplink(near, UplinkState::BlackHole);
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
fn probes_find_a_black_holed_uplink_without_traffic() {
    let mut sim = Sim::new(0);
    sim.config.probes = vec!["203.0.113.1:443".parse().unwrap()];
    let (mut sim, _, [near, far]) = two_gateways(sim);
    sim.set_uplink(near, UplinkState::BlackHole);
    sim.run_until(seconds(5), |sim| sim.nearest_gateway(near) == Some(far));
}

#[test]
fn unanswered_udp_proves_nothing() {
    let (mut sim, client, [near, _]) = two_gateways(Sim::new(0));
    sim.set_uplink(near, UplinkState::BlackHole);
    for _ in 0..5 {
        sim.call(client);
    }
    sim.run(seconds(30));
    assert_eq!(withdrawals(&sim), 0);
}

#[test]
fn the_last_gateway_is_used_whatever_traffic_says() {
    let mut sim = Sim::new(0);
    let [gateway, access] = sim.chain([NodeSpec::relay().gateway(), NodeSpec::access_point()]);
    let client = sim.client_at(access, ClientSpec::default());
    sim.settle();
    sim.set_uplink(gateway, UplinkState::BlackHole);
    for _ in 0..5 {
        sim.connect(client);
    }
    sim.run(seconds(30));
    assert_eq!(sim.nearest_gateway(access), Some(gateway));
}

#[test]
fn a_new_uplink_address_resets_old_connections_and_carries_new_ones() {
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
