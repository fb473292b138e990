//! Which addresses a client may use: IPv4 from DHCP or set by hand, and IPv6 from autoconfiguration.
//!
//! Nothing here keeps state about a client. The directory is the one table of leases.

pub mod dhcp;
mod host;
mod pool;
pub mod slaac;

use baton_schema::{Family, Ip, Mac};
pub(crate) use host::Host;
pub(crate) use pool::{choose_ipv4, is_assignable};

use crate::{ClientReply, PortId, clients::directory::Directory, context::Context};

/// Lets a client keep an address that it is seen to use, if that is free. An IPv4 one may be set by hand, as a
/// printer's is, or come from a lease that the mesh forgot in a power cut.
pub(crate) fn adopt(cx: &mut Context, directory: &mut Directory, mac: Mac, address: Ip) {
    if address.family() == Family::V6 {
        return slaac::adopt(cx, directory, mac, address);
    }
    let has_lease = directory.get(mac).is_some_and(|record| record.leased) && directory.ipv4(mac).is_some();
    if !has_lease && pool::is_free_ipv4(cx, directory, address) {
        directory.set_static_ipv4(cx, mac, address);
    }
}

/// Puts back the addresses of a client in adopted maps, if no other node remembers it.
pub(crate) fn restore(cx: &mut Context, directory: &mut Directory, mac: Mac, addresses: &[Ip]) {
    let ipv4 = addresses.iter().copied().find(|address| pool::is_free_ipv4(cx, directory, *address));
    let ipv6: Vec<Ip> = addresses.iter().copied().filter(|it| pool::is_free_ipv6(cx, directory, *it)).collect();
    if directory.get(mac).is_none() && (ipv4.is_some() || !ipv6.is_empty()) {
        directory.restore(cx, mac, ipv4, ipv6);
    }
}

/// Looks after the addresses of a client that is served here and present. Call it every few seconds.
pub(crate) fn maintain(cx: &mut Context, directory: &mut Directory, port: PortId, mac: Mac) {
    // DHCP cannot call a client, but one that watches for conflicts (RFC 5227) asks again when it sees this.
    for address in directory.lost_addresses(mac) {
        cx.reply(port, mac, ClientReply::Defend(address));
    }
    directory.refresh(cx, mac);
}
