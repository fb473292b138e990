//! IPv6 for clients: router advertisements (RFC 4861), and the addresses that clients make from them (RFC 4862).
//!
//! The directory is the link on which duplicates are detected: an address belongs to the first client that tests or
//! uses it, anywhere in the mesh.

use std::time::Duration;

use baton_schema::{Ip, Mac};

use super::pool;
use crate::{Advertisement, ClientReply, PortId, api::time::seconds, clients::directory::Directory, context::Context};

/// The time between advertisements to a served client. Five in a row may be lost before its default route ends.
pub(crate) const ADVERTISE_INTERVAL: Duration = seconds(300);
const ROUTER_LIFETIME: Duration = seconds(1800);

/// The same from a node that reaches no gateway. Another node may serve the client by now, and an advertisement from
/// this one would take away the default route that the other gave it.
pub(crate) const ISOLATED_ADVERTISE_INTERVAL: Duration = seconds(3600);

/// The lifetimes of the prefix, long enough to keep clients' addresses through an outage.
const PREFERRED_LIFETIME: Duration = seconds(4 * 3600);
const VALID_LIFETIME: Duration = seconds(24 * 3600);

/// Tells a client of the prefix, and gives it a default route if the mesh `has_exit` for IPv6.
pub(crate) fn advertise(cx: &mut Context, port: PortId, mac: Mac, has_exit: bool) {
    let Some(prefix) = cx.config.ipv6 else { return };
    let router_lifetime = if has_exit { ROUTER_LIFETIME } else { Duration::ZERO };
    let advertisement = Advertisement { prefix, valid: VALID_LIFETIME, preferred: PREFERRED_LIFETIME, router_lifetime };
    cx.reply(port, mac, ClientReply::Advertise(advertisement));
}

/// Answers duplicate address detection. Silence lets the client have the address.
pub(crate) fn detect_duplicate(cx: &mut Context, directory: &mut Directory, port: PortId, mac: Mac, address: Ip) {
    let Some(prefix) = cx.config.ipv6 else { return };
    let is_reserved = prefix.as_prefix().contains(address) && !prefix.is_assignable(address) || is_routers(address);
    if is_reserved || directory.holder(address).is_some_and(|holder| holder != mac) {
        cx.reply(port, mac, ClientReply::Defend(address));
    } else {
        adopt(cx, directory, mac, address);
    }
}

/// Records an address that a client uses, if that is free. An address that drops off the client's list comes back with
/// its next packet.
pub(super) fn adopt(cx: &mut Context, directory: &mut Directory, mac: Mac, address: Ip) {
    let is_first_link_local = address.is_link_local()
        && !is_routers(address)
        && cx.config.ipv6.is_some()
        && directory.get(mac).is_none_or(|record| record.link_local.is_none());
    if is_first_link_local {
        directory.set_link_local(cx, mac, address);
    } else if pool::is_free_ipv6(cx, directory, address) {
        directory.add_ipv6(cx, mac, address);
    }
}

/// Whether nodes use this link-local address towards clients.
fn is_routers(address: Ip) -> bool {
    [Ip::ROUTER, Ip::PROBER].contains(&address)
}
