//! The node's own host, which is a client like any other except that it never moves and only nodes may reach it.
//!
//! Its IPv6 address follows from the node's id. Its IPv4 address comes from the clients' pool, and stays the same unless
//! a client turns out to hold it.

use baton_schema::{Ip, Mac, PerFamily};

use crate::{
    Action, PortId,
    clients::{addressing::leases, directory::Directory},
    context::Context,
    wire::Name,
};

#[derive(Debug, Default)]
pub(crate) struct Host {
    port: Option<PortId>,
    name: Option<Name>,
    listed: Option<Listed>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Listed {
    mac: Mac,
    port: PortId,
    addresses: PerFamily<Option<Ip>>,
}

impl Host {
    pub fn on_port(&mut self, cx: &mut Context, directory: &mut Directory, port: Option<PortId>) {
        self.port = port;
        self.on_config(cx);
        // Adopted maps must go on delivering while the node relearns.
        let mac = cx.me.mac();
        port.into_iter().for_each(|port| directory.deliver_on(cx, mac, port));
    }

    pub fn on_config(&mut self, cx: &Context) {
        self.name = Some(cx.config.name.clone().into());
    }

    pub fn addresses(&self) -> PerFamily<Option<Ip>> {
        self.listed.map(|listed| listed.addresses).unwrap_or_default()
    }

    /// Keeps the host listed, with the addresses that it may have.
    pub fn tend(&mut self, cx: &mut Context, directory: &mut Directory) {
        let (me, mac) = (cx.me, cx.me.mac());
        if let Some(old) = self.listed.take_if(|old| (old.mac, Some(old.port)) != (mac, self.port)) {
            directory.stop_delivering_on(cx, old.mac, old.port);
        }
        let Some(port) = self.port else { return };
        let is_named = directory.get(mac).is_some_and(|record| record.host_name == self.name);
        let is_in_order = is_named
            && self.listed.is_some_and(|listed| {
                directory.leader(mac) == Some(me)
                    && directory.addresses(mac).eq(listed.addresses.0.into_iter().flatten())
            });
        if is_in_order && directory.listing(mac).is_some_and(|listing| listing.expires - cx.now > cx.config.lease / 2) {
            return;
        }
        let (ipv4, ipv6) = (leases::offer(cx, directory, mac), cx.config.ipv6.map(|prefix| prefix.node_address(me)));
        directory.deliver_on(cx, mac, port);
        directory.edit(cx, mac, Some(leases::lifetime(cx)), |record| {
            record.associate(me);
            record.host_name = self.name.clone();
            (record.ipv4, record.ipv6, record.is_node) = (ipv4, ipv6.into_iter().collect(), true);
        });
        let ipv6 = ipv6.filter(|address| !directory.has_lost(mac, *address));
        let listed = Listed { mac, port, addresses: PerFamily([ipv4, ipv6]) };
        if self.listed.replace(listed) != Some(listed) {
            cx.act(Action::HostAddresses(listed.addresses));
        }
    }
}
