//! The house with batman-adv, as its documentation sets it up: each access point is bridged to the mesh.
//!
//! Only the cellar is a gateway, so no flow has to survive a change of gateway, which batman-adv does not offer.

use baton_lab::{Host, Lab, Process, Uplink, wait_until};

use crate::house::{CELLAR, House, NAMES};
use crate::stock::Security;

pub struct BatmanHouse {
    _dhcp_server: Process,
    _uplink: Uplink,
    pub house: House,
}

impl BatmanHouse {
    pub fn new(security: Security) -> Self {
        let lab = Lab::new();
        let hosts = NAMES.map(|name| lab.host(name));
        for host in &hosts {
            host.ip("link add br0 up type bridge");
        }
        let house = House::new(&lab, hosts.each_ref(), security, "bridge=br0");
        let uplink = house.internet.uplink_behind_nat();
        house.wait_for_backbone();
        for host in &hosts {
            host.ip("link add bat0 type batadv\nlink set mesh0 master bat0");
            // There is no second path between the bridges, and the search for one blocks broadcasts for 30 seconds.
            host.run_args(&["batctl", "bridge_loop_avoidance", "0"]);
            host.ip("link set bat0 master br0 up");
        }
        let dhcp_server = make_gateway(&hosts[CELLAR], &uplink);
        for host in &hosts {
            let routes = || host.run_args(&["batctl", "originators", "-H"]).matches('*').count();
            wait_until("batman-adv has its routes", || routes() == hosts.len() - 1);
        }
        Self { _dhcp_server: dhcp_server, _uplink: uplink, house }
    }
}

fn make_gateway(host: &Host, uplink: &Uplink) -> Process {
    uplink.connect(host);
    host.ip("address add 10.224.0.1/24 dev br0");
    host.sysctl("net/ipv4/ip_forward", "1");
    host.nft("table ip nat { chain out { type nat hook postrouting priority srcnat; oifname wan0 masquerade; }; }");
    let config = "interface br0\nstart 10.224.0.10\nend 10.224.0.99\nlease_file /run/leases\n\
                  option subnet 255.255.255.0\noption router 10.224.0.1\n";
    host.write("/run/udhcpd.conf", config);
    host.spawn(&["/dev/busybox", "udhcpd", "-f", "-a", "10", "/run/udhcpd.conf"])
}
