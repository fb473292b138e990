//! Backbones that only the virtual machine's kernel can make.

use baton_lab::{Call, Connection, Lab, NodeBuilder, wait_for_mesh};

use crate::air::Air;
use crate::house::node;
use crate::phone::Phone;
use crate::stock::{self, AccessPoint, Security};

/// Many full-sized segments, which the tunnel's MTU has no room for unless they are clamped.
const TRANSFER_BYTES: usize = 100_000;

pub fn wireguard() {
    let (air, lab) = (Air::new(), Lab::new());
    let internet = lab.internet();
    let (uplink, line) = (internet.uplink(), internet.uplink());
    // The annex has a line to the Internet, but uses it only for the tunnel.
    let (cellar, annex) = (node(&lab, "cellar", "wg0", "wlan0").uplink(&uplink), node(&lab, "annex", "wg0", "wlan0"));
    line.connect(annex.host());
    let addresses = [&uplink, &line].map(|line| line.address().to_string());
    stock::join_by_wireguard([(cellar.host(), &addresses[0]), (annex.host(), &addresses[1])]);
    let access_points = [(&cellar, 1), (&annex, 6)]
        .map(|(node, channel)| AccessPoint::start(&air, node.host(), Security::Wpa2, channel, ""));
    let [cellar, annex] = [cellar, annex].map(NodeBuilder::start);
    wait_for_mesh(&[&cellar, &annex]);

    let phone = Phone::switch_on(&lab, &air, Security::Wpa2, &access_points[1]).online();
    let connection = Connection::open(&phone, internet.server());
    assert_eq!(connection.source().ip(), uplink.address());
    connection.exchange(TRANSFER_BYTES);

    phone.scan(&access_points);
    let call = Call::start(&phone, internet.server());
    for (access_point, node) in access_points.iter().zip([&cellar, &annex]) {
        phone.roam(access_point);
        cellar.wait_for_server(&phone, node);
        call.talk(50);
    }
    let report = call.hang_up();
    assert!(report.down.lost <= 1, "\n{report}");
    connection.exchange(TRANSFER_BYTES);
}
