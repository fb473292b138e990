//! Routes: repair, stability, and the choice between radios, cables and tunnels.

use baton_proto::{Event, Missing, Notice, Routing};
use baton_sim::{
    ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Provider, Signal, Sim, Traffic, for_seeds, millis, seconds,
};

use crate::{under, under_every_routing};

/// Two equal paths from an access point to the gateway, the relay that is in use, and the other.
fn diamond(mut sim: Sim) -> (Sim, ClientRef, [NodeRef; 4]) {
    let [access, left, gateway, right] =
        sim.chain([NodeSpec::access_point(), NodeSpec::relay(), NodeSpec::relay().gateway(), NodeSpec::relay()]);
    sim.link(right, access, LinkSpec::RADIO);
    let client = sim.client_at(access, ClientSpec::default());
    sim.settle();
    sim.run(seconds(5));
    let (used, spare) = if sim.path(access, gateway).unwrap()[0] == left { (left, right) } else { (right, left) };
    (sim, client, [access, used, spare, gateway])
}

#[test]
fn a_silent_relay_is_routed_around_within_half_a_second() {
    under_every_routing(100, |sim| {
        let (mut sim, client, [access, .., gateway]) = diamond(sim);
        let calls = [sim.call(client), sim.connect(client)];
        let moment = millis(sim.rng().u64(1000..1200));
        sim.run(moment);
        let used = sim.path(access, gateway).unwrap()[0];
        sim.power_off(used);
        sim.run(seconds(3));
        assert_ne!(sim.path(access, gateway).unwrap()[0], used);

        for call in sim.hang_up_all(calls) {
            assert!(call.longest_gap() <= millis(500), "{call:?}");
        }
    });
}

#[test]
fn a_stopping_relay_costs_no_packet() {
    under_every_routing(20, |sim| {
        let (mut sim, client, [access, used, spare, gateway]) = diamond(sim);
        let call = sim.call(client);
        sim.run(seconds(1));
        sim.stop(used);
        sim.run(seconds(3));
        assert_eq!(sim.hang_up(call).lost(), 0);
        assert_eq!(sim.path(access, gateway).unwrap(), [spare, gateway]);
    });
}

#[test]
fn a_controller_that_stays_dead_is_routed_around_without_loss() {
    under_every_routing(10, |sim| {
        let (mut sim, client, [access, used, spare, gateway]) = diamond(sim);
        let call = sim.call(client);
        sim.run(seconds(1));
        sim.kill(used);
        sim.run_until(seconds(15), |sim| sim.path(access, gateway).unwrap() == [spare, gateway]);
        assert_eq!(sim.hang_up(call).lost(), 0);
    });
}

fn links_lost(sim: &Sim) -> usize {
    sim.notices().filter(|(_, notice)| matches!(notice, Notice::LinkDown { .. })).count()
}

#[test]
fn a_lossy_link_that_is_the_only_one_stays_up() {
    under_every_routing(5, |mut sim| {
        let [gateway, access] = sim.chain([NodeSpec::relay().gateway(), NodeSpec::access_point()]);
        sim.link(gateway, access, LinkSpec::losing(0.6));
        let client = sim.client_at(access, ClientSpec::default());
        sim.settle();
        sim.call(client);
        sim.run(seconds(300));
        assert_eq!(links_lost(&sim), 0);
    });
}

#[test]
fn a_lossy_link_is_left_and_routes_do_not_flap() {
    under_every_routing(5, |sim| {
        let (mut sim, client, [access, used, spare, gateway]) = diamond(sim);
        sim.call(client);
        sim.link(access, used, LinkSpec::losing(0.4));
        sim.run(seconds(120));
        for _ in 0..300 {
            assert_eq!(sim.path(access, gateway).unwrap(), [spare, gateway]);
            sim.run(seconds(1));
        }
        assert_eq!(links_lost(&sim), 0);
    });
}

#[test]
fn a_one_way_link_is_dropped_once_and_never_used_again() {
    for_seeds(5, |seed| {
        let (mut sim, client, [access, used, spare, gateway]) = diamond(Sim::new(seed));
        let call = sim.call(client);
        sim.run(seconds(1));
        sim.link_one_way(access, used, LinkSpec::SILENT);
        sim.run(seconds(5));
        let changes = sim.route_changes();
        sim.run(seconds(120));

        assert_eq!(sim.route_changes(), changes);
        assert_eq!(sim.path(access, gateway).unwrap(), [spare, gateway]);
        assert!(sim.hang_up(call).longest_gap() <= millis(500));
    });
}

