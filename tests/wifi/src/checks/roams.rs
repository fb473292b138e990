//! A phone among access points.

use std::io::Read;
use std::time::{Duration, Instant};

use baton_lab::{Call, Frame, Host, Stack, Udp, wait_until};
use socket2::{Domain, Socket, Type};

use crate::compare::{self, Comparison, Figures};
use crate::house::{BatonHouse, CELLAR, HALL, ROOF};
use crate::phone::{self, Supplicant};
use crate::stock::Security;

/// Enough to change the gateway twice, and to return to an access point that still lists the phone.
const ROAMS: usize = 4;

/// Room for minutes of a call.
const TAP_BYTES: usize = 16_000_000;

pub fn beside_batman() {
    let Comparison { baton, batman } = compare::both(Security::Wpa2, ROAMS);
    assert_seamless(&baton);
    assert!(batman.lost_down > 0, "these roams are too easy to show anything: {batman:?}");
    assert!(baton.lost_down * 10 <= batman.lost_down, "{baton:?} beside {batman:?}");
    // The phone drops its own packets while it has no access point. Whether one more falls in that time is chance.
    assert!(baton.lost_up <= batman.lost_up + ROAMS, "{baton:?} beside {batman:?}");
}

pub fn with(security: Security, stack: Stack) {
    assert_seamless(&compare::baton(security, stack, ROAMS));
}

fn assert_seamless(figures: &Figures) {
    assert!(figures.lost_down * 2 <= figures.roams, "{figures:?}");
    // Such as the second for which an access point turns away a WPA3 client that it still lists.
    assert!(figures.longest_gap_down < Duration::from_millis(500), "{figures:?}");
    // Such as the second for which the phone waits for an answer to the ARP request that it sent into the void.
    assert!(figures.longest_gap_up < Duration::from_millis(500), "{figures:?}");
}

pub fn silent() {
    let BatonHouse { nodes, house, .. } =
        &BatonHouse::with(Security::Wpa2, Stack::Ipv4, "ctrl_interface=/run/elsewhere");
    let phone = house.phone();
    let (near, far) = (Udp::open(&phone), Udp::listen(house.internet.server(), 0));
    near.send(b"hello", far.address());
    let (_, seen_as) = far.receive_within(baton_lab::TIMEOUT).expect("the server hears the phone");

    phone.scan(&house.access_points);
    for place in [ROOF, HALL, CELLAR] {
        phone.roam(&house.access_points[place]);
        // Sent once, so it must find the phone or wait for it.
        far.send(b"still there?", seen_as);
        assert!(near.receive_within(Duration::from_secs(1)).is_some(), "lost on the way to {}", nodes[place].name());
        nodes[CELLAR].wait_for_server(&phone, &nodes[place]);
    }

    nodes[HALL].run("iw dev mesh0 set mesh_param mesh_fwding=1");
    wait_until("the hall warns of 802.11s forwarding", || nodes[HALL].log().contains("mesh_fwding=0"));
}

pub fn wrong_passphrase() {
    let BatonHouse { nodes, house, .. } = &BatonHouse::new(Security::Wpa2);
    let phone = house.phone();
    let call = Call::start(&phone, house.internet.server());
    let on_the_roof = tap(&nodes[ROOF]);

    let (twin, _) = phone::client_with_radio(&house.lab, &house.air, "twin", Some(phone.mac()));
    let supplicant = Supplicant::start(&twin, Security::Wpa2, "not the passphrase", &house.access_points[ROOF]);
    wait_until("the twin gives up", || supplicant.log().contains("reason=WRONG_KEY"));
    drop(supplicant);
    nodes[CELLAR].wait_for_server(&phone, &nodes[CELLAR]);

    let report = call.hang_up();
    assert_eq!((report.lost(), report.duplicated()), (0, 0), "\n{report}");
    let (mut bytes, mut held) = ([0; 2048], 0);
    while let Ok(length) = (&on_the_roof).read(&mut bytes) {
        let frame = Frame { at: Instant::now(), sent: false, bytes: bytes[..length].to_vec() };
        if Call::packet_in(&frame).is_some() {
            assert_ne!(frame.destination(), phone.mac(), "the roof gave its access radio a packet of the call");
            held += 1;
        }
    }
    assert!(held > 0, "the roof never stood by, so it had nothing to keep secret");
}

/// Sees the frames on every interface of `host`.
fn tap(host: &Host) -> Socket {
    let everything = i32::from((libc::ETH_P_ALL as u16).to_be());
    let open = || Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(everything.into()));
    let socket = host.enter(open).expect("a packet socket");
    std::fs::write("/proc/sys/net/core/rmem_max", TAP_BYTES.to_string()).expect("raising the VM's limit");
    socket.set_recv_buffer_size(TAP_BYTES).expect("a receive buffer");
    socket
}
