//! Geographic routing, and its directory.

use baton_proto::{Point, Routing};
use baton_sim::{
    ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Sim, Traffic, city::City, for_seeds, millis, seconds,
};

fn mesh(seed: u64, neighbourhood: u8) -> Sim {
    let mut sim = Sim::routing(seed, Routing::Geographic);
    sim.config.geography.neighbourhood = neighbourhood;
    sim
}

/// The first node is the gateway.
fn ring(sim: &mut Sim, count: usize) -> Vec<NodeRef> {
    let spec = |node| if node == 0 { NodeSpec::access_point().gateway() } else { NodeSpec::access_point() };
    let nodes: Vec<_> = (0..count).map(|node| sim.node(spec(node))).collect();
    for node in 0..count {
        sim.link(nodes[node], nodes[(node + 1) % count], LinkSpec::losing(0.0));
    }
    nodes
}

/// Anchors 80 m apart wherever the drawing has a mark, and those with letters in the order of the letters.
fn drawn(sim: &mut Sim, drawing: &str) -> Vec<NodeRef> {
    let marks =
        drawing.lines().zip(0..).flat_map(|(spec, y)| spec.trim().chars().zip(0..).map(move |(mark, x)| (mark, x, y)));
    let mut placed: Vec<(char, Point, NodeRef)> = Vec::new();
    for (mark, x, y) in marks.filter(|(mark, ..)| *mark != '.') {
        let at = Point { x: 80 * x, y: 80 * y };
        sim.config.geography.position = Some(at);
        let node =
            sim.node(if placed.is_empty() { NodeSpec::access_point().gateway() } else { NodeSpec::access_point() });
        for it in placed.iter().filter(|(_, other, _)| other.distance(at) < 100.0) {
            sim.link(node, it.2, LinkSpec::losing(0.0));
        }
        placed.push((mark, at, node));
    }
    placed.sort_by_key(|(mark, ..)| *mark);
    placed.into_iter().filter(|(mark, ..)| mark.is_alphabetic()).map(|(.., node)| node).collect()
}

fn assert_talks(sim: &mut Sim, from: ClientRef, to: ClientRef) {
    let call = sim.open(from, Traffic::Peer(to));
    sim.run(seconds(1));
    let report = sim.hang_up(call);
    assert!(report.up.sent > 0 && report.lost() == 0, "{from:?} to {to:?}: {report:?}");
}

#[test]
fn every_pair_on_a_ring_without_anchors_talks_and_no_node_knows_it_whole() {
    for_seeds(3, |seed| {
        let mut sim = mesh(seed, 2);
        let nodes = ring(&mut sim, 14);
        let clients: Vec<_> = nodes.iter().map(|node| sim.client_at(*node, ClientSpec::default())).collect();
        sim.settle();
        assert!(nodes.iter().all(|node| sim.protocol(*node).links().len() == 4));
        for (near, far) in (0..7).map(|step| (step * 2, (step * 3 + 5) % 14)).filter(|(a, b)| a != b) {
            assert_talks(&mut sim, clients[near], clients[far]);
        }
    });
}

#[test]
fn a_route_probe_backs_out_of_a_pocket_and_its_route_has_no_detour() {
    for_seeds(3, |seed| {
        let mut sim = mesh(seed, 2);
        let marks = drawn(
            &mut sim,
            "############
             #..........#
             #.#######..#
             #.#.....#..#
             ##a######..b
             #.#.....#..#
             #.#######..#",
        );
        let clients = [marks[0], marks[1]].map(|node| sim.client_at(node, ClientSpec::default()));
        sim.settle();
        assert_talks(&mut sim, clients[0], clients[1]);
        assert_eq!(sim.path(marks[0], marks[1]).map(|path| path.len()), Some(21));
    });
}

#[test]
fn a_correspondent_is_told_of_a_move_only_at_the_border_and_loses_nothing() {
    for_seeds(3, |seed| {
        let mut sim = mesh(seed, 3);
        let marks = drawn(&mut sim, "z#######abcd#");
        let (walker, friend) =
            (sim.client_at(marks[0], ClientSpec::default()), sim.client_at(marks[4], ClientSpec::default()));
        sim.settle();
        let call = sim.open(friend, Traffic::Peer(walker));
        sim.run(seconds(1));
        for (next, known) in [(1, 0), (2, 0), (3, 3)] {
            sim.associate(walker, marks[next]);
            sim.run(seconds(15));
            let entry = sim.protocol(marks[4]).tables().clients.get(&sim.mac(walker)).unwrap();
            assert_eq!(entry.servers[0], sim.protocol(marks[known]).id(), "at node {next}");
        }
        let report = sim.hang_up(call);
        assert!(report.lost() <= 3 && report.duplicates() == 0, "{report:?}");
    });
}

#[test]
fn a_route_in_use_goes_the_other_way_round_when_a_relay_dies() {
    for_seeds(3, |seed| {
        let mut sim = mesh(seed, 2);
        let nodes = ring(&mut sim, 14);
        let [near, far] = [3, 9].map(|node| sim.client_at(nodes[node], ClientSpec::default()));
        sim.settle();
        let (call, outside) = (sim.open(near, Traffic::Peer(far)), sim.call(far));
        sim.run(seconds(1));
        let path = sim.path(nodes[3], nodes[9]).unwrap();
        sim.power_off(*path[2..].iter().find(|node| **node != nodes[0]).unwrap());
        sim.run(seconds(5));
        for report in sim.hang_up_all([call, outside]) {
            assert!(report.longest_gap() < seconds(1), "{report:?}");
        }
    });
}

#[test]
fn a_small_city_delivers_everything_on_short_paths_and_outlives_a_tenth_of_its_nodes() {
    let city = City { nodes: 150, anchors_percent: 12, neighbourhood: 3, seed: 1 }.run(&mut |_, _| ());
    assert_eq!((city.pairs_delivered, city.survivors_found), (city.pairs, city.survivors), "{city:?}");
    assert!(city.mean_stretch <= 1.3 && city.last_found_s <= 10.0, "{city:?}");
    assert!(city.coordinates_settled_s < 15 && city.coordinates_error < 1.0, "{city:?}");
}

#[test]
fn two_nodes_that_take_a_client_at_once_agree_on_one() {
    for_seeds(10, |seed| {
        let mut sim = mesh(seed, 4);
        let marks = drawn(&mut sim, "#b##a##c");
        let client = sim.client_at(marks[0], ClientSpec::default());
        sim.settle();
        sim.run(seconds(5));
        sim.place(client, marks[1]);
        sim.run(millis(2));
        sim.place(client, marks[2]);
        sim.settle_within(seconds(3));
        assert_eq!(sim.serving(client), [marks[2]]);
    });
}

/// The route to the client's last stop may lead past nodes that still divert its packets to the stop before.
#[test]
fn a_far_jump_just_after_a_change_of_base_loses_no_more_than_other_roams() {
    for_seeds(20, |seed| {
        let mut sim = mesh(seed, 2);
        let nodes = ring(&mut sim, 14);
        let [walker, friend] = [3, 9].map(|at| sim.client_at(nodes[at], ClientSpec::default()));
        sim.settle();
        let call = sim.open(friend, Traffic::Peer(walker));
        sim.run(millis(200));
        for next in [4, 5, 12] {
            sim.associate(walker, nodes[next]);
            sim.run(millis(600));
        }
        let report = sim.hang_up(call);
        assert!(report.lost() <= 9, "{report:?}");
    });
}
