//! The node's own address: keeps the host a client of the mesh, with the addresses that the protocols give it.

use anyhow::Result;
use baton_proto::{Event, Handoff, PortId};
use baton_schema::{Family, Ip, PerFamily};
use tracing::warn;

use super::Daemon;
use crate::{
    config::{Attach, Network, Roles},
    os::host::{
        system::now,
        veth::{self, Membership},
    },
};

#[derive(Default)]
pub struct Own {
    /// What the protocols were last told.
    port: Option<PortId>,
    /// `None` until the protocols have spoken: until then, the host keeps what an earlier run gave it.
    addresses: Option<PerFamily<Option<Ip>>>,
    /// The interface could not be made. It is tried again after a reload.
    has_failed: bool,
}

/// Those of the port behind which the host sits.
pub fn roles() -> Roles {
    Roles {
        interface: veth::PEER.into(),
        access: Some(Some(Handoff::Association)),
        attach: Attach::Tc,
        ..Roles::default()
    }
}

impl Own {
    pub fn try_again(&mut self) {
        self.has_failed = false;
    }
}

impl Daemon<'_> {
    /// Returns the host's port. A node that cannot have one forwards all the same.
    pub(super) async fn attach_own(&mut self) -> Option<PortId> {
        if self.own.has_failed {
            return None;
        }
        match self.prepare_own().await {
            Ok(port) => return port,
            Err(error) => warn!("this node has no address in the mesh: {error:#}"),
        }
        self.own.has_failed = true;
        // A pair that is not attached is on no record, so nothing else would remove it.
        if let Some(peer) = self.host.interface(veth::NAME).and(self.host.interface(veth::PEER)) {
            let _ = veth::remove(self.netlink, peer.index).await.inspect_err(|error| warn!("{error:#}"));
        }
        None
    }

    async fn prepare_own(&mut self) -> Result<Option<PortId>> {
        let mac = self.node.id().mac();
        if !veth::is_prepared(&self.host.interfaces, mac) {
            let ends = veth::prepare(self.netlink, mac).await?;
            // The snapshot that shows them is still to come, and the pair must be on record for `baton unload` by then.
            self.host.interfaces.retain(|interface| ![veth::NAME, veth::PEER].contains(&interface.name.as_str()));
            self.host.interfaces.extend(ends);
        }
        self.attach(&roles()).await
    }

    pub(super) fn tell_own_port(&mut self, port: Option<PortId>) {
        if std::mem::replace(&mut self.own.port, port) != port {
            self.node.handle(now(), Event::HostPort(port));
        }
    }

    pub(super) fn set_own_addresses(&mut self, addresses: PerFamily<Option<Ip>>) {
        self.own.addresses = Some(addresses);
        self.publish_interest();
    }

    pub(super) fn memberships(&self) -> Option<Vec<Membership>> {
        let (addresses, clients) = (self.own.addresses?, &self.clients);
        let exit = self.node.tables().exit.get(&());
        let membership = |family| {
            let (prefix, virtual_gateway) = (clients.prefixes[family], clients.virtual_gateways[family]);
            let mesh = Network { address: prefix.network, length: prefix.length() };
            // A route that leads nowhere would keep programs waiting before they try the other family.
            let has_gateway = exit.is_none_or(|exit| exit.nearest_gateway[family].is_some());
            let outside = (self.config.internet && has_gateway).then(|| Network::all(family));
            Some(Membership {
                address: addresses[family]?,
                router: if family == Family::V4 { virtual_gateway } else { Ip::ROUTER },
                router_mac: self.keys.gateway_mac(),
                networks: [mesh].into_iter().chain(outside).collect(),
            })
        };
        Some(Family::ALL.into_iter().filter_map(membership).collect())
    }
}
