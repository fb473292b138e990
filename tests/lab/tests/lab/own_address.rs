//! Each node's own address in the mesh, on `baton0`.

use std::{net::IpAddr, time::Duration};

use baton_lab::*;

use crate::restarts::adoptions;

const FAMILIES: [&str; 2] = ["-4", "-6"];

/// Waits until the host has an address of this family, and its route.
fn own<'a>(node: &'a Node, family: &str) -> Endpoint<'a> {
    let address: IpAddr = wait_for("the host has an address in the mesh", || {
        let show = |what| String::from_utf8(node.try_run(&["ip", "-o", family, what, "show", "dev", "baton0"]).stdout);
        let address = show("address").ok()?.split_whitespace().nth(3)?.split_once('/')?.0.parse().ok();
        address.filter(|_| show("route").is_ok_and(|routes| routes.contains("via")))
    });
    Endpoint { host: node, address }
}

fn default_routes(node: &Node) -> [bool; 2] {
    FAMILIES.map(|family| node.run(&format!("ip {family} route show default")).contains("baton0"))
}

#[test]
fn nodes_reach_each_other_through_restarts_and_clients_do_not() {
    let mesh = Mesh::new(&Lab::with(Attach::Tc, Stack::Dual), Handoff::Association, "gate* - relay - edge");
    let (gate, edge) = (&mesh["gate"], &mesh["edge"]);
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let ends = FAMILIES.map(|family| (own(gate, family), own(edge, family)).1);
    let sessions = ends.map(|end| Connection::open(gate, end));
    let calls = ends.map(|end| Call::start(gate, end));

    for end in ends {
        let refused = edge.dropped("forbidden_destination");
        assert!(Connection::try_open(&phone, end, Duration::from_millis(200)).is_err());
        assert!(edge.dropped("forbidden_destination") > refused, "{:?}", edge.drops());
    }

    edge.kill();
    calls[0].talk(10);
    edge.start();
    wait_until("its graceful restart has ended", || adoptions(edge) == 1);
    for (call, session) in calls.into_iter().zip(sessions) {
        call.talk(10);
        let report = call.hang_up();
        assert_eq!(report.lost(), 0, "{report:?}");
        session.exchange(100_000);
    }

    edge.kill();
    assert!(edge.baton(&["unload", "--config", CONFIG_FILE]).status.success());
    assert!(gate.stop().success());
    for node in [gate, edge] {
        let left = node.run("ip link; ip route; ip -6 route");
        assert!(!left.contains("baton"), "{left}");
    }
}

#[test]
fn a_host_goes_out_through_the_mesh_only_if_its_settings_say_so() {
    let mesh = Mesh::new(&Lab::with(Attach::Tc, Stack::Dual), Handoff::Association, "gate* - edge");
    let (gate, edge) = (&mesh["gate"], &mesh["edge"]);
    let addresses = FAMILIES.map(|family| own(edge, family).address);
    assert_eq!(default_routes(edge), [false, false]);

    edge.write(CONFIG_FILE, &edge.read(CONFIG_FILE).replace("[node]", "[node]\ninternet = true"));
    edge.reload();
    wait_until("it has default routes", || default_routes(edge) == [true, true]);
    Connection::open(edge, mesh.server()).exchange(100_000);

    edge.ip("link delete baton0");
    assert_eq!(FAMILIES.map(|family| own(edge, family).address), addresses);
    wait_until("it has them again", || default_routes(edge) == [true, true]);
    Connection::open(edge, mesh.server()).exchange(100_000);

    gate.stop();
    wait_until("they have gone with the last gateway", || default_routes(edge) == [false, false]);
}

#[test]
fn a_node_that_cannot_make_its_interface_says_why_and_still_serves_clients() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let edge = &mesh["edge"];
    edge.stop();
    edge.ip("link add baton0 type bridge");
    edge.start();
    assert!(edge.log().contains("no address in the mesh: cannot create baton0: another interface"), "{}", edge.log());
    wait_for_mesh(&mesh.nodes());
    Connection::open(&mesh.client("phone", "edge", Dhcp::Udhcpc), mesh.server()).exchange(10_000);
    edge.stop();
    assert!(edge.run("ip -d link show baton0").contains("bridge"));
}

#[test]
fn what_a_host_took_from_its_neighbours_advertisement_is_removed() {
    let mesh = Mesh::new(&Lab::with(Attach::Tc, Stack::Dual), Handoff::Association, "gate* - edge");
    let edge = &mesh["edge"];
    let IpAddr::V6(own) = own(edge, "-6").address else { panic!("that is no IPv6 address") };
    let automatic = std::net::Ipv6Addr::from_bits(own.to_bits() >> 64 << 64 | 0x77);
    edge.stop();
    edge.ip(&format!("address add {automatic}/64 dev wlan0 valid_lft 600 preferred_lft 600 noprefixroute"));
    edge.ip("address add 2001:db8:7::1/64 dev wlan0\nroute add default via fe80::1 dev wlan0 proto ra expires 600");
    edge.start();
    let left = edge.run("ip -6 address show wlan0; ip -6 route show dev wlan0");
    assert!(left.contains("2001:db8:7::1") && !left.contains("::77") && !left.contains("via"), "{left}");
}
