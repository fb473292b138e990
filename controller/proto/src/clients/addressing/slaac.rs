//! IPv6 for clients: router advertisements (RFC 4861), and the addresses that clients make from them (RFC 4862).
//!
//! The directory is the link on which duplicates are detected: an address belongs to the first client that tests or
//! uses it, anywhere in the mesh.

use std::time::Duration;

use baton_schema::{Ip, Mac, Reason, limits::IPV6_ADDRESSES};

use crate::{
    Advertisement, ClientReply, PortId,
    api::time::seconds,
    clients::{
        addressing::leases::{self, Leases},
        directory::Directory,
    },
    context::Context,
};

/// Between advertisements to a served client, so that several may be lost before its default route ends.
pub(crate) const ADVERTISE_EVERY: Duration = seconds(300);
const ROUTER_LIFETIME: Duration = seconds(1800);

const PREFERRED: Duration = seconds(4 * 3600);
const VALID: Duration = seconds(24 * 3600);

/// A client with a full list may replace its oldest address this often, since each change goes to every node.
const REPLACE_REST: Duration = seconds(1);

/// Tells a client of the prefix, and of the way out if there `is_exit`.
pub(crate) fn advertise(cx: &mut Context, port: PortId, mac: Mac, is_exit: bool) {
    let Some(prefix) = cx.config.ipv6 else { return };
    let router_lifetime = if is_exit { ROUTER_LIFETIME } else { Duration::ZERO };
    cx.reply(
        port,
        mac,
        ClientReply::Advertise(Advertisement { prefix, valid: VALID, preferred: PREFERRED, router_lifetime }),
    );
}

/// Answers duplicate address detection. Silence lets the client have the address.
pub(crate) fn test(
    leases: &mut Leases,
    cx: &mut Context,
    directory: &mut Directory,
    port: PortId,
    mac: Mac,
    address: Ip,
) {
    let Some(prefix) = cx.config.ipv6 else { return };
    let is_reserved = prefix.as_prefix().contains(address) && !prefix.is_assignable(address) || is_routers(address);
    if is_reserved || cx.tables.addresses.get(&address).is_some_and(|holder| holder != mac) {
        cx.reply(port, mac, ClientReply::Defend(address));
    } else {
        adopt(leases, cx, directory, mac, address);
    }
}

/// Lists an address that a client uses, if that is free. An address that drops off the list comes back with its next
/// packet.
pub(crate) fn adopt(leases: &mut Leases, cx: &mut Context, directory: &mut Directory, mac: Mac, address: Ip) {
    let listing = directory.listing(mac);
    let is_first_link_local = address.is_link_local()
        && !is_routers(address)
        && cx.config.ipv6.is_some()
        && listing.is_none_or(|listing| listing.record.link_local.is_none());
    if !is_first_link_local && !is_free(cx, address) {
        return;
    }
    let is_hasty = listing.is_some_and(|listing| {
        listing.record.ipv6.len() >= IPV6_ADDRESSES && cx.now - listing.addressed_since < REPLACE_REST
    });
    if is_hasty && !is_first_link_local {
        return cx.count_drop(Reason::TooManyAddresses);
    }
    if leases.admit(cx, directory, mac) {
        // A link-local address carries no traffic. The record lasts only if the client goes on answering probes.
        let lifetime = (!is_first_link_local).then(|| leases::lifetime(cx));
        directory.edit(cx, mac, lifetime, |record| match is_first_link_local {
            true => record.link_local = Some(address),
            false => {
                record.ipv6.insert(0, address);
                record.ipv6.truncate(IPV6_ADDRESSES);
            }
        });
    }
}

pub(crate) fn is_free(cx: &Context, address: Ip) -> bool {
    cx.config.ipv6.is_some_and(|prefix| prefix.is_assignable(address)) && cx.tables.addresses.get(&address).is_none()
}

fn is_routers(address: Ip) -> bool {
    [Ip::ROUTER, Ip::PROBER].contains(&address)
}
