//! Geographic routing on real nodes, in the two shapes that defeat greedy forwarding.

use baton_lab::*;

use crate::{
    gateways::{assert_little_loss, travel},
    restarts::adoptions,
};

fn lab() -> Lab {
    let lab = Lab::new();
    lab.set("mesh.routing", "geographic");
    lab.set("mesh.neighbourhood", 2);
    lab
}

/// Takes a client along `route` during a call with a distant friend and a download.
fn roam(handoff: Handoff, mesh: &Mesh, route: &[&str], friends_node: &str) {
    let (walker, friend) =
        (mesh.client("walker", route[0], Dhcp::Udhcpc), mesh.client("friend", friends_node, Dhcp::Udhcpc));
    let (call, download) = (Call::start(&friend, walker.endpoint()), Download::start(&walker, mesh.server()));
    let outside = Call::start(&walker, mesh.server());

    travel(handoff, mesh, &walker, route, &outside);

    let between = call.hang_up();
    assert_little_loss(handoff, &between, route.len() - 1);
    assert_eq!(outside.hang_up().up.sources.len(), 1);
    download.finish().expect("the download");
    Connection::open(&friend, mesh.server()).exchange(100_000);
    for node in mesh.nodes() {
        assert!(node.status().nodes < mesh.nodes().len(), "{} knows every node", node.name());
    }
}

#[test]
fn clients_roam_on_a_ring_without_anchors() {
    let names: Vec<String> = (1..14).map(|node| format!("n{node}")).collect();
    trial(|| {
        let mesh = Mesh::new(&lab(), Handoff::Association, &format!("n0* - {} - n0", names.join(" - ")));
        // Within the neighbourhood, to its border, and then far beyond it.
        roam(Handoff::Association, &mesh, &["n3", "n4", "n5", "n12"], "n9");
    });
}

#[test]
fn a_call_between_distant_clients_outlives_each_controller_on_its_way() {
    let mesh = Mesh::new(&lab(), Handoff::Association, "gate* - a - b - c - d - e");
    let (near, far) = (mesh.client("near", "a", Dhcp::Udhcpc), mesh.client("far", "e", Dhcp::Udhcpc));
    let calls = [Call::start(&near, far.endpoint()), Call::start(&far, mesh.server())];
    for name in ["e", "c", "a", "gate"] {
        mesh[name].kill();
        calls[0].talk(50);
        mesh[name].start();
        wait_until("its graceful restart has ended", || adoptions(&mesh[name]) == 1);
    }
    calls[0].talk(25);
    for report in calls.map(Call::hang_up) {
        assert_eq!(report.lost(), 0, "{report:?}");
    }
}

/// Six by six nodes 80 m apart, without the middle four. The corners are anchors.
#[test]
fn clients_roam_round_a_void() {
    const DEGREES_APART: f64 = 0.00072;
    let exists = |&(x, y): &(u8, u8)| x < 6 && y < 6 && !((2..4).contains(&x) && (2..4).contains(&y));
    let name = |(x, y): (u8, u8)| format!("n{x}{y}");
    let places = (0..6).flat_map(|x| (0..6).map(move |y| (x, y))).filter(exists);
    let links =
        places.flat_map(|(x, y)| [(x + 1, y), (x, y + 1)].into_iter().filter(exists).map(move |to| ((x, y), to)));
    let plan: Vec<String> = links.map(|(from, to)| format!("{} - {}", name(from), name(to))).collect();

    let plan = format!("n50*, {}", plan.join(", "));
    let with_position = |name: &str, node: NodeBuilder| {
        let place = [name.as_bytes()[2], name.as_bytes()[1]].map(|digit| digit - b'0');
        match place.iter().all(|axis| axis % 5 == 0) {
            true => node.set("node.position", place.map(|axis| f64::from(axis) * DEGREES_APART).to_vec()),
            false => node,
        }
    };
    trial(|| {
        let mesh = Mesh::adjusted(&lab(), Handoff::Steered, &plan, with_position);
        roam(Handoff::Steered, &mesh, &["n02", "n03", "n04"], "n53");
    });
}
