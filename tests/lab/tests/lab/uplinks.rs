//! How a gateway judges its uplink, and what it does when the uplink changes or fills up.

use std::time::Duration;

use baton_lab::*;

use crate::gateways::connect_anew;

const TWO_GATEWAYS: &str = "near* - edge - relay - far*";

/// Tries each of the server's addresses once, as a browser might. Returns the connections that worked.
fn browse(mesh: &Mesh, client: &Client) -> Vec<Connection> {
    let attempt = |address| Connection::try_open(client, mesh.internet.server_at(address), Duration::from_millis(100));
    Internet::SERVERS.into_iter().filter_map(|address| attempt(address).ok()).collect()
}

fn leaves_at(mesh: &Mesh, client: &Client, gateway: &str) -> bool {
    let connections = browse(mesh, client);
    !connections.is_empty() && connections.iter().all(|connection| mesh.gateway_of(connection.source()) == gateway)
}

fn uses(node: &Node, gateway: &str) -> bool {
    node.status().gateway.as_deref() == Some(gateway)
}

fn blackholed_uplink_is_withdrawn_and_returns_without_flapping(has_probe: bool) {
    let lab = Lab::new();
    let mesh = Mesh::new(&lab, Handoff::Association, TWO_GATEWAYS);
    let _probe_target = mesh.server().enter(|| std::net::TcpListener::bind("203.0.113.10:443")).unwrap();
    if has_probe {
        let near = &mesh["near"];
        near.write(
            CONFIG_FILE,
            &near.read(CONFIG_FILE).replace("[uplink]", "[uplink]\nprobe = [\"203.0.113.10:443\"]"),
        );
        near.stop();
        near.start();
    }
    mesh["edge"].wait_for_gateway(&mesh["near"]);
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    assert!(leaves_at(&mesh, &phone, "near"));

    mesh.uplink("near").blackhole();
    if has_probe {
        // No client has to suffer first.
        mesh["edge"].wait_for_gateway(&mesh["far"]);
    }
    wait_until("new connections leave at the far gateway", || leaves_at(&mesh, &phone, "far"));
    holds_for(Duration::from_secs(8), "the blackholed gateway stays withdrawn", || uses(&mesh["edge"], "far"));

    mesh.uplink("near").repair();
    wait_within(3 * TIMEOUT, "the gateway returns", || uses(&mesh["edge"], "near").then_some(()));
    holds_for(Duration::from_secs(4), "it stays", || leaves_at(&mesh, &phone, "near"));
}
variants!(blackholed_uplink_is_withdrawn_and_returns_without_flapping { by_traffic(false), by_probe(true) });

#[test]
fn the_last_gateway_never_withdraws_on_traffic_alone() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "only* - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    mesh.uplink("only").blackhole();
    holds_for(Duration::from_secs(10), "the gateway stays", || {
        browse(&mesh, &phone).is_empty() && uses(&mesh["edge"], "only")
    });
    mesh.uplink("only").repair();
    assert!(leaves_at(&mesh, &phone, "only"));
}

#[test]
fn no_ping_and_one_way_udp_leave_the_uplink_working() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, TWO_GATEWAYS);
    mesh.uplink("near").drop_icmp();
    mesh["edge"].wait_for_gateway(&mesh["near"]);
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let socket = Udp::open(&phone);
    holds_for(Duration::from_secs(10), "the near gateway stays", || {
        for address in Internet::SERVERS {
            socket.send(b"telemetry", (address, 9).into());
        }
        uses(&mesh["edge"], "near")
    });
    assert!(leaves_at(&mesh, &phone, "near"));
}

fn an_uplink_that_is_visibly_down_is_withdrawn(machine: fn(&Mesh) -> &Host, fault: &str) {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, TWO_GATEWAYS);
    mesh["edge"].wait_for_gateway(&mesh["near"]);
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    machine(&mesh).ip(fault);
    mesh["edge"].wait_for_gateway(&mesh["far"]);
    assert!(leaves_at(&mesh, &phone, "far"));
}
variants!(an_uplink_that_is_visibly_down_is_withdrawn {
    no_carrier(|mesh| &mesh["near"], "link set wan0 down"),
    no_route(|mesh| &mesh["near"], "route delete default"),
});

#[test]
fn new_address_serves_new_flows_and_resets_old_ones() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let (old, socket) = (Connection::open(&phone, mesh.server()), Udp::open(&phone));
    let server = Udp::listen(mesh.server(), 0);
    socket.round_trip(100, &server);

    let change = std::time::Instant::now();
    mesh.uplink("gate").renumber(&mesh["gate"]);

    assert_eq!(connect_anew(&mesh, &phone).source().ip(), mesh.uplink("gate").address());
    assert!(change.elapsed() < Duration::from_secs(2), "new connections took {:?}", change.elapsed());
    assert_eq!(socket.round_trip(100, &server).ip(), mesh.uplink("gate").address());
    assert!(old.is_reset_within(Duration::from_secs(2)), "the old connection was left to hang");
}

#[test]
fn running_out_of_ports_is_said_and_counted() {
    const PORTS: u16 = 64;
    let lab = Lab::new();
    let (cable, internet) = (lab.cable("eth0"), lab.internet());
    let gate = lab.node("gate").access(&cable).uplink(&internet.uplink());
    let gate = gate.set("uplink.nat_ports", format!("20000-{}", 20_000 + PORTS - 1)).start();
    wait_for_mesh(&[&gate]);
    let phone = lab.client("phone").on(&cable).lease(Dhcp::Udhcpc);
    let (first, server) = (Udp::open(&phone), Udp::listen(internet.server(), 0));
    let source = first.round_trip(100, &server);
    assert!((20_000..20_000 + PORTS).contains(&source.port()));

    let sink = Udp::listen(internet.server(), 0);
    let crowd: Vec<_> = (0..2 * PORTS).map(|_| Udp::open(&phone)).collect();
    for socket in &crowd {
        socket.send(b"me too", sink.address());
    }

    wait_until("the drops are counted", || gate.dropped("nat_ports_exhausted") > PORTS.into());
    wait_until("the log names the setting", || gate.log().contains("nat_ports"));
    assert_eq!(first.round_trip(100, &server), source, "an established flow was evicted");
}
