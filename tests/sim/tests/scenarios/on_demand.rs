//! On-demand routing: what it keeps, what it finds, and what it must do without a flood of records.

use baton_proto::{Event, Notice, Routing};
use baton_schema::Family;
use baton_sim::{ClientSpec, LinkSpec, NodeRef, NodeSpec, Provider, Sim, Traffic, for_seeds, millis, seconds};

fn on_demand(seeds: u64, scenario: impl Fn(Sim)) {
    for_seeds(seeds, |seed| scenario(Sim::routing(seed, Routing::OnDemand)));
}

/// Six access points in a ring, of which the first has `spec`.
fn ring(sim: &mut Sim, spec: NodeSpec) -> [NodeRef; 6] {
    let ap = NodeSpec::access_point();
    let nodes = sim.chain([spec, ap, ap, ap, ap, ap]);
    sim.link(nodes[5], nodes[0], LinkSpec::RADIO);
    nodes
}

fn routes(sim: &Sim, node: NodeRef) -> usize {
    sim.protocol(node).tables().routes.iter().len()
}

#[test]
fn routes_and_records_last_as_long_as_they_are_used() {
    on_demand(5, |mut sim| {
        let nodes = ring(&mut sim, NodeSpec::access_point().gateway());
        let [alice, bob] = [2, 4].map(|place| sim.client_at(nodes[place], ClientSpec::default()));
        sim.settle();
        let expect_rest = |sim: &mut Sim| {
            sim.run(seconds(45));
            assert_eq!(nodes.map(|node| routes(sim, node)), [0, 1, 1, 1, 1, 1]);
            assert_eq!(nodes.map(|node| sim.protocol(node).clients().len()), [2, 0, 1, 0, 1, 0]);
            assert_eq!(sim.protocol(nodes[3]).status().gateway[Family::V4].as_deref(), Some("node0"));
        };
        expect_rest(&mut sim);

        let call = sim.open(alice, Traffic::Peer(bob));
        sim.run(seconds(15));
        for _ in 0..200 {
            assert_eq!(sim.path(nodes[2], nodes[4]), Some(vec![nodes[3], nodes[4]]));
            sim.run(seconds(1));
        }
        assert_eq!(sim.hang_up(call).lost(), 0);
        expect_rest(&mut sim);
    });
}

#[test]
fn a_near_client_is_found_without_asking_far_nodes() {
    on_demand(5, |mut sim| {
        let nodes = ring(&mut sim, NodeSpec::access_point().gateway());
        let [alice, bob] = [1, 2].map(|place| sim.client_at(nodes[place], ClientSpec::default()));
        sim.run(seconds(45));
        let call = sim.open(alice, Traffic::Peer(bob));
        sim.run(seconds(1));
        assert_eq!((routes(&sim, nodes[4]), sim.hang_up(call).lost()), (1, 0));
    });
}

#[test]
fn a_route_in_use_is_repaired_where_it_broke() {
    on_demand(20, |mut sim| {
        let nodes = ring(&mut sim, NodeSpec::access_point());
        let [alice, bob] = [1, 3].map(|place| sim.client_at(nodes[place], ClientSpec::default()));
        sim.run(seconds(20));
        let call = sim.open(alice, Traffic::Peer(bob));
        sim.run(seconds(2));
        sim.link(nodes[2], nodes[3], LinkSpec::SILENT);
        sim.run(seconds(2));

        assert_eq!(sim.path(nodes[1], nodes[3]), Some(vec![nodes[0], nodes[5], nodes[4], nodes[3]]));
        let call = sim.hang_up(call);
        assert!(call.lost() > 0 && call.longest_gap() <= millis(500), "{call:?}");
    });
}

#[test]
fn the_narrowest_link_sets_every_nodes_mtu_for_as_long_as_it_is_there() {
    on_demand(5, |mut sim| {
        let nodes = ring(&mut sim, NodeSpec::access_point().gateway());
        let mtus = |sim: &Sim| nodes.map(|node| sim.protocol(node).tables().exit.get(&()).map(|exit| exit.mtu));
        sim.settle();
        for (mtu, inner) in [(1300, 1236), (1500, 1436)] {
            sim.set_radio_mtu(nodes[3], mtu);
            sim.run_until(seconds(10), |sim| mtus(sim) == [Some(inner); 6]);
        }
    });
}

#[test]
fn an_observer_sees_the_whole_mesh_for_a_while() {
    on_demand(5, |mut sim| {
        let nodes = ring(&mut sim, NodeSpec::access_point().gateway_with(Provider::default()));
        let client = sim.client_at(nodes[1], ClientSpec::default());
        sim.run(seconds(45));
        let seen = |sim: &Sim| {
            let view = sim.protocol(nodes[4]);
            (view.nodes().len(), view.links().len(), view.clients().len())
        };
        assert_eq!(seen(&sim), (3, 2, 0));

        sim.operate(nodes[4], Event::Observe);
        sim.run_until(millis(200), |sim| seen(sim) == (5, 6, 1));
        sim.associate(client, nodes[2]);
        sim.run(seconds(20));
        assert_eq!(seen(&sim), (5, 6, 1));
        assert_eq!(sim.protocol(nodes[4]).moves().next_back().map(|it| it.to), Some(sim.protocol(nodes[2]).id()));
        sim.run(seconds(45));
        assert_eq!(seen(&sim), (3, 2, 0));
    });
}

#[test]
fn an_operator_message_finds_its_own_route() {
    on_demand(5, |mut sim| {
        let nodes = ring(&mut sim, NodeSpec::access_point().gateway());
        sim.run(seconds(45));
        let to = sim.protocol(nodes[5]).id();
        sim.operate(nodes[2], Event::Post { to, bytes: b"trace" });
        sim.run(seconds(1));
        assert_eq!(sim.operator_messages(nodes[5]).collect::<Vec<_>>(), [b"trace"]);
    });
}

#[test]
fn a_mesh_without_a_gateway_settles_a_double_lease_too() {
    on_demand(10, |mut sim| {
        let [smaller, larger] = crate::addresses::colliding_clients(sim.config.prefix);
        let nodes = ring(&mut sim, NodeSpec::access_point());
        sim.partition(&nodes[..3]);
        let winner = sim.client_at(nodes[1], smaller);
        let loser = sim.client_at(nodes[4], ClientSpec { watches_for_conflicts: true, ..larger });
        sim.run(seconds(60));
        let address = sim.address(winner);
        assert!(address.is_some() && sim.address(loser) == address);

        sim.heal();
        sim.run_until(seconds(10), |sim| sim.address(loser).is_some_and(|it| Some(it) != address));
        assert_eq!(sim.address(winner), address);
    });
}

#[test]
fn nodes_that_disagree_on_routing_say_so_and_keep_apart() {
    let mut sim = Sim::new(0);
    let flooder = sim.node(NodeSpec::relay().gateway());
    sim.config.routing = Routing::OnDemand;
    let seeker = sim.node(NodeSpec::relay());
    sim.link(flooder, seeker, LinkSpec::RADIO);
    sim.run(seconds(30));

    assert_eq!([flooder, seeker].map(|node| sim.protocol(node).status().nodes), [1, 1]);
    let warnings = sim.notices().filter(|(_, notice)| matches!(notice, Notice::OtherRouting { .. }));
    let mut warnings: Vec<String> = warnings.map(|(_, notice)| notice.to_string()).collect();
    warnings.sort();
    assert_eq!(warnings.len(), 2);
    assert!(
        warnings[0].starts_with(r#"ignoring node0: its mesh.routing is "link-state" and this node's is "on-demand""#)
    );
}
