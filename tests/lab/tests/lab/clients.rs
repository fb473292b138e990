//! Leases, and who answers a client.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use baton_lab::*;
use baton_proto::ClientPrefix;

pub fn preferred_address(prefix: ClientPrefix, mac: Mac) -> Ipv4Addr {
    prefix.preferred_address(baton_schema::Mac(mac.0)).as_v4().unwrap()
}

fn any_node_gives_and_renews_the_same_lease(handoff: Handoff, prefix_length: u8) {
    let mesh = Mesh::new(&Lab::new(), handoff, "gate* - edge");
    let mut phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let address = preferred_address(ClientPrefix::default(), phone.mac());
    assert_eq!((phone.address(), phone.router()), (address, Ipv4Addr::new(10, 224, 0, 1)));
    assert!(phone.run("ip -4 address show wlan0").contains(&format!("{address}/{prefix_length} ")));

    mesh.access.move_to(&phone, &mesh["gate"]);
    phone.renew();
    wait_until("the lease is renewed", || {
        phone.dhcp_log().matches(&format!("lease of {address} obtained")).count() > 1
    });
    mesh["edge"].wait_for_server(&phone, &mesh["gate"]);
    assert_eq!(mesh["edge"].clients()[0].ipv4, Some(address));
    Connection::open(&phone, mesh.server()).exchange(1);
}
variants!(any_node_gives_and_renews_the_same_lease {
    steered(Handoff::Steered, 32),
    association(Handoff::Association, 12),
});

fn ghost_is_forgotten_but_keeps_its_lease(handoff: Handoff) {
    const ABSENT_S: u32 = 4;
    let lab = Lab::new();
    lab.set("clients.absent_s", ABSENT_S);
    let mesh = Mesh::new(&lab, handoff, "gate* - edge");
    let (mut ghost, idler) = (mesh.client("ghost", "edge", Dhcp::Udhcpc), mesh.client("idler", "edge", Dhcp::Udhcpc));
    let address = ghost.address();
    mesh["gate"].wait_for_server(&ghost, &mesh["edge"]);

    mesh.access.place(&ghost, &[]);
    let is_listed = |node: &Node| node.clients().iter().any(|row| row.mac == ghost.mac().to_string());
    let limit = Duration::from_secs((ABSENT_S + 3).into());
    wait_within(limit, "no node lists the ghost", || (!mesh.nodes().into_iter().any(is_listed)).then_some(()));
    // One that is merely quiet stays.
    assert_eq!((mesh["edge"].status().clients, mesh["gate"].serving_set(&idler)), (1, vec!["edge".to_owned()]));

    // It comes back elsewhere, first with the lease that it has, then having forgotten it.
    mesh.access.move_to(&ghost, &mesh["gate"]);
    Connection::open(&ghost, mesh.server()).exchange(1);
    ghost.forget_lease();
    ghost.start_dhcp(Dhcp::Dhclient);
    assert_eq!(ghost.address(), address);
}
variants!(ghost_is_forgotten_but_keeps_its_lease { steered(Handoff::Steered), association(Handoff::Association) });

#[test]
fn chorus_of_eight_nodes_gives_at_most_two_answers() {
    const DHCP_CLIENT_PORT: u16 = 68;
    const OFFER: [u8; 3] = [53, 1, 2];
    const DHCP_OPTIONS: usize = 240;
    let plan = "n1* - n2 - n3 - n4, n1 - n5 - n6, n1 - n7 - n8";
    let mesh = Mesh::new(&Lab::new(), Handoff::Steered, plan);
    let mut phone = mesh.lab.client("phone").on(&mesh.access).without_dhcp();
    let everyone: Vec<_> = mesh.nodes().into_iter().map(|node| (&**node, Signal::CLEAR)).collect();
    mesh.access.place(&phone, &everyone);
    let capture = mesh.access.capture(&phone);

    phone.start_dhcp(Dhcp::Udhcpc);
    phone.address();
    let call = Call::start(&phone, mesh.server());
    call.talk(100);
    let is_offer = |frame: &&Frame| match frame.udp() {
        Some((DHCP_CLIENT_PORT, message)) => message[DHCP_OPTIONS..].windows(3).any(|option| option == OFFER),
        _ => false,
    };
    let offers = capture.take().iter().filter(is_offer).count();
    assert!(matches!(offers, 1 | 2), "{offers} offers");

    let (router, handoffs) = (phone.router(), Handoffs::watch(&mesh.access, &phone));
    phone.ip("neighbour flush dev wlan0");
    call.talk(25);
    let answers: Vec<_> = capture.take().into_iter().filter(|frame| frame.arp_sender() == Some(router)).collect();
    assert!(matches!(answers.len(), 1 | 2), "{} answers for the gateway", answers.len());

    // Each node's own stack now asks for the client by ARP.
    for (number, node) in mesh.nodes().into_iter().enumerate() {
        node.ip(&format!("address add 192.0.2.{}/24 dev wlan0\nroute add {} dev wlan0", number + 1, phone.address()));
        Udp::open(node).send(b"", (phone.address(), 9).into());
    }
    call.talk(100);
    let askers: BTreeSet<_> = capture.take().iter().filter_map(Frame::arp_sender).collect();
    assert_eq!(askers.iter().filter(|sender| sender.octets()[0] == 192).count(), 8);
    assert_eq!(handoffs.finish().len(), 1, "the client's gateway entry moved");
    assert_eq!(call.hang_up().lost(), 0);
}

fn a_packet_from_anothers_address_is_dropped_and_counted(attach: Attach) {
    let mesh = Mesh::new(&Lab::attached(attach), Handoff::Association, "gate* - edge");
    let (honest, muddled) = (mesh.client("honest", "edge", Dhcp::Udhcpc), mesh.client("muddled", "edge", Dhcp::Udhcpc));
    let server = Udp::listen(mesh.server(), 0);
    Udp::open(&muddled).round_trip(1, &server);
    let before = mesh["edge"].dropped("spoofed_source");

    muddled.ip(&format!("address add {}/32 dev wlan0", honest.address()));
    Udp::listen(Endpoint { host: &muddled, address: honest.address().into() }, 0).send(b"not mine", server.address());

    wait_until("the drop is counted", || mesh["edge"].dropped("spoofed_source") > before);
    // The server's next datagram is this one, not the forged one.
    Udp::open(&honest).round_trip(100, &server);
}
on_both_hooks!(a_packet_from_anothers_address_is_dropped_and_counted);
