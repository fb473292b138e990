//! Leases, and who has which address.

use std::collections::HashMap;

use baton_proto::{ClientPrefix, Notice, Routing};
use baton_schema::Mac;
use baton_sim::{ClientSpec, LinkSpec, NodeSpec, Sim, Traffic, seconds};

use crate::under_every_routing;

fn in_both_modes(seeds: u64, scenario: impl Fn(Sim, NodeSpec)) {
    for spec in [NodeSpec::access_point(), NodeSpec::steered()] {
        under_every_routing(seeds, |sim| scenario(sim, spec));
    }
}

/// Two clients that prefer one address; the first has the smaller MAC.
pub fn colliding_clients(prefix: ClientPrefix) -> [ClientSpec; 2] {
    let mut preferring = HashMap::new();
    let mut macs = (0..u32::MAX).map(u32::to_be_bytes).map(|[a, b, c, d]| Mac([0x0a, 0, a, b, c, d]));
    let pair = macs.find_map(|mac| Some([preferring.insert(prefix.preferred_address(mac), mac)?, mac]));
    pair.unwrap().map(|mac| ClientSpec { mac: Some(mac), ..ClientSpec::default() })
}

#[test]
fn a_client_that_vanishes_is_unlisted_and_keeps_its_lease() {
    in_both_modes(5, |mut sim, spec| {
        let [a, b] = sim.chain([spec.gateway(), spec]);
        let client = sim.client_at(b, ClientSpec::default());
        sim.settle();
        sim.run(seconds(5));
        let address = sim.address(client);

        sim.vanish(client);
        let is_unlisted = |sim: &Sim| [a, b].iter().all(|node| sim.protocol(*node).clients().is_empty());
        sim.run_until(sim.config.absent_after + seconds(5), is_unlisted);
        assert_eq!(sim.serving(client), []);

        // Its lease lasts.
        sim.run(seconds(600));
        assert_eq!(sim.protocol(a).tables().addresses.get(&address.unwrap()), Some(sim.mac(client)));
        sim.reboot_client(client);
        sim.place(client, a);
        sim.settle();
        assert_eq!(sim.address(client), address);
    });
}

#[test]
fn an_idle_client_stays_served_through_many_leases() {
    in_both_modes(1, |mut sim, spec| {
        sim.config.lease = seconds(60);
        let [_, node] = sim.chain([spec.gateway(), spec]);
        let client = sim.client_at(node, ClientSpec { ignores_renewal_times: true, ..ClientSpec::default() });
        sim.settle();
        sim.run(seconds(600));
        sim.check_settled().unwrap();
        assert!(!sim.notices().any(|(_, notice)| matches!(notice, Notice::Released { .. })));
        assert_eq!(sim.serving(client), [node]);
    });
}

#[test]
fn colliding_clients_in_one_mesh_leave_the_live_lease_alone() {
    in_both_modes(5, |mut sim, spec| {
        let [smaller, larger] = colliding_clients(sim.config.prefix);
        let [a, b] = sim.chain([spec.gateway(), spec]);
        let holder = sim.client_at(a, larger);
        sim.settle();
        let address = sim.address(holder);
        let newcomer = sim.client_at(b, smaller);
        sim.settle();

        assert_eq!(sim.address(holder), address);
        assert_ne!(sim.address(newcomer), address);
    });
}

#[test]
fn colliding_clients_in_halves_that_join_renumber_only_the_loser() {
    in_both_modes(10, |mut sim, spec| {
        let [smaller, larger] = colliding_clients(sim.config.prefix);
        let (a, b) = (sim.node(spec.gateway()), sim.node(spec.gateway()));
        let (winner, loser) = (sim.client_at(a, smaller), sim.client_at(b, larger));
        sim.settle();
        let address = sim.address(winner).unwrap();
        assert_eq!(sim.address(loser), Some(address));
        let call = sim.call(winner);

        sim.link(a, b, LinkSpec::RADIO);
        let holder_at = |sim: &Sim, node| sim.protocol(node).tables().addresses.get(&address);
        sim.run_until(seconds(5), |sim| holder_at(sim, b) == Some(sim.mac(winner)));
        // A server cannot call a DHCP client, so the loser learns of it at its next renewal.
        sim.settle_within(seconds(130));
        assert_eq!(sim.address(winner), Some(address));
        assert_eq!(sim.hang_up(call).lost(), 0);
    });
}

