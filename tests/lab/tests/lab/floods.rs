//! One client that asks for too much, and a gateway whose tables fill.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use baton_lab::*;
use socket2::{Domain, Socket, Type};

use crate::restarts::Busy;

/// The resident memory that an ordinary node may have.
const MEMORY_LIMIT_KIB: u64 = 15_000;

fn frame_socket(host: &Host, interface: &str) -> Socket {
    host.enter(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
        let ours = nix::ifaddrs::getifaddrs().unwrap().filter(|entry| entry.interface_name == interface);
        let address = ours.filter_map(|entry| entry.address?.as_link_addr().copied()).next().expect("the interface");
        nix::sys::socket::bind(socket.as_raw_fd(), &address).unwrap();
        socket
    })
}

fn discover(Mac(mac): Mac) -> Vec<u8> {
    let ip = [0x45, 0, 1, 16, 0, 0, 0, 0, 64, 17, 0x79, 0xde, 0, 0, 0, 0, 255, 255, 255, 255];
    let (udp, options) = ([0, 68, 0, 67, 0, 252, 0, 0], [99, 130, 83, 99, 53, 1, 1, 255]);
    [&[0xff; 6][..], &mac, &[8, 0], &ip, &udp, &[1, 1, 6], &[0; 25], &mac, &[0; 202], &options].concat()
}

fn who_has(client: &Client, sender: [u8; 4], target: u16) -> Vec<u8> {
    let Mac(mac) = client.mac();
    [&[0xff; 6][..], &mac, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &mac, &sender, &[0; 6], &[10, 230], &target.to_be_bytes()]
        .concat()
}

/// Each packet to a connectionless port from a new socket is a new flow, which the kernel claims by itself.
fn open_flows(client: &Client, server: Endpoint, ports: std::ops::Range<u16>) {
    client.enter(|| {
        for port in ports {
            std::net::UdpSocket::bind(("0.0.0.0", port)).unwrap().send_to(b"", (server.address, 123)).unwrap();
        }
    });
}

fn flow_count(gateway: &Node) -> u64 {
    let dump = gateway.run(&format!("bpftool --json map dump pinned {PIN_DIR}/flow_counts"));
    serde_json::from_str::<serde_json::Value>(&dump).unwrap()[0]["formatted"]["value"].as_u64().unwrap_or(0)
}

#[test]
fn a_client_that_floods_costs_the_others_nothing() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let (busy, flooder) = (Busy::at(&mesh, "edge"), mesh.client("flooder", "edge", Dhcp::Udhcpc));
    let (frames, address, far) =
        (frame_socket(&flooder, "wlan0"), flooder.address().octets(), Udp::listen(mesh.server(), 0));
    let (questions, resolver) = (Udp::open(&flooder), SocketAddr::from((flooder.router(), 53)));

    for round in 0..100 {
        for number in round * 100..(round + 1) * 100u16 {
            let [high, low] = number.to_be_bytes();
            for frame in
                [discover(flooder.mac()), discover(Mac([6, 0, 0, 0, high, low])), who_has(&flooder, address, number)]
            {
                frames.send(&frame).unwrap();
            }
            questions.send(&[0; 12], resolver);
        }
        open_flows(&flooder, mesh.server(), 2_000 + round * 100..2_100 + round * 100);
        Connection::open(&busy.phone, mesh.server()).exchange(100);
        Udp::open(&busy.phone).round_trip(100, &far);
    }

    assert!(mesh["edge"].dropped("rate_limited") > 0 && mesh["gate"].dropped("client_flow_limit") > 0);
    wait_until("the log names the limit", || mesh["gate"].log().contains("limits.flows_per_client"));
    Connection::open(&mesh.client("newcomer", "edge", Dhcp::Udhcpc), mesh.server()).exchange(100);
    for node in mesh.nodes() {
        assert!(node.written_kb() < MEMORY_LIMIT_KIB, "{} has {} KiB", node.name(), node.written_kb());
    }
    busy.assert_undisturbed();
}

#[test]
fn closed_connections_make_room_for_a_client_at_its_limit() {
    let lab = Lab::new();
    lab.set("limits.flows_per_client", 8);
    let mesh = Mesh::new(&lab, Handoff::Association, "gate*");
    let (gate, phone) = (&mesh["gate"], mesh.client("phone", "gate", Dhcp::Udhcpc));
    let mut open: Vec<_> = (0..8).map(|_| Connection::open(&phone, mesh.server())).collect();
    assert!(Connection::try_open(&phone, mesh.server(), Duration::from_millis(200)).is_err());

    open.truncate(5);
    wait_until("the closed ones have expired", || gate.flows().len() == 5 && flow_count(gate) == 5);
    assert_eq!(gate.run(&format!("bpftool map dump pinned {PIN_DIR}/returns")).matches("client_port").count(), 5);
    open.push(Connection::open(&phone, mesh.server()));
    for connection in &open {
        connection.exchange(100);
    }
}

#[test]
fn flows_that_the_journal_had_no_room_for_are_found() {
    const FLOWS: u16 = 9_000;
    let lab = Lab::new();
    lab.set("limits.flows_per_client", 10_000);
    let mesh = Mesh::new(&lab, Handoff::Association, "gate*");
    let (gate, phone) = (&mesh["gate"], mesh.client("phone", "gate", Dhcp::Udhcpc));
    gate.pause();
    open_flows(&phone, mesh.server(), 2_000..2_000 + FLOWS);
    gate.resume();
    assert!(gate.dropped("journal_full") > 0);

    // When this one expires, the controller writes the count that it knows.
    let claimed = flow_count(gate);
    drop(Connection::open(&phone, mesh.server()));
    assert_eq!(flow_count(gate), claimed + 1);
    wait_until("the count is written", || flow_count(gate) <= claimed);
    assert_eq!((flow_count(gate), gate.flows().len() as u64), (claimed, claimed));
}
