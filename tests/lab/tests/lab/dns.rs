//! Name resolution, as a client's C library does it with what DHCP told it.

use std::net::Ipv4Addr;

use baton_lab::*;

pub const ANSWER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 99);

fn assert_resolves(client: &Client) {
    wait_until("DHCP has named a resolver", || client.read("/etc/resolv.conf").contains("nameserver"));
    assert_eq!(client.resolve("server.example", ""), Some(ANSWER), "{} over UDP", client.name());
    assert_eq!(client.resolve("server.example", "use-vc"), Some(ANSWER), "{} over TCP", client.name());
}

fn clients_use_the_gateways_loopback_stub(handoff: Handoff, attach: Attach) {
    let mesh = Mesh::new(&Lab::attached(attach), handoff, "gate* - relay - edge");
    let _stub = Resolver::start(Endpoint { host: &mesh["gate"], address: Ipv4Addr::new(127, 0, 0, 53).into() }, ANSWER);
    mesh["gate"].write("/etc/resolv.conf", "nameserver 127.0.0.53\n");

    assert_resolves(&mesh.client("far", "edge", Dhcp::Dhclient));
    assert_resolves(&mesh.client("near", "gate", Dhcp::Udhcpc));
}
variants!(clients_use_the_gateways_loopback_stub {
    steered_tc(Handoff::Steered, Attach::Tc),
    association_xdp(Handoff::Association, Attach::Xdp),
});

#[test]
fn the_config_can_name_another_resolver() {
    let (lab, resolver) = (Lab::new(), Internet::SERVERS[1]);
    lab.set("clients.dns", vec![resolver.to_string()]);
    let mesh = Mesh::new(&lab, Handoff::Association, "gate* - edge");
    let _resolver = Resolver::start(mesh.internet.server_at(resolver), ANSWER);

    let phone = mesh.client("phone", "edge", Dhcp::Dhclient);
    assert_resolves(&phone);
    assert_eq!(phone.read("/etc/resolv.conf").trim(), format!("nameserver {resolver}"));
}
