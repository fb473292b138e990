//! What the programs are told of the uplink, in one family.

use std::net::IpAddr;

use baton_schema::{Family, Mac, Prefix, Uplink};

use crate::{config::Config, os::host::uplink::UplinkRoute};

/// `clients` is the family's client prefix, and `flags` are those of the uplink's port.
pub fn entry(family: Family, route: Option<&UplinkRoute>, config: &Config, clients: Prefix, flags: u16) -> Uplink {
    let ports = &config.uplink.nat_ports;
    let allowed = config.allowed_networks();
    let mut allowed = allowed.iter().map(|it| it.as_prefix()).filter(|prefix| prefix.network.family() == family);
    let is_routed = matches!(clients.network.into(), IpAddr::V6(network) if !network.is_unique_local());
    let mut uplink = Uplink {
        flags: if is_routed { flags | Uplink::ROUTED } else { flags },
        first_port: *ports.start(),
        port_count: ports.len() as u16,
        flows_per_client: config.limits.flows_per_client,
        connectionless_ports: std::array::from_fn(|i| *config.uplink.connectionless_ports.get(i).unwrap_or(&0)),
        allowed: std::array::from_fn(|_| allowed.next().unwrap_or(Prefix::EMPTY)),
        ..Uplink::default()
    };
    if let Some(route) = route {
        let is_exit = family == Family::V4 || config.uplink.ipv6 && (!is_routed || config.uplink.routes_prefix);
        // An uplink that clients may not leave by still has its address, for tunnels.
        uplink.ifindex = if is_exit { route.interface.index } else { 0 };
        (uplink.mac, uplink.mtu) = (route.interface.mac, route.interface.mtu);
        (uplink.address, uplink.on_link) = (route.address, route.on_link);
        uplink.router_mac = route.router_mac().unwrap_or(Mac::ZERO);
    }
    uplink
}
