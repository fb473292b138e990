//! Controllers that are killed or paused while their dataplanes go on.

use baton_sim::{ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Sim, Traffic, seconds};

use crate::under_every_routing;

/// A row from the owner of the client's flows, past a gateway that redirects them, to the serving node.
fn row(mut sim: Sim, access: NodeSpec) -> (Sim, ClientRef, [NodeRef; 5]) {
    let nodes =
        sim.chain([access.gateway(), NodeSpec::relay(), NodeSpec::relay().gateway(), NodeSpec::relay(), access]);
    let client = sim.client_at(nodes[0], ClientSpec::default());
    sim.settle();
    (sim, client, nodes)
}

#[test]
fn no_packet_is_lost_when_any_controller_is_killed_and_started_again() {
    for access in [NodeSpec::access_point(), NodeSpec::steered()] {
        under_every_routing(10, |sim| {
            let (mut sim, client, nodes) = row(sim, access);
            let calls = [sim.call(client), sim.connect(client)];
            sim.run(seconds(1));
            for call in calls {
                sim.mute(call, true);
            }
            sim.run(seconds(1));
            sim.place(client, nodes[4]);
            sim.settle();
            for call in calls {
                sim.mute(call, false);
            }
            let address = sim.address(client);

            for node in nodes {
                sim.run(seconds(1));
                sim.kill(node);
                sim.run(seconds(1));
                sim.restart(node);
                sim.settle();
            }
            for call in sim.hang_up_all(calls) {
                assert_eq!((call.lost(), &call.gateways[..]), (0, &nodes[..1]));
            }
            assert_eq!(sim.address(client), address);
        });
    }
}

/// A node that had to search for what it has just removed would search in vain, past a dead controller.
#[test]
fn a_restarted_node_finds_its_routes_in_use_again_before_it_removes_them() {
    under_every_routing(3, |mut sim| {
        sim.config.geography.neighbourhood = 2;
        let nodes: [_; 7] = sim.chain(std::array::from_fn(|place| match place {
            0 => NodeSpec::relay().gateway(),
            _ => NodeSpec::access_point(),
        }));
        let [near, far] = [nodes[1], nodes[6]].map(|node| sim.client_at(node, ClientSpec::default()));
        sim.settle();
        let calls = [sim.open(near, Traffic::Peer(far)), sim.call(far)];
        sim.run(seconds(2));
        for node in [6, 3, 1, 4, 0, 2].map(|place| nodes[place]) {
            sim.kill(node);
            // Longer than a packet is held.
            sim.run(seconds(4));
            sim.restart(node);
            sim.run_until(seconds(10), |sim| sim.has_ended_graceful_restart(node));
        }
        sim.run(seconds(2));
        assert_eq!(sim.hang_up_all(calls).map(|call| call.lost()), [0, 0]);
    });
}

#[test]
fn no_packet_is_lost_when_all_controllers_restart_at_once() {
    for access in [NodeSpec::access_point(), NodeSpec::steered()] {
        under_every_routing(10, |mut sim| {
            let nodes = sim.chain([NodeSpec::relay().gateway(), NodeSpec::relay(), access]);
            let client = sim.client_at(nodes[2], ClientSpec::default());
            sim.settle();
            let calls = [sim.call(client), sim.connect(client)];
            sim.run(seconds(1));
            for node in nodes {
                sim.kill(node);
            }
            sim.run(seconds(1));
            for node in nodes {
                sim.restart(node);
            }
            sim.settle();
            assert_eq!(sim.hang_up_all(calls).map(|call| call.lost()), [0, 0]);
        });
    }
}

#[test]
fn with_every_controller_paused_a_call_and_a_new_connection_work() {
    under_every_routing(5, |mut sim| {
        let nodes = sim.chain([NodeSpec::relay().gateway(), NodeSpec::relay(), NodeSpec::steered()]);
        let client = sim.client_at(nodes[2], ClientSpec::default());
        sim.settle();
        let call = sim.call(client);
        sim.run(seconds(1));
        for node in nodes {
            sim.pause(node);
        }
        sim.run(seconds(60));
        let connection = sim.connect(client);
        sim.run(seconds(3));
        for node in nodes {
            sim.resume(node);
        }
        sim.run(seconds(5));

        let [call, connection] = sim.hang_up_all([call, connection]);
        assert!(connection.down.sent > 300);
        assert_eq!((call.lost(), connection.lost()), (0, 0));
    });
}

#[test]
fn clients_keep_their_addresses_through_a_power_cut_of_the_whole_mesh() {
    for access in [NodeSpec::access_point(), NodeSpec::steered()] {
        under_every_routing(10, |mut sim| {
            let nodes = sim.chain([access.gateway(), access]);
            sim.link(nodes[0], nodes[1], LinkSpec::losing(0.2));
            let client = sim.client_at(nodes[1], ClientSpec::default());
            sim.settle();
            let address = sim.address(client);
            sim.call(client);
            for node in nodes {
                sim.power_off(node);
            }
            sim.run(seconds(20));
            for node in nodes {
                sim.power_on(node);
            }
            sim.settle_within(seconds(10));
            assert_eq!(sim.address(client), address);
        });
    }
}
