//! Clients with IPv6, beside IPv4 and alone.

use baton_schema::Family;
use baton_sim::{ClientSpec, NodeSpec, Provider, Signal, Stack, Traffic, UplinkState, millis, seconds};

use crate::under_every_routing;

const CALL: Traffic = Traffic::Udp { port: 5004 };

fn with_ipv6() -> Provider {
    Provider { ipv6: true, ..Provider::default() }
}

fn speaking(stack: Stack) -> ClientSpec {
    ClientSpec { stack, ..ClientSpec::default() }
}

#[test]
fn a_steered_walk_moves_every_address_and_loses_nothing() {
    for stack in [Stack::Dual, Stack::Ipv6] {
        under_every_routing(10, |mut sim| {
            let gateway = NodeSpec::relay().gateway_with(with_ipv6());
            let [west, old, new, _] = sim.chain([gateway, NodeSpec::steered(), NodeSpec::steered(), gateway]);
            let client = sim.client_at(old, speaking(stack));
            sim.settle();
            sim.run(seconds(2));
            let first = sim.open_over(Family::V6, client, CALL);
            sim.add_address(client);
            sim.run(seconds(2));
            let calls = [first, sim.open_over(Family::V6, client, Traffic::Tcp), sim.call(client)];
            sim.run(seconds(2));
            sim.set_signal(client, old, Signal::losing_broadcasts(0.6));
            sim.set_signal(client, new, Signal::PERFECT);
            sim.run(seconds(8));
            sim.set_signal(client, old, Signal::NONE);
            sim.run(seconds(1));

            assert_eq!((sim.serving(client), sim.ipv6_addresses(client).len()), (&[new][..], 3));
            for call in sim.hang_up_all(calls) {
                assert_eq!((call.lost(), &call.gateways[..]), (0, &[west][..]));
            }
        });
    }
}

#[test]
fn each_family_leaves_at_its_own_nearest_gateway() {
    under_every_routing(10, |mut sim| {
        let [access, near, far] = sim.chain([
            NodeSpec::access_point(),
            NodeSpec::relay().gateway(),
            NodeSpec::relay().gateway_with(with_ipv6()),
        ]);
        let client = sim.client_at(access, speaking(Stack::Dual));
        sim.settle();
        sim.run(seconds(2));
        let calls = Family::ALL.map(|family| sim.open_over(family, client, CALL));
        sim.run(seconds(1));
        assert_eq!(sim.hang_up_all(calls).map(|call| (call.lost(), call.gateways)), [(0, vec![near]), (0, vec![far])]);
    });
}

#[test]
fn the_default_route_comes_and_goes_with_the_last_ipv6_uplink() {
    for spec in [NodeSpec::access_point(), NodeSpec::steered()] {
        under_every_routing(5, |mut sim| {
            let [access, gateway] = sim.chain([spec.gateway(), NodeSpec::relay().gateway_with(with_ipv6())]);
            sim.set_uplink(gateway, UplinkState::Unplugged);
            let client = sim.client_at(access, speaking(Stack::Dual));
            sim.settle();
            assert!(!sim.has_ipv6_default_route(client));

            sim.set_uplink(gateway, UplinkState::Working);
            sim.run_until(seconds(5), |sim| sim.has_ipv6_default_route(client));
            sim.power_off(gateway);
            sim.run_until(seconds(15), |sim| !sim.has_ipv6_default_route(client));
        });
    }
}

#[test]
fn an_address_that_a_far_client_has_is_refused() {
    for spec in [NodeSpec::access_point(), NodeSpec::steered()] {
        under_every_routing(5, |mut sim| {
            let [a, _, b] = sim.chain([spec, NodeSpec::relay().gateway(), spec]);
            let [holder, copycat] = [a, b].map(|node| sim.client_at(node, speaking(Stack::Ipv6)));
            sim.settle();
            let address = sim.ipv6_addresses(holder)[0];
            sim.try_address(copycat, address);
            sim.run(seconds(2));
            assert!(!sim.ipv6_addresses(copycat).contains(&address));

            let call = sim.open(copycat, Traffic::Peer(holder));
            sim.run(seconds(1));
            assert_eq!(sim.hang_up(call).lost(), 0);
        });
    }
}

/// Where a node must ask the mesh about a new address, the frame that tests it waits at the old node until after the roam.
#[test]
fn a_client_that_roams_while_its_new_address_is_checked_is_not_taken_back() {
    under_every_routing(10, |mut sim| {
        let ap = NodeSpec::access_point();
        let [_, new, old] = sim.chain([NodeSpec::relay().gateway_with(with_ipv6()), ap, ap]);
        let client = sim.client_at(old, speaking(Stack::Dual));
        sim.settle();
        sim.run(seconds(2));
        let call = sim.call(client);
        sim.run(seconds(1));
        sim.add_address(client);
        let moment = millis(sim.rng().u64(1..200));
        sim.run(moment);
        sim.associate(client, new);
        sim.run(seconds(2));

        let call = sim.hang_up(call);
        assert_eq!((sim.serving(client), sim.handoffs(client)), (&[new][..], 1), "{call:?}");
        assert!(call.down.lost <= 2 && call.up.lost == 0, "{call:?}");
        let address = sim.ipv6_addresses(client)[2];
        assert_eq!(sim.protocol(new).tables().addresses.get(&address), Some(sim.mac(client)));
    });
}
