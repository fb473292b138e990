//! Clients that are moved by the mesh, on the strength of their signals.

use std::ops::RangeInclusive;
use std::time::Duration;

use baton_lab::{Attach, Call, Dhcp, Download, Lab, NodeBuilder, wait_for_mesh, wait_until, wait_within};

use crate::air::{Air, Signals};
use crate::house::node;
use crate::phone::{self, Phone};
use crate::stock::{self, AccessPoint, Security};

const NEAR_DBM: i8 = -50;
const FAR_DBM: i8 = -80;

/// A walk from one node to the next, in steps of 1 dB: from a fair signal to none, and from a poor one to a good one.
const LEAVING_DBM: RangeInclusive<i8> = -90..=-65;
const NEARING_DBM: RangeInclusive<i8> = -80..=-55;
const STEP_PACKETS: usize = 20;

/// The cables use XDP, so that this kernel's verifier sees those programs too.
pub fn ask_to_move() {
    let (air, lab) = (Air::new(), Lab::attached(Attach::Xdp));
    let (signals, internet, cable) = (Signals::start(), lab.internet(), lab.cable("lan1"));
    let uplink = internet.uplink();
    lab.set("steering.ask_to_move", true);
    let builders = ["cellar", "roof"]
        .map(|name| lab.node(name).backbone(&cable).interface("access", "wlan0", &[("attach", "auto")]));
    let [first, mut second] = [(&builders[0], 1), (&builders[1], 6)]
        .map(|(node, channel)| AccessPoint::start(&air, node.host(), Security::Wpa2, channel, ""));
    let [cellar, roof] = builders;
    let [cellar, roof] = [cellar.uplink(&uplink), roof].map(NodeBuilder::start);
    wait_for_mesh(&[&cellar, &roof]);
    // Probes come only by hostapd's socket, so the roof must find that again.
    second.restart();

    let phone = Phone::switch_on(&lab, &air, Security::Wpa2, &first);
    signals.set(phone.radio, first.radio, FAR_DBM);
    signals.set(phone.radio, second.radio, NEAR_DBM);
    let phone = phone.online();
    let call = Call::start(&phone, internet.server());
    cellar.wait_for_server(&phone, &cellar);

    // A newcomer is left alone for ten seconds. Then the phone looks around, as phones do, but would stay where it is.
    call.talk(500);
    wait_within(Duration::from_secs(60), "the phone is asked to move, and does", || {
        phone.scan([&second]);
        call.talk(50);
        second.log().contains("AP-STA-CONNECTED").then_some(())
    });
    assert!(first.log().contains("BSS-TM-RESP"), "the phone moved without being asked");
    cellar.wait_for_server(&phone, &roof);
    call.wait_for_sound();
    let report = call.hang_up();
    eprintln!("{report}");
    assert!(report.down.lost <= 1, "\n{report}");
}

pub fn ad_hoc() {
    let (air, lab) = (Air::new(), Lab::new());
    let (signals, internet) = (Signals::start(), lab.internet());
    let uplink = internet.uplink();
    let builders = ["cellar", "hall", "roof"].map(|name| node(&lab, name, "wlan0", "wlan0"));
    let radios = builders.each_ref().map(|node| air.radio(node.host(), "wlan0"));
    for pair in radios.windows(2) {
        signals.set(pair[0], pair[1], NEAR_DBM);
    }
    for node in &builders {
        stock::join_ad_hoc(node.host(), "wlan0");
    }
    let [cellar, hall, roof] = builders;
    let nodes = [cellar.uplink(&uplink), hall, roof].map(NodeBuilder::start);
    wait_for_mesh(&nodes.each_ref());

    let (mut laptop, radio) = phone::client_with_radio(&lab, &air, "laptop", None);
    signals.set(radio, radios[0], NEAR_DBM);
    stock::join_ad_hoc(&laptop, "wlan0");
    laptop.ip("link set wlan0 mtu 1500");
    wait_until("the laptop has joined", || laptop.run("iw dev wlan0 station dump").contains("Station"));
    laptop.start_dhcp(Dhcp::Udhcpc);
    laptop.address();
    let download = Download::paced(25_000, &laptop, internet.server());
    let call = Call::start(&laptop, internet.server());

    // No frame is lost until a node is out of range, so only the signal can tell the nodes to hand over in time.
    for next in 1..nodes.len() {
        for (behind, ahead) in LEAVING_DBM.rev().zip(NEARING_DBM) {
            signals.set(radio, radios[next - 1], behind);
            signals.set(radio, radios[next], ahead);
            call.talk(STEP_PACKETS);
        }
        nodes[0].wait_for_server(&laptop, &nodes[next]);
    }
    let report = call.hang_up();
    eprintln!("{report}");
    assert_eq!(report.lost(), 0, "\n{report}");
    download.finish().expect("the download survives the walk");
}