#[test]
fn a_busy_cpu_moves_no_route() {
    for_seeds(10, |seed| {
        let (mut sim, client, nodes) = diamond(Sim::new(seed));
        let call = sim.call(client);
        sim.run(seconds(1));
        let changes = sim.route_changes();
        for node in nodes.iter().cycle().take(20) {
            let stall = millis(sim.rng().u64(100..3000));
            sim.pause(*node);
            sim.run(stall);
            sim.resume(*node);
            sim.run(millis(100));
        }
        assert_eq!((sim.route_changes(), sim.hang_up(call).lost()), (changes, 0));
    });
}

#[test]
fn any_wired_path_beats_one_more_wireless_hop() {
    // Geographic routing takes a tunnel only on the way to a gateway.
    under(&[Routing::LinkState, Routing::OnDemand], 5, |mut sim| {
        let slow = NodeSpec::relay().gateway_with(Provider { latency: millis(100), ..Provider::default() });
        let [west, _, east, beyond] = sim.chain([slow, NodeSpec::relay(), slow, NodeSpec::relay()]);
        let switched = [(); 3].map(|()| sim.node(NodeSpec::relay()));
        sim.cable(east, switched[0], LinkSpec::CABLE);
        sim.cable(switched[0], switched[1], LinkSpec::CABLE);
        sim.cable(switched[1], switched[2], LinkSpec::CABLE);
        sim.cable(switched[2], beyond, LinkSpec::CABLE);
        sim.run(seconds(40));
        // Under on-demand routing, that makes a route; and the radio answers first.
        sim.operate(west, Event::Miss(Missing::Route(sim.protocol(beyond).id())));
        sim.run(seconds(1));

        assert_eq!(sim.path(west, beyond).unwrap(), [east, switched[0], switched[1], switched[2], beyond]);
    });
}

#[test]
fn latency_ranks_the_cables() {
    under_every_routing(5, |mut sim| {
        let [a, near, far, b] = [(); 4].map(|()| sim.node(NodeSpec::relay()));
        for (middle, delay) in [(near, millis(2)), (far, millis(20))] {
            sim.cable(a, middle, LinkSpec { delay, ..LinkSpec::CABLE });
            sim.cable(middle, b, LinkSpec { delay, ..LinkSpec::CABLE });
        }
        sim.run(seconds(5));
        assert_eq!(sim.path(a, b).unwrap(), [near, b]);
    });
}

#[test]
fn islands_join_through_a_providers_nat_and_follow_its_new_address() {
    under_every_routing(10, |mut sim| {
        let behind_nat = Provider { nat: true, path_mtu: 1400, ..Provider::default() };
        let (home, cabin) =
            (sim.node(NodeSpec::access_point().gateway()), sim.node(NodeSpec::access_point().gateway_with(behind_nat)));
        sim.peer(cabin, home);
        let (alice, bob) = (sim.client_at(home, ClientSpec::default()), sim.client_at(cabin, ClientSpec::default()));
        sim.settle_within(seconds(5));
        sim.run(seconds(60));
        let call = sim.open(alice, Traffic::Peer(bob));
        sim.run(seconds(5));
        assert!(sim.report(call).longest_gap() <= millis(20), "only what is on its way may be missing");
        assert!((1340..=1400).contains(&sim.protocol(home).neighbours()[0].mtu));

        sim.renumber_uplink(cabin);
        sim.run(seconds(5));
        let call = sim.hang_up(call);
        assert!(call.longest_gap() <= seconds(1), "{call:?}");
    });
}

#[test]
fn no_packet_bounces_back_from_a_neighbour_that_has_not_heard_of_a_dead_link() {
    for_seeds(10, |seed| {
        let mut sim = Sim::new(seed);
        let relay = NodeSpec::relay();
        let [gateway, access, slow, _, last] =
            sim.chain([relay.gateway(), NodeSpec::access_point(), relay, relay, relay]);
        sim.link(last, gateway, LinkSpec::RADIO);
        // Dearer than the way round the ring, but it does not lead back.
        let spare = sim.node(relay);
        sim.link(access, spare, LinkSpec { signal: Signal::losing_broadcasts(0.65), ..LinkSpec::RADIO });
        sim.link(spare, gateway, LinkSpec::RADIO);
        let client = sim.client_at(access, ClientSpec::default());
        sim.run(seconds(120));
        sim.call(client);
        sim.run(seconds(1));

        sim.tap();
        sim.pause(slow);
        sim.link(gateway, access, LinkSpec::SILENT);
        sim.run_until(seconds(1), |sim| sim.path(access, gateway) != Some(vec![gateway]));
        sim.run(millis(60));
        sim.resume(slow);
        sim.run(seconds(1));
        assert_eq!((sim.repeated_crossings(), sim.path(access, gateway).unwrap()[0]), (0, slow));
    });
}
