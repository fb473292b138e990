//! Meshes in which some nodes run an earlier release and the others today's program.

use std::time::Duration;

use baton_lab::*;
use serde_json::Value;

use crate::gateways::{connect_anew, travel};
use crate::restarts::adoptions;
use crate::roaming::jump_losing_at_most;

/// Two gateways with radio links between them, and a third that only a tunnel reaches.
const PLAN: &str = "west* - left - right - east*, island* - beach";

/// The client's round: each node with its nearest gateway, so every roam changes the gateway.
const STOPS: [(&str, &str); 3] = [("left", "west"), ("right", "east"), ("beach", "island")];

/// In this order and its reverse, each link and tunnel has the new program at either end first. So has each roam, and
/// each pair of a flow's owner and the gateway that redirects to it.
const ORDER: [&str; 6] = ["right", "west", "beach", "left", "island", "east"];

/// Packets towards the client, in one jump under geographic routing. On a busy machine, even a mesh of 0.1.0 alone loses
/// five on this round, so the bound is 200 ms of the call.
const MAX_GEOGRAPHIC_LOSS: usize = 10;

/// So many that their list takes several datagrams from one node to another.
const UDP_FLOWS: usize = 20;

/// A mesh in which the nodes that `is_old` picks run `release`.
fn mesh_with(release: &Release, lab: &Lab, handoff: Handoff, plan: &str, is_old: impl Fn(&str) -> bool) -> Mesh {
    Mesh::adjusted(lab, handoff, plan, |name, node| {
        node.binary(&if is_old(name) { release.binary() } else { baton_binary() })
    })
}

fn lab(routing: &str, attach: Attach) -> Lab {
    let lab = Lab::attached(attach);
    lab.set("mesh.routing", routing);
    lab
}

/// Puts today's program in place of the running one, over its pinned maps.
fn replace(node: &Node, is_planned: bool) {
    if is_planned {
        node.install_binary(&baton_binary());
        let output = node.baton(&["upgrade"]);
        assert!(output.status.success(), "{output:?}");
    } else {
        node.kill();
        node.install_binary(&baton_binary());
        node.start();
    }
    wait_until("its graceful restart has ended", || adoptions(node) == 1);
    assert!(node.runs(&baton_binary()), "{} still runs the release", node.name());
}

fn nodes_are_replaced_one_by_one_in_mid_call(routing: &str, handoff: Handoff, attach: Attach) {
    // A steered walk takes eight seconds, so it goes one stop for each node, where a jump goes all the way round.
    let (mut order, mut roams_per_node) = (ORDER, STOPS.len());
    if handoff == Handoff::Steered {
        order.reverse();
        roams_per_node = 1;
    }
    for release in Release::all() {
        let mesh = mesh_with(&release, &lab(routing, attach), handoff, PLAN, |_| true);
        let (phone, friend) =
            (mesh.client("phone", "left", Dhcp::Udhcpc), mesh.client("friend", "island", Dhcp::Udhcpc));
        let address = phone.address();
        let (call, download) = (Call::start(&phone, mesh.server()), Download::paced(100_000, &phone, mesh.server()));
        let through_tunnel = Call::start(&friend, phone.endpoint());
        let mut connections =
            vec![Connection::open(&phone, mesh.server()), Connection::open(&phone, friend.endpoint())];
        let mut roams = (0..).map(|roam| (STOPS[roam % STOPS.len()].0, STOPS[(roam + 1) % STOPS.len()]));

        for (index, name) in order.into_iter().enumerate() {
            let lost = || [&call, &through_tunnel].map(|call| call.so_far().lost());
            through_tunnel.wait_for_sound();
            let before = lost();
            replace(&mesh[name], index % 2 == 0);
            call.wait_for_sound();
            through_tunnel.wait_for_sound();
            assert_eq!(lost(), before, "packets were lost while {name} left {}", release.version);

            for (from, (to, gateway)) in roams.by_ref().take(roams_per_node) {
                eprintln!("{name} is replaced; the phone goes from {from} to {to}");
                if (routing, handoff) == ("geographic", Handoff::Association) {
                    jump_losing_at_most(MAX_GEOGRAPHIC_LOSS, &mesh, &phone, &[from, to], &call);
                } else {
                    travel(handoff, &mesh, &phone, &[from, to], &call);
                }
                through_tunnel.wait_for_sound();
                let connection = Connection::open(&phone, mesh.server());
                assert_eq!(mesh.gateway_of(connection.source()), gateway);
                connections.push(connection);
                for connection in &connections {
                    connection.exchange(3_000);
                }
            }
        }

        let sources: Vec<_> = call.hang_up().up.sources.into_iter().map(|source| mesh.gateway_of(source)).collect();
        assert_eq!((sources, phone.address()), (vec!["west"], address));
        download.finish().expect("an unbroken download");
        for node in mesh.nodes() {
            assert_eq!(node.dropped("bad_signature"), 0, "on {}", node.name());
        }
    }
}
variants!(nodes_are_replaced_one_by_one_in_mid_call {
    link_state_association("link-state", Handoff::Association, Attach::Tc),
    link_state_steered("link-state", Handoff::Steered, Attach::Xdp),
    on_demand_association("on-demand", Handoff::Association, Attach::Xdp),
    on_demand_steered("on-demand", Handoff::Steered, Attach::Tc),
    geographic_association("geographic", Handoff::Association, Attach::Tc),
    geographic_steered("geographic", Handoff::Steered, Attach::Tc),
});

