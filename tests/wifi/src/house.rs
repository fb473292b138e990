//! Three boxes in a row, each with an access point and a second radio for the 802.11s backbone.
//!
//! ```text
//! Internet ── cellar ~~ hall ~~ roof ── Internet
//! ```

use baton_lab::{
    Attach, Host, Internet, Lab, Node, NodeBuilder, OVERLAY_PORT, Process, Stack, Uplink, wait_for_mesh, wait_until,
};

use crate::air::Air;
use crate::phone::Phone;
use crate::stock::{self, AccessPoint, Security};

pub const NAMES: [&str; 3] = ["cellar", "hall", "roof"];
pub const CELLAR: usize = 0;
pub const HALL: usize = 1;
pub const ROOF: usize = 2;

/// The backbone has channel 11.
const CHANNELS: [u16; 3] = [1, 4, 7];

/// The radios and the Internet, whichever mesh runs on them.
pub struct House {
    pub access_points: [AccessPoint; 3],
    backbone: [Process; 3],
    pub internet: Internet,
    pub lab: Lab,
    pub air: Air,
    security: Security,
}

impl House {
    /// `extra` goes to each hostapd.
    pub fn new(lab: &Lab, hosts: [&Host; 3], security: Security, extra: &str) -> Self {
        let air = Air::new();
        air.chain(&hosts.map(|host| air.radio(host, "mesh0")));
        let backbone = hosts.map(stock::join_802_11s);
        let access_points =
            [CELLAR, HALL, ROOF].map(|place| AccessPoint::start(&air, hosts[place], security, CHANNELS[place], extra));
        Self { access_points, backbone, internet: lab.internet(), lab: lab.clone(), air, security }
    }

    pub fn wait_for_backbone(&self) {
        wait_until("the backbone is up", || self.backbone[HALL].log().matches("MESH-PEER-CONNECTED").count() >= 2);
    }

    /// A phone that is online in the cellar.
    pub fn phone(&self) -> Phone {
        Phone::switch_on(&self.lab, &self.air, self.security, &self.access_points[CELLAR]).online()
    }
}

/// The house with Baton. Both ends are gateways.
pub struct BatonHouse {
    pub nodes: [Node; 3],
    pub cellar_uplink: Uplink,
    pub roof_uplink: Uplink,
    pub house: House,
}

impl BatonHouse {
    pub fn new(security: Security) -> Self {
        Self::with(security, Stack::Ipv4, "")
    }

    pub fn with(security: Security, stack: Stack, hostapd_extra: &str) -> Self {
        let lab = Lab::with(Attach::Tc, stack);
        let [cellar, hall, roof] = NAMES.map(|name| node(&lab, name, "mesh0", "wlan0"));
        let house = House::new(&lab, [cellar.host(), hall.host(), roof.host()], security, hostapd_extra);
        // Behind a NAT and a firewall the gateways cannot link up across the Internet, so the radios carry everything.
        let (cellar_uplink, roof_uplink) = (house.internet.uplink_behind_nat(), house.internet.uplink_behind_nat());
        for uplink in [&cellar_uplink, &roof_uplink] {
            uplink.modem().nft(&format!("table ip6 provider {{ chain through {{ type filter hook forward priority 0; udp dport {OVERLAY_PORT} drop; }}; }}"));
        }
        let nodes = [cellar.uplink(&cellar_uplink), hall, roof.uplink(&roof_uplink)].map(NodeBuilder::start);
        wait_for_mesh(&nodes.each_ref());
        let report = nodes[HALL].run_args(&[&baton_lab::baton_binary(), "doctor"]);
        assert!(!hostapd_extra.is_empty() || report.contains("hostapd     ok") && !report.contains("fix:"), "{report}");
        Self { nodes, cellar_uplink, roof_uplink, house }
    }
}

/// A node that is told its interfaces, and finds out the rest.
pub fn node(lab: &Lab, name: &str, backbone: &str, access: &str) -> NodeBuilder {
    let detected = [("attach", "auto")];
    lab.node(name).interface("backbone", backbone, &detected).interface("access", access, &detected)
}
