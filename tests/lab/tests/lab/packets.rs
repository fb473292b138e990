//! Every kind of packet, between real network stacks: large, fragmented, hairpinned, or in error.

use std::fmt::Display;
use std::io::ErrorKind;
use std::net::SocketAddr;

use baton_lab::*;
use baton_schema::overlay::OVERHEAD;

/// The UDP payload that fills a packet of `bytes`.
pub fn filling(host: &Host, bytes: usize) -> usize {
    bytes - if host.stack().has_ipv6() { 48 } else { 28 }
}

/// What `ping` prints for one request.
pub fn ping(from: &Host, to: impl Display, options: &str) -> String {
    from.run(&format!("ping -n -c 1 -W 3 {options} {to} || true"))
}

#[track_caller]
pub fn assert_ping(from: &Host, to: impl Display, options: &str) {
    let output = ping(from, to, options);
    assert!(output.contains(" 1 received"), "{}: {output}", from.name());
}

pub fn clients_reach_each_other_untranslated(handoff: Handoff, lab: impl Into<Lab>) {
    // Linux has no use for IPv6 without a default route, and so without a gateway.
    let lab = lab.into();
    let mesh =
        Mesh::new(&lab, handoff, if lab.stack().has_ipv6() { "west - middle* - east" } else { "west - middle - east" });
    let caller = mesh.client("caller", "west", Dhcp::Udhcpc);
    for (name, node) in [("beside", "west"), ("afar", "east")] {
        let callee = mesh.client(name, node, Dhcp::Udhcpc);
        let connection = Connection::open(&caller, callee.endpoint());
        connection.exchange(500_000);
        assert_eq!(connection.source().ip(), caller.own_address());
        for length in [1, filling(&caller, 1500), 5000] {
            Udp::open(&caller).round_trip(length, &Udp::listen(callee.endpoint(), 0));
        }
        assert_ping(&caller, callee.own_address(), "");
    }
}
in_every_mode!(clients_reach_each_other_untranslated);

/// RFC 4787, requirements 1 and 9.
pub fn a_udp_port_has_one_mapping_and_hairpins(lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), Handoff::Association, "gate* - edge");
    let clients = [mesh.client("alice", "edge", Dhcp::Udhcpc), mesh.client("bob", "gate", Dhcp::Udhcpc)];
    let [alice, bob] = clients.each_ref().map(|client| Udp::open(client));
    let [one, another] = [0, 1].map(|number| Udp::listen(mesh.internet.nth_server(number), 0));

    let (alice_outside, bob_outside) = (alice.round_trip(100, &one), bob.round_trip(100, &one));
    assert_eq!(alice.round_trip(100, &another), alice_outside);

    assert_eq!(alice.deliver(100, bob_outside, &bob), alice_outside);
    assert_eq!(bob.deliver(100, alice_outside, &alice), bob_outside);
}
on_both_hooks!(a_udp_port_has_one_mapping_and_hairpins);

/// Fragments and ICMP both ways, for a socket that may already have a flow. Returns its outside address.
pub fn assert_fragments_and_errors_pass(mesh: &Mesh, client: &Client, socket: Udp) -> SocketAddr {
    let server = Udp::listen(mesh.server(), 0);
    let outside = socket.round_trip(100, &server);
    for length in [3000, 20_000] {
        assert_eq!(socket.round_trip(length, &server), outside);
    }
    assert_ping(client, mesh.server().address, "");
    assert_ping(client, mesh.server().address, "-s 4000");

    let is_refused = |udp: &Udp, to: SocketAddr| {
        udp.socket().connect(to).unwrap();
        udp.socket().send(b"anybody?").unwrap();
        udp.socket().set_read_timeout(Some(TIMEOUT)).unwrap();
        udp.socket().recv(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    assert!(is_refused(&socket, (mesh.server().address, 9).into()), "the server's error did not reach the client");
    drop(socket);
    assert!(is_refused(&server, outside), "the client's error did not reach the server");
    outside
}

pub fn fragments_and_icmp_errors_are_translated(lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), Handoff::Association, "gate* - edge");
    for node in ["edge", "gate"] {
        let phone = mesh.client(&format!("at-{node}"), node, Dhcp::Udhcpc);
        assert_fragments_and_errors_pass(&mesh, &phone, Udp::open(&phone));
        assert_ping(&phone, phone.virtual_gateway(), "");
        // What traceroute needs: an answer from the mesh, and one from each router beyond it.
        for ttl in 1..=3 {
            let output = ping(&phone, mesh.server().address, &format!("-t {ttl}"));
            assert!(
                output.contains("Time to live exceeded") || output.contains("Time exceeded"),
                "TTL {ttl}: {output}"
            );
        }
    }
}
on_both_hooks!(fragments_and_icmp_errors_are_translated);

pub fn deaf_to_mtu(backbone_mtu: u32, lab: impl Into<Lab>) {
    let lab = lab.into();
    let backbone = lab.radio("mesh0").with_mtu(backbone_mtu);
    let mesh = Mesh::on(&lab, backbone, lab.access_points("wlan0"), "gate* - relay - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    phone.ip("link set wlan0 mtu 1500");
    mesh.server().nft("table inet deaf { chain in { type filter hook input priority 0; meta l4proto icmp drop; icmpv6 type < 128 drop; }; }");

    Connection::open(&phone, mesh.server()).exchange(2_000_000);

    let (socket, server) = (Udp::open(&phone), Udp::listen(mesh.server(), 0));
    let inner_mtu = backbone_mtu as usize - OVERHEAD;
    // No IPv6 link may be narrower than 1,280 bytes, so the overlay splits up to that size.
    let inner_mtu = if lab.stack().has_ipv6() { inner_mtu.max(1280) } else { inner_mtu };
    for bytes in [inner_mtu, 1500, inner_mtu + 1, 1500] {
        socket.round_trip(filling(&phone, bytes), &server);
    }
    let route = phone.ip(&format!("route get {}", mesh.server().address));
    assert!(route.contains(&format!("mtu {inner_mtu}")), "the client was not told the right MTU: {route}");
}
variants!(deaf_to_mtu {
    ethernet_tc(1500, Attach::Tc),
    ethernet_xdp(1500, Attach::Xdp),
    narrow_tc(1280, Attach::Tc),
    narrow_xdp(1280, Attach::Xdp),
});

pub fn the_gateways_own_traffic_is_untouched(lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), Handoff::Association, "gate* - edge");
    let gate = Endpoint { host: &mesh["gate"], address: mesh.uplink("gate").public() };
    Connection::open(&gate, mesh.server()).exchange(200_000);
    Connection::open(&mesh.server(), gate).exchange(200_000);
    Udp::open(&gate).round_trip(5000, &Udp::listen(mesh.server(), 0));
    assert_ping(&mesh.server(), gate.address, "");
    assert_eq!(gate.read("/proc/sys/net/ipv4/ip_forward").trim(), "0");
}
on_both_hooks!(the_gateways_own_traffic_is_untouched);
