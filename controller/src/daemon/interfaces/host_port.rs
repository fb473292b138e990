//! The access port behind which the node's own host is a client of the mesh, and the addresses and routes that the host
//! gets on it.

use anyhow::Result;
use baton_proto::{Handoff, Tables};
use baton_schema::{Family, Ip, NodeId, PerFamily};

use crate::{
    config::{Attach, Network, Roles},
    daemon::settings::Settings,
    os::host::{
        netlink::Netlink,
        veth::{self, Membership},
        watcher::Snapshot,
    },
};

pub fn roles() -> Roles {
    Roles {
        interface: veth::PEER.into(),
        access: Some(Some(Handoff::Association)),
        attach: Attach::Tc,
        ..Roles::default()
    }
}

/// Makes sure that the veth pair is up, with the MAC that follows from the node's id.
pub async fn prepare(netlink: &Netlink, host: &mut Snapshot, node: NodeId) -> Result<()> {
    if !veth::is_prepared(&host.interfaces, node.mac()) {
        let ends = veth::prepare(netlink, node.mac()).await?;
        // The snapshot that shows them is still to come, and the pair must be on record for `baton unload` by then.
        host.interfaces.retain(|interface| ![veth::NAME, veth::PEER].contains(&interface.name.as_str()));
        host.interfaces.extend(ends);
    }
    Ok(())
}

/// What the host should have in each family in which it has an address.
pub fn memberships(addresses: PerFamily<Option<Ip>>, settings: &Settings, tables: &Tables) -> Vec<Membership> {
    let Settings { config, keys, clients } = settings;
    let exit = tables.exit.get(&());
    let membership = |family| {
        let (prefix, virtual_gateway) = (clients.prefixes[family], clients.virtual_gateways[family]);
        let mesh = Network { address: prefix.network, length: prefix.length() };
        // A route that leads nowhere would keep programs waiting before they try the other family.
        let has_gateway = exit.is_none_or(|exit| exit.nearest_gateway[family].is_some());
        let outside = (config.internet && has_gateway).then(|| Network::all(family));
        Some(Membership {
            address: addresses[family]?,
            router: if family == Family::V4 { virtual_gateway } else { Ip::ROUTER },
            router_mac: keys.gateway_mac(),
            networks: [mesh].into_iter().chain(outside).collect(),
        })
    };
    Family::ALL.into_iter().filter_map(membership).collect()
}
