//! Nodes and links fail during a call and a download.

use std::time::{Duration, Instant};

use baton_lab::*;

fn a_silent_relay_is_routed_around_in_half_a_second(attach: Attach) {
    let mesh = Mesh::new(&Lab::attached(attach), Handoff::Association, "gate* - north - edge, gate - south - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));
    call.talk(25);
    let relay = mesh["edge"].route_to(&mesh["gate"]).unwrap().next_hop.unwrap();

    mesh[&relay].silence();
    call.talk(75);

    let report = call.hang_up();
    assert!(report.lost() > 0, "the call did not use {relay}");
    assert!(
        report.stolen.allows(|extra| report.longest_gap() <= Duration::from_millis(500) + extra.time),
        "{report:?}"
    );
    download.finish().expect("the download");
}
on_both_hooks!(a_silent_relay_is_routed_around_in_half_a_second);

#[test]
fn another_node_takes_over_from_a_dead_one_in_two_seconds() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Steered, "gate* - near, gate - left, gate - right");
    let phone = mesh.client("phone", "near", Dhcp::Udhcpc);
    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));
    let weaker = Signal::losing_broadcasts(0.2);
    mesh.access.place(&phone, &[(&mesh["near"], Signal::CLEAR), (&mesh["left"], weaker), (&mesh["right"], weaker)]);
    call.talk(200);
    assert_eq!(mesh["gate"].serving_set(&phone), ["near"]);

    mesh["near"].lose_power();
    call.talk(100);
    let heir = mesh["gate"].serving_set(&phone);
    assert!(heir == ["left"] || heir == ["right"], "{heir:?}");
    holds_for(Duration::from_secs(3), "the client stays put", || mesh["gate"].serving_set(&phone) == heir);

    let report = call.hang_up();
    assert!(report.longest_gap() <= Duration::from_secs(2), "{report:?}");
    download.finish().expect("the download");
}

#[test]
fn a_dead_controller_forwards_until_it_is_routed_around() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - short - edge, gate - long - longer - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let call = Call::start(&phone, mesh.server());
    let next_hop = || mesh["edge"].route_to(&mesh["gate"]).and_then(|route| route.next_hop);
    wait_until("the short way is known", || next_hop().as_deref() == Some("short"));

    mesh["short"].kill();
    wait_until("the long way is taken", || next_hop().as_deref() == Some("longer"));
    call.talk(25);

    assert_eq!(call.hang_up().lost(), 0);
}

#[test]
fn a_flow_that_both_halves_claimed_has_one_owner_soon_after_they_join() {
    let lab = Lab::new();
    let (air, wifi, internet) = (lab.radio("mesh0"), lab.access_points("wlan0"), lab.internet());
    // Behind NATs, the two cannot link up over their uplinks.
    let gateway = |name| lab.node(name).backbone(&air).access(&wifi).uplink(&internet.uplink_behind_nat()).start();
    let (west, east) = (gateway("west"), gateway("east"));
    let phone = lab.client("phone").near(&wifi, &west).lease(Dhcp::Udhcpc);
    let (socket, server) = (Udp::open(&phone), Udp::listen(internet.server(), 0));
    socket.round_trip(100, &server);
    wifi.move_to(&phone, &east);
    wait_until("east translates the flow too", || {
        socket.send(b"here", server.address());
        east.flows().iter().any(|flow| flow.owner == "east")
    });
    while server.receive_within(Duration::from_millis(50)).is_some() {}
    let source = socket.round_trip(100, &server);

    air.link(&west, &east);
    let healed = Instant::now();
    wait_until("only east owns the flow", || west.flows().iter().all(|flow| flow.owner != "west"));
    for node in [&west, &east] {
        node.wait_for_server(&phone, &east);
    }

    assert!(healed.elapsed() <= Duration::from_secs(5));
    assert_eq!(socket.round_trip(100, &server), source);
}

/// Fifteen packets of the call are on the slow cable, or sent before the gateway knows, when the client moves. The old
/// node is paused, so it cannot send them on: only the crossover can save them.
fn the_crossover_saves_what_a_distant_source_sent_to_the_old_node(attach: Attach) {
    const DELAY: Duration = Duration::from_millis(150);
    let lab = Lab::attached(attach);
    let (air, wifi, internet) = (lab.radio("mesh0"), lab.access_points("wlan0"), lab.internet());
    let far = |name| lab.node(name).interface("backbone", "far0", &[("attach", "tc")]);
    let (gate, fork) = (far("gate").uplink(&internet.uplink()).install(), far("fork").backbone(&air).install());
    let _cable = SlowCable::new(&gate, &fork, "far0", DELAY);
    let [left, right] = ["left", "right"].map(|name| lab.node(name).backbone(&air).access(&wifi).start());
    air.chain(&[&left, &fork, &right]);
    for node in [&gate, &fork] {
        node.start();
    }
    wait_for_mesh(&[&gate, &fork, &left, &right]);
    let phone = lab.client("phone").near(&wifi, &left).lease(Dhcp::Udhcpc);
    gate.wait_for_server(&phone, &left);
    let call = Call::start(&phone, internet.server());
    call.talk(25);

    left.pause();
    wifi.move_to(&phone, &right);
    call.talk(50);

    let report = call.hang_up();
    assert!(report.down.late > 50, "the cable is not slow: {report:?}");
    assert_eq!(report.down.duplicated, 0, "{report:?}");
    assert!(report.stolen.allows(|extra| report.down.lost <= 2 + extra.packets), "{report:?}");
}
on_both_hooks!(the_crossover_saves_what_a_distant_source_sent_to_the_old_node);
