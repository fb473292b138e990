//! Clients and cables that do what they should not.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use baton_lab::*;
use baton_proto::ClientPrefix;

use crate::clients::preferred_address;

pub const SILENCE: Duration = Duration::from_millis(300);

fn impostor_changes_nothing_for_the_others(attach: Attach) {
    let mesh = Mesh::new(&Lab::attached(attach), Handoff::Association, "gate* - edge");
    let [phone, impostor] = ["phone", "impostor"].map(|name| mesh.client(name, "edge", Dhcp::Udhcpc));
    let (call, heard) = (Call::start(&phone, mesh.server()), mesh.access.capture(&phone));
    let server = Udp::listen(mesh.server(), 0);

    for stolen in [phone.address(), phone.router()] {
        let before = mesh["edge"].dropped("spoofed_source");
        impostor.sysctl("net/ipv4/ip_nonlocal_bind", "1");
        let socket = Udp::listen(Endpoint { host: &impostor, address: stolen.into() }, 0);
        socket2::SockRef::from(socket.socket()).set_ip_transparent_v4(true).unwrap();
        socket.send(b"impostor", server.address());
        wait_until("the forged packet is counted", || mesh["edge"].dropped("spoofed_source") > before);
    }
    let dhcp_server = Udp::listen(impostor.endpoint(), 67);
    dhcp_server.socket().set_broadcast(true).unwrap();
    dhcp_server.send(b"impostor", (Ipv4Addr::BROADCAST, 68).into());
    dhcp_server.send(b"impostor", (phone.address(), 68).into());
    wait_until("both DHCP answers are counted", || mesh["edge"].dropped("rogue_dhcp") == 2);

    assert_eq!(server.receive_within(SILENCE), None);
    assert!(!heard.finish().iter().any(|frame| frame.udp().is_some_and(|(_, bytes)| bytes.starts_with(b"impostor"))));
    assert_eq!(call.hang_up().lost(), 0);
}
on_both_hooks!(impostor_changes_nothing_for_the_others);

fn squatter_works_and_keeps_its_address(handoff: Handoff) {
    let mesh = Mesh::new(&Lab::new(), handoff, "gate* - edge");
    let (mac, prefix) = (Mac([2, 0, 0, 0, 0, 7]), ClientPrefix::default());
    let address = preferred_address(prefix, mac);
    let printer = mesh.lab.client("printer").near(&mesh.access, &mesh["edge"]).without_dhcp();
    printer.ip(&format!("address add {address}/12 dev wlan0\nroute add default via {}", prefix.virtual_gateway()));
    Connection::open(&printer, mesh.server()).exchange(1);

    let laptop = mesh.lab.client("laptop").mac(mac).near(&mesh.access, &mesh["gate"]).lease(Dhcp::Udhcpc);

    assert_ne!(laptop.address(), address);
    Connection::open(&laptop, Endpoint { host: &printer, address: address.into() }).exchange(100_000);
}
variants!(squatter_works_and_keeps_its_address { association(Handoff::Association), steered(Handoff::Steered) });

#[test]
fn crossed_cables_are_named_and_cause_no_storm() {
    let lab = Lab::new();
    let (air, switch, internet) = (lab.radio("mesh0"), lab.cable("eth1"), lab.internet());
    let gate = lab.node("gate").backbone(&air).uplink(&internet.uplink()).start();
    let [west, east] = ["west", "east"].map(|name| lab.node(name).backbone(&air).access(&switch).start());
    air.chain(&[&west, &gate, &east]);
    wait_for_mesh(&[&gate, &west, &east]);
    wait_until("each names the other", || west.log().contains("west and east") && east.log().contains("east and west"));

    let laptop = lab.client("laptop").on(&switch).lease(Dhcp::Udhcpc);
    let (call, frames) = (Call::start(&laptop, internet.server()), switch.capture(&laptop));
    // Each makes the laptop broadcast, which both nodes hear.
    for _ in 0..5 {
        laptop.ip("neighbour flush dev eth1");
        call.talk(25);
    }

    let report = call.hang_up();
    assert_eq!((report.lost(), report.duplicated()), (0, 0), "{report:?}");
    assert!(frames.finish().iter().filter(|frame| Call::packet_in(frame).is_none()).count() < 100);
    assert!((west.log() + &east.log()).matches(" over from ").count() <= 2, "the nodes fight over the laptop");
}

fn clients_reach_neither_the_node_nor_the_network_behind_it(attach: Attach) {
    let lab = Lab::attached(attach);
    let (wifi, internet) = (lab.access_points("wlan0"), lab.internet());
    let uplink = internet.uplink_behind_nat();
    let gate = lab.node("gate").access(&wifi).uplink(&uplink).start();
    gate.ip("address add 192.0.2.1/24 dev wlan0");
    let phone = lab.client("phone").near(&wifi, &gate).lease(Dhcp::Udhcpc);
    let socket = Udp::open(&phone);
    socket.round_trip(100, &Udp::listen(internet.server(), 0));

    let word_after = |word: &str| -> Ipv4Addr {
        let route = gate.ip(&format!("route get {}", internet.server().address));
        route.split_whitespace().skip_while(|it| *it != word).nth(1).unwrap().parse().unwrap()
    };
    let (service, modem) = (Udp::open(&gate), Udp::open(uplink.modem()));
    for address in [phone.router(), word_after("src"), Ipv4Addr::new(192, 0, 2, 1)] {
        socket.send(b"probe", SocketAddr::from((address, service.address().port())));
    }
    socket.send(b"probe", SocketAddr::from((word_after("via"), modem.address().port())));

    wait_until("the probes are counted", || gate.dropped("forbidden_destination") >= 3);
    assert_eq!((service.receive_within(SILENCE), modem.receive_within(SILENCE)), (None, None));
}
on_both_hooks!(clients_reach_neither_the_node_nor_the_network_behind_it);
