//! Clients that are moved by the mesh, on the strength of their signals.

use std::time::Duration;

use baton_lab::{Call, Dhcp, Download, Lab, NodeBuilder, wait_for_mesh, wait_until, wait_within};

use crate::air::{Air, Signals};
use crate::house::node;
use crate::phone::{self, Phone};
use crate::stock::{self, AccessPoint, Security};

const NEAR_DBM: i8 = -50;
const FAR_DBM: i8 = -80;
const OUT_OF_RANGE_DBM: i8 = -95;

pub fn ask_to_move() {
    let (air, lab) = (Air::new(), Lab::new());
    let (signals, internet, cable) = (Signals::start(), lab.internet(), lab.cable("lan1"));
    let uplink = internet.uplink();
    lab.set("steering.ask_to_move", true);
    let builders = ["cellar", "roof"].map(|name| node(&lab, name, "lan1", "wlan0"));
    let [first, mut second] = [(&builders[0], 1), (&builders[1], 6)].map(|(node, channel)| {
        cable.join(node.host());
        AccessPoint::start(&air, node.host(), Security::Wpa2, channel, "")
    });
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

    // The phone looks around, as phones do, but would stay where it is.
    wait_within(Duration::from_secs(60), "the phone is asked to move, and does", || {
        phone.scan([&second]);
        call.talk(100);
        second.log().contains("AP-STA-CONNECTED").then_some(())
    });
    assert!(phone.supplicant.log().contains("WNM:") || first.log().contains("BSS-TM-RESP"), "it moved by itself");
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
    radios.windows(2).for_each(|pair| signals.set(pair[0], pair[1], NEAR_DBM));
    builders.iter().for_each(|node| stock::join_ad_hoc(node.host(), "wlan0"));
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
        for step in 0..=NEAR_DBM - OUT_OF_RANGE_DBM {
            signals.set(radio, radios[next - 1], NEAR_DBM - step);
            signals.set(radio, radios[next], OUT_OF_RANGE_DBM + step);
            call.talk(15);
        }
        nodes[0].wait_for_server(&laptop, &nodes[next]);
    }
    let report = call.hang_up();
    eprintln!("{report}");
    assert_eq!(report.lost(), 0, "\n{report}");
    download.finish().expect("the download survives the walk");
}
