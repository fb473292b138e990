//! Flows stay with their owner.

use baton_sim::{
    ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Provider, Signal, Sim, Traffic, for_seeds, millis, seconds,
};

use crate::under_every_routing;

/// Three gateways in a row, each with an access point of its own, and a client at the first of those.
struct ThreeGateways {
    sim: Sim,
    client: ClientRef,
    gateways: [NodeRef; 3],
    access: [NodeRef; 3],
}

fn three_gateways_with(mut sim: Sim, spec: LinkSpec, provider: Provider) -> ThreeGateways {
    let gateways = [(); 3].map(|()| sim.node(NodeSpec::relay().gateway_with(provider)));
    let access = [(); 3].map(|()| sim.node(NodeSpec::access_point()));
    for i in 0..3 {
        sim.link(gateways[i], access[i], spec);
    }
    for i in 0..2 {
        sim.link(access[i], access[i + 1], spec);
    }
    let client = sim.client_at(access[0], ClientSpec::default());
    sim.settle();
    sim.run(seconds(20));
    ThreeGateways { sim, client, gateways, access }
}

fn three_gateways(sim: Sim) -> ThreeGateways {
    three_gateways_with(sim, LinkSpec::RADIO, Provider::default())
}

#[test]
fn old_flows_stay_with_their_owner_and_new_ones_leave_at_the_nearest_gateway() {
    under_every_routing(20, |sim| {
        let ThreeGateways { mut sim, client, gateways, access } = three_gateways(sim);
        let [call, download, idle] = [sim.call(client), sim.connect(client), sim.connect(client)];
        let dns = sim.open(client, Traffic::Udp { port: 53 });
        sim.run(seconds(2));
        sim.mute(idle, true);
        for stop in [1, 2] {
            sim.run(seconds(1));
            sim.associate(client, access[stop]);
            let new = [sim.call(client), sim.connect(client)];
            sim.run(seconds(2));
            for flow in sim.hang_up_all(new) {
                assert_eq!((flow.lost(), &flow.gateways[..]), (0, &[gateways[stop]][..]));
            }
        }
        sim.mute(idle, false);
        sim.run(seconds(1));

        assert_eq!(sim.hang_up(dns).gateways, gateways);
        for flow in sim.hang_up_all([call, download, idle]) {
            assert!(flow.up.lost == 0 && flow.down.lost <= 4 && !flow.was_reset, "{flow:?}");
            assert_eq!(flow.gateways, gateways[..1]);
        }
    });
}

#[test]
fn a_steered_change_of_gateway_loses_nothing() {
    under_every_routing(30, |mut sim| {
        let [west, old, new, _] = sim.chain([
            NodeSpec::relay().gateway(),
            NodeSpec::steered(),
            NodeSpec::steered(),
            NodeSpec::relay().gateway(),
        ]);
        let client = sim.client_at(old, ClientSpec::default());
        sim.settle();
        let calls = [sim.call(client), sim.connect(client)];
        sim.run(seconds(2));
        sim.set_signal(client, old, Signal::losing_broadcasts(0.6));
        sim.set_signal(client, new, Signal::PERFECT);
        sim.run(seconds(8));

        assert_eq!(sim.serving(client), [new]);
        for call in sim.hang_up_all(calls) {
            assert_eq!((call.lost(), &call.gateways[..]), (0, &[west][..]));
        }
    });
}

#[test]
fn the_far_end_sees_one_source_under_loss_reordering_and_restless_roaming() {
    under_every_routing(30, |sim| {
        let spec = LinkSpec {
            signal: Signal { broadcast_loss: 0.1, unicast_loss: 0.1 },
            reordering: 0.2,
            duplication: 0.1,
            ..LinkSpec::RADIO
        };
        let ThreeGateways { mut sim, client, access, .. } =
            three_gateways_with(sim, spec, Provider { loss: 0.1, ..Provider::default() });
        let mut calls = Vec::new();
        for _ in 0..20 {
            calls.push(sim.call(client));
            let (stay, next) = (millis(sim.rng().u64(1..300)), access[sim.rng().usize(..3)]);
            sim.run(stay);
            sim.associate(client, next);
        }
        sim.run(seconds(2));
        sim.settle_within(seconds(5));
        assert!(calls.iter().all(|call| sim.report(*call).gateways.len() == 1));
    });
}