/// Here the links come up between two versions from the start, and the client joins and leases in the mixed mesh.
fn a_gateway_answers_and_outlives_one_of_another_version(routing: &str, old_one: &str) {
    for release in Release::all() {
        let lab = lab(routing, Attach::Tc);
        let mesh = mesh_with(&release, &lab, Handoff::Association, "owner* - heir*", |name| name == old_one);
        let (owner, heir) = (&mesh["owner"], &mesh["heir"]);
        let phone = mesh.client("phone", "owner", Dhcp::Dhclient);
        let (connection, server) = (Connection::open(&phone, mesh.server()), Udp::listen(mesh.server(), 0));
        let sockets: Vec<_> = (0..UDP_FLOWS).map(|_| Udp::open(&phone)).collect();
        let sources = || sockets.iter().map(|socket| socket.round_trip(10, &server)).collect::<Vec<_>>();
        let before = sources();
        mesh.walk(&phone, "owner", "heir");
        connection.upload(1).expect("a redirected connection");
        assert_eq!(sources(), before);

        for (asker, other) in [(owner, heir), (heir, owner)] {
            assert_eq!(asker.query::<Status>(&["status", "--node", other.name()]).name, other.name());
            assert_eq!(asker.query::<Vec<FlowRow>>(&["flows", "--node", other.name()]).len(), UDP_FLOWS + 1);
            assert_eq!(asker.query::<Value>(&["ping", other.name(), "--count", "1"])[0]["received"], 1);
            let ends = [phone.mac().to_string(), connection.near.peer_addr().unwrap().to_string()];
            wait_until("a trace finds the owner", || {
                let trace: Value = asker.query(&["trace", &ends[0], &ends[1]]);
                trace["arrives"] == true && trace["gateway"] == "heir" && trace["owner"] == "owner"
            });
        }

        owner.lose_power();
        assert_eq!(mesh.gateway_of(connect_anew(&mesh, &phone).source()), "heir");
        // An owner counts as gone after five seconds. Only the copy of its flows at the heir can end an idle one.
        assert!(connection.is_reset_within(Duration::from_secs(8)), "the connection was left to hang");
    }
}
variants!(a_gateway_answers_and_outlives_one_of_another_version {
    link_state_old_owner("link-state", "owner"),
    link_state_old_heir("link-state", "heir"),
    on_demand_old_owner("on-demand", "owner"),
    on_demand_old_heir("on-demand", "heir"),
    geographic_old_owner("geographic", "owner"),
    geographic_old_heir("geographic", "heir"),
});
