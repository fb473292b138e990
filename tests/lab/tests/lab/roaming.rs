//! A client moves between nodes during a call and a download.

use std::collections::HashSet;

use baton_lab::*;

/// Left and right share their path from the gateway as far as the fork, which is their crossover.
const FORK: &str = "gate* - fork - left, fork - right";

/// The most that a call may suffer in one handoff.
const MAX_DUPLICATES: usize = 10;

/// Walks a steered client along `route`, and checks each handoff by itself.
pub fn walk_without_loss(mesh: &Mesh, client: &Client, route: &[&str], call: &Call) {
    for leg in route.windows(2) {
        let before = call.so_far();
        mesh.walk(client, leg[0], leg[1]);
        call.wait_for_sound();
        let after = call.so_far();
        assert_eq!(after.lost(), before.lost(), "{leg:?} lost packets: {after:?}");
        let (duplicates, stolen) = (after.duplicated() - before.duplicated(), after.stolen - before.stolen);
        assert!(
            stolen.allows(|extra| duplicates <= MAX_DUPLICATES + extra.packets),
            "{leg:?} duplicated too many: {after:?}"
        );
    }
}

/// Has a client jump along `route`, and checks each roam by itself.
pub fn jump_with_little_loss(mesh: &Mesh, client: &Client, route: &[&str], call: &Call) {
    jump_losing_at_most(2, mesh, client, route, call);
}

/// The same, with another bound on the packets that each roam loses towards the client.
pub fn jump_losing_at_most(packets: usize, mesh: &Mesh, client: &Client, route: &[&str], call: &Call) {
    for leg in route.windows(2) {
        let before = call.so_far();
        mesh.walk(client, leg[0], leg[1]);
        call.talk(25);
        call.wait_for_sound();
        let after = call.so_far();
        let lost = (after.down.lost - before.down.lost, after.up.lost - before.up.lost);
        let stolen = after.stolen - before.stolen;
        assert!(
            stolen.allows(|extra| lost.0 <= packets + extra.packets && lost.1 <= 1 + extra.packets),
            "{leg:?} lost {lost:?} towards and from the client: {after:?}"
        );
    }
}

pub fn steered_walk_loses_nothing(dhcp: Dhcp, lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), Handoff::Steered, FORK);
    let phone = mesh.client("phone", "left", dhcp);
    let address = phone.own_address();
    let captures: Vec<_> = mesh.nodes().iter().map(|node| mesh.backbone.capture(node)).collect();
    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));

    walk_without_loss(&mesh, &phone, &["left", "right", "gate"], &call);

    for node in mesh.nodes().iter() {
        node.wait_for_server(&phone, &mesh["gate"]);
    }
    let report = call.hang_up();
    assert_eq!((report.lost(), report.up.sources.len()), (0, 1), "{report:?}");
    download.finish().expect("the download");
    assert_eq!(phone.own_address(), address);

    let mut carried = HashSet::new();
    for frame in captures.into_iter().flat_map(Capture::finish).filter(|frame| frame.sent && frame.is_overlay()) {
        if let Some(packet) = Call::packet_in(&frame) {
            let link = [frame.source(), frame.destination()].map(|mac| mesh.backbone.name_of(mac));
            assert!(carried.insert((link.clone(), packet)), "{link:?} carried {packet:?} twice");
        }
    }
    assert!(carried.len() > report.down.sent, "the captures missed the call");
}
variants!(steered_walk_loses_nothing {
    dhclient_tc(Dhcp::Dhclient, Attach::Tc),
    dhcpcd_tc(Dhcp::Dhcpcd, Attach::Tc),
    udhcpc_tc(Dhcp::Udhcpc, Attach::Tc),
    dhclient_xdp(Dhcp::Dhclient, Attach::Xdp),
    dhcpcd_xdp(Dhcp::Dhcpcd, Attach::Xdp),
    udhcpc_xdp(Dhcp::Udhcpc, Attach::Xdp),
});

