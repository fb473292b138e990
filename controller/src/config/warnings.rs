//! Settings that are allowed, but probably not meant.

use baton_schema::Family;

use super::settings::{Config, Ipv6};
use crate::os::host::system;

impl Config {
    pub fn warnings(&self) -> Vec<String> {
        let (uplink, nat) = (&self.uplink, &self.uplink.nat_ports);
        let overlap = system::ephemeral_ports()
            .filter(|host| self.is_gateway() && host.start() <= nat.end() && nat.start() <= host.end())
            .map(|host| {
                format!(
                    "uplink.nat_ports overlaps the ports that this host picks for its own connections ({}-{}), which \
                     may then fail; change it, or the sysctl net.ipv4.ip_local_port_range",
                    host.start(),
                    host.end()
                )
            });
        let exposed = crate::os::state::is_exposed(&self.key_file)
            .then(|| format!("other users can read the mesh key; run: chmod 600 {}", self.key_file.display()));
        let is_routable = matches!(self.ipv6, Ipv6::Prefix(prefix) if !prefix.is_unique_local());
        let unrouted = (uplink.routes_prefix && !is_routable).then(|| {
            "uplink.routes_prefix has no effect; set clients.ipv6 to the global /64 that is routed to this gateway"
                .into()
        });
        let unreachable = (uplink.peers.iter().chain(&uplink.probes))
            .find(|remote| remote.is_ipv6() && !uplink.ipv6)
            .map(|remote| format!("{remote} cannot be reached while uplink.ipv6 is false; remove one of the two"));
        let untold = (self.dns.iter())
            .find(|server| server.family() == Family::V6 && self.ipv6 == Ipv6::Off)
            .map(|server| format!("no client hears of {server} in clients.dns while clients.ipv6 is \"off\""));
        [overlap, exposed, unrouted, unreachable, untold].into_iter().flatten().collect()
    }
}