#[test]
fn a_colliding_client_that_watches_for_conflicts_is_renumbered_within_five_seconds_of_healing() {
    in_both_modes(10, |mut sim, spec| {
        let [smaller, larger] = colliding_clients(sim.config.prefix);
        let [a, b] = sim.chain([spec.gateway(), spec.gateway()]);
        sim.partition(&[a]);
        sim.client_at(a, smaller);
        sim.client_at(b, ClientSpec { watches_for_conflicts: true, ..larger });
        sim.run(seconds(300));
        sim.heal();
        sim.settle_within(seconds(5));
    });
}

#[test]
fn nodes_with_one_identity_both_work_and_say_so() {
    for between in [false, true] {
        in_both_modes(10, |mut sim, spec| {
            let [gateway, original] = sim.chain([spec.gateway(), spec]);
            let first = sim.client_at(original, ClientSpec::default());
            sim.settle();
            let copy = sim.node(spec.cloned_from(original));
            sim.link(copy, if between { gateway } else { original }, LinkSpec::RADIO);
            let second = sim.client_at(copy, ClientSpec::default());
            sim.settle_within(seconds(10));

            assert_eq!(sim.notices().filter(|(_, notice)| matches!(notice, Notice::Twin { .. })).count(), 1);
            let calls = [sim.call(first), sim.call(second)];
            sim.run(seconds(1));
            assert_eq!(sim.hang_up_all(calls).map(|call| call.lost()), [0, 0]);
        });
    }
}

#[test]
fn an_address_that_was_set_by_hand_is_not_leased() {
    in_both_modes(10, |mut sim, spec| {
        let [a, b] = sim.chain([spec.gateway(), spec]);
        let mac = Mac([0x0a, 1, 2, 3, 4, 5]);
        let squatted = sim.config.prefix.preferred_address(mac);
        sim.settle();
        let printer = sim.client_at(b, ClientSpec { fixed_address: Some(squatted), ..ClientSpec::default() });
        sim.settle();
        let laptop = sim.client_at(a, ClientSpec { mac: Some(mac), ..ClientSpec::default() });
        sim.settle();
        assert_ne!(sim.address(laptop), Some(squatted));

        let job = sim.open(laptop, Traffic::Peer(printer));
        sim.run(seconds(1));
        assert_eq!(sim.hang_up(job).lost(), 0);
    });
}

#[test]
fn a_crowd_that_nearly_fills_the_prefix_gets_distinct_addresses() {
    in_both_modes(5, |mut sim, spec| {
        sim.config.prefix = ClientPrefix::new([10, 0, 0, 0].into(), 26).unwrap();
        let nodes = sim.chain([spec.gateway(), spec, spec, spec]);
        sim.settle();
        for node in nodes.iter().cycle().take(56) {
            sim.client_at(*node, ClientSpec::default());
        }
        sim.settle_within(seconds(30));
    });
}

#[test]
fn a_nodes_host_keeps_its_addresses_through_a_restart_and_yields_one_to_a_client() {
    under_every_routing(5, |mut sim| {
        let [gateway, node] = sim.chain([NodeSpec::access_point().gateway(), NodeSpec::relay()]);
        sim.run(seconds(5));
        let addresses = sim.host_addresses(node);
        if sim.config.routing != Routing::Geographic {
            assert_eq!(sim.protocol(gateway).nodes()[0].addresses, addresses);
        }
        sim.kill(node);
        sim.restart(node);
        sim.settle();
        assert_eq!(sim.host_addresses(node), addresses);

        let [ipv4, ipv6] = addresses.0;
        sim.power_off(gateway);
        sim.partition(&[node]);
        sim.power_on(gateway);
        let printer = sim.client_at(gateway, ClientSpec { fixed_address: ipv4, ..ClientSpec::default() });
        sim.run(seconds(10));
        sim.heal();
        sim.settle_within(seconds(5));
        let [new_ipv4, new_ipv6] = sim.host_addresses(node).0;
        assert!(new_ipv4.is_some() && new_ipv4 != sim.address(printer) && new_ipv6 == ipv6);
    });
}