pub fn association_roam_loses_at_most_two_packets(dhcp: Dhcp, lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), Handoff::Association, FORK);
    let phone = mesh.client("phone", "left", dhcp);
    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));

    let route = ["left", "right", "left", "gate", "fork", "right", "gate", "left"];
    jump_with_little_loss(&mesh, &phone, &route, &call);

    for node in mesh.nodes().iter() {
        node.wait_for_server(&phone, &mesh["left"]);
    }
    assert_eq!((mesh["left"].status().clients, mesh["gate"].status().clients), (1, 0));
    assert_eq!(call.hang_up().up.sources.len(), 1);
    download.finish().expect("the download");
}
variants!(association_roam_loses_at_most_two_packets {
    dhclient_tc(Dhcp::Dhclient, Attach::Tc),
    dhcpcd_tc(Dhcp::Dhcpcd, Attach::Tc),
    udhcpc_xdp(Dhcp::Udhcpc, Attach::Xdp),
});

fn roaming_works_over_a_backbone_of_cables(attach: Attach) {
    let lab = Lab::attached(attach);
    let (upstairs, downstairs, wifi) = (lab.cable("eth0"), lab.cable("eth1"), lab.access_points("wlan0"));
    let internet = lab.internet();
    let cellar = lab.node("cellar").backbone(&downstairs).access(&wifi).uplink(&internet.uplink()).start();
    let stairs = lab.node("stairs").backbone(&downstairs).backbone(&upstairs).start();
    let roof = lab.node("roof").backbone(&upstairs).access(&wifi).start();
    wait_for_mesh(&[&cellar, &stairs, &roof]);
    let route = roof.route_to(&cellar).unwrap();
    assert_eq!((route.hops, route.next_hop.as_deref(), route.gateway), (2, Some("stairs"), true));

    let phone = lab.client("phone").near(&wifi, &cellar).lease(Dhcp::Udhcpc);
    let (call, download) = (Call::start(&phone, internet.server()), Download::start(&phone, internet.server()));
    wifi.move_to(&phone, &roof);
    call.talk(25);
    let report = call.hang_up();
    let is_little = |extra: Allowance| report.down.lost <= 2 + extra.packets && report.up.lost <= 1 + extra.packets;
    assert!(report.stolen.allows(is_little), "{report:?}");
    download.finish().expect("the download");
}
on_both_hooks!(roaming_works_over_a_backbone_of_cables);

pub fn traffic_flows_with_every_controller_paused(handoff: Handoff, lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), handoff, "gate* - relay - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let call = Call::start(&phone, mesh.server());

    for node in mesh.nodes() {
        node.pause();
    }
    call.talk(100);
    // The kernel must answer for the gateway too.
    phone.ip("neighbour flush dev wlan0");
    Connection::open(&phone, mesh.server()).exchange(200_000);
    for node in mesh.nodes() {
        node.resume();
    }
    call.talk(100);

    let report = call.hang_up();
    assert_eq!(report.lost(), 0, "{report:?}");
}
in_every_mode!(traffic_flows_with_every_controller_paused);

/// The simulator holds this for ten minutes; here the real probes and timers get twenty seconds.
#[test]
fn fence_sitter_stays_put() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Steered, FORK);
    let phone = mesh.client("phone", "left", Dhcp::Dhclient);
    let call = Call::start(&phone, mesh.server());
    let handoffs = Handoffs::watch(&mesh.access, &phone);

    for (left, right) in [(0.30, 0.32), (0.33, 0.29)].repeat(5) {
        let [left, right] = [left, right].map(Signal::losing_broadcasts);
        mesh.access.place(&phone, &[(&mesh["left"], left), (&mesh["right"], right)]);
        call.talk(100);
    }

    let visited = handoffs.finish();
    assert!(matches!(visited.len(), 1 | 2), "{visited:?}");
    assert_eq!(call.hang_up().lost(), 0);
}
