//! The addresses of the node's own host, which has a record like a client's. It never moves, and only nodes reach it.
//!
//! Its IPv6 address follows from the node's id. Its IPv4 address comes from the clients' pool, and stays the same unless
//! a client turns out to hold it.

use baton_schema::{Ip, Mac, PerFamily};

use super::pool;
use crate::{Action, PortId, clients::directory::Directory, context::Context, wire::Name};

#[derive(Debug, Default)]
pub(crate) struct Host {
    port: Option<PortId>,
    name: Option<Name>,
    registered: Option<Registration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Registration {
    mac: Mac,
    port: PortId,
    addresses: PerFamily<Option<Ip>>,
}

impl Host {
    pub fn on_port(&mut self, cx: &mut Context, directory: &mut Directory, port: Option<PortId>) {
        self.port = port;
        self.on_config(cx);
        // Adopted maps must go on delivering during a graceful restart, when nothing is registered yet.
        if let Some(port) = port {
            directory.deliver_on(cx, cx.me.mac(), port);
        }
    }

    pub fn on_config(&mut self, cx: &Context) {
        self.name = Some(cx.config.name.clone().into());
    }

    pub fn addresses(&self) -> PerFamily<Option<Ip>> {
        self.registered.map(|registered| registered.addresses).unwrap_or_default()
    }

    /// Keeps the host in the directory, with the addresses that it may have.
    pub fn maintain(&mut self, cx: &mut Context, directory: &mut Directory) {
        let mac = cx.me.mac();
        if let Some(old) = self.registered.take_if(|old| (old.mac, Some(old.port)) != (mac, self.port)) {
            directory.stop_delivering_on(cx, old.mac, old.port);
        }
        let Some(port) = self.port.filter(|_| !self.is_record_current(cx, directory)) else { return };
        let ipv4 = pool::choose_ipv4(cx, directory, mac);
        let ipv6 = cx.config.ipv6.map(|prefix| prefix.node_address(cx.me));
        directory.deliver_on(cx, mac, port);
        directory.register_host(cx, self.name.clone(), PerFamily([ipv4, ipv6]));

        let addresses = PerFamily([ipv4, ipv6.filter(|address| !directory.has_lost(mac, *address))]);
        let registration = Registration { mac, port, addresses };
        if self.registered.replace(registration) != Some(registration) {
            cx.act(Action::HostAddresses(addresses));
        }
    }

    fn is_record_current(&self, cx: &Context, directory: &Directory) -> bool {
        let Some(Registration { mac, addresses, .. }) = self.registered else { return false };
        directory.entry(mac).is_some_and(|entry| {
            entry.record.host_name == self.name
                && entry.record.leader() == Some(cx.me)
                && entry.expires - cx.now > cx.config.lease / 2
                && directory.addresses(mac).eq(addresses.0.into_iter().flatten())
        })
    }
}