#[test]
fn a_double_claim_from_a_partition_is_settled_within_five_seconds_of_healing() {
    under_every_routing(30, |sim| {
        let ThreeGateways { mut sim, client, gateways, access } = three_gateways(sim);
        let call = sim.call(client);
        sim.run(seconds(1));
        sim.partition(&[gateways[2], access[2]]);
        sim.associate(client, access[2]);
        let apart = millis(sim.rng().u64(8_000..60_000));
        sim.run(apart);
        assert_eq!(sim.report(call).gateways, [gateways[0], gateways[2]]);

        sim.heal();
        sim.settle_within(seconds(5));
        sim.associate(client, access[0]);
        sim.run(seconds(2));
        assert_eq!(sim.hang_up(call).gateways, [gateways[0], gateways[2]], "the claim in use stands");
    });
}

#[test]
fn a_short_outage_of_the_owner_ends_no_flow() {
    under_every_routing(20, |sim| {
        let ThreeGateways { mut sim, client, gateways, access } = three_gateways(sim);
        let calls = [sim.call(client), sim.connect(client)];
        sim.run(seconds(2));
        sim.associate(client, access[1]);
        sim.run(seconds(2));
        sim.partition(&gateways[..1]);
        sim.run(seconds(2));
        sim.heal();
        sim.run(seconds(10));

        for call in sim.hang_up_all(calls) {
            assert!(!call.was_reset && call.gateways == gateways[..1] && call.longest_gap() < seconds(4), "{call:?}");
        }
    });
}

#[test]
fn when_the_owner_is_gone_its_connections_are_reset_even_idle_ones() {
    for roamed in [false, true] {
        under_every_routing(10, |sim| {
            let ThreeGateways { mut sim, client, gateways, access } = three_gateways(sim);
            let [call, busy, idle] = [sim.call(client), sim.connect(client), sim.connect(client)];
            sim.run(seconds(2));
            sim.mute(idle, true);
            if roamed {
                sim.associate(client, access[1]);
            }
            sim.run(seconds(2));
            sim.power_off(gateways[0]);

            let limit = sim.config.owner_timeout + seconds(2);
            sim.run_until(limit, |sim| sim.report(busy).was_reset && sim.report(idle).was_reset);
            assert_eq!(sim.hang_up(call).gateways, gateways[..2]);
        });
    }
}

#[test]
fn flows_outlive_a_gateway_that_only_redirects_them() {
    under_every_routing(20, |sim| {
        let ThreeGateways { mut sim, client, gateways, access } = three_gateways(sim);
        let calls = [sim.call(client), sim.connect(client)];
        sim.run(seconds(2));
        sim.associate(client, access[2]);
        sim.run(seconds(2));
        sim.power_off(gateways[2]);
        sim.run(seconds(10));

        for call in sim.hang_up_all(calls) {
            assert!(!call.was_reset && call.gateways == gateways[..1] && call.longest_gap() < seconds(2), "{call:?}");
        }
    });
}

#[test]
fn new_flows_leave_at_the_next_gateway_within_two_seconds_of_a_failure() {
    under_every_routing(20, |sim| {
        let ThreeGateways { mut sim, client, gateways, .. } = three_gateways(sim);
        sim.call(client);
        sim.run(seconds(1));
        sim.power_off(gateways[0]);
        let new = [sim.call(client), sim.connect(client)];
        sim.run_until(seconds(2), |sim| new.iter().all(|flow| sim.report(*flow).gateways == [gateways[1]]));
    });
}

#[test]
fn a_gateway_that_was_cut_off_asks_again_before_it_claims() {
    under_every_routing(20, |sim| {
        let ThreeGateways { mut sim, client, gateways, access } = three_gateways(sim);
        let call = sim.call(client);
        sim.run(seconds(2));
        sim.associate(client, access[2]);
        sim.run(seconds(2));

        // Long enough for it to give the owner up for dead.
        sim.partition(&gateways[2..]);
        sim.run(seconds(10));
        sim.heal();
        sim.run(seconds(5));

        assert_eq!(sim.hang_up(call).gateways, gateways[..1]);
    });
}

#[test]
fn a_home_that_is_cut_off_during_its_refresh_does_not_stay_the_home() {
    for refresh_s in [60, 62] {
        for_seeds(3, |seed| {
            let ThreeGateways { mut sim, client, gateways, access } = three_gateways(Sim::new(seed));
            let call = sim.call(client);
            sim.run(seconds(2));
            sim.associate(client, access[2]);
            // The minute counts from the first round, or from a second one if the owner's handover came late.
            sim.run(seconds(refresh_s) - millis(100));
            sim.partition(&gateways[2..]);
            sim.run(seconds(8));
            sim.heal();
            sim.run(seconds(5));
            assert_eq!(sim.hang_up(call).gateways, gateways[..1]);
        });
    }
}
