//! The addresses that clients may have, and which of them are free.

use baton_schema::{Ip, Mac, Reason};

use crate::{Config, clients::directory::Directory, context::Context};

/// Whether a client may have this address, in either family.
pub(crate) fn is_assignable(config: &Config, address: Ip) -> bool {
    config.prefix.is_assignable(address) || config.ipv6.is_some_and(|prefix| prefix.is_assignable(address))
}

pub(super) fn is_free_ipv4(cx: &Context, directory: &Directory, address: Ip) -> bool {
    cx.config.prefix.is_assignable(address) && directory.holder(address).is_none()
}

pub(super) fn is_free_ipv6(cx: &Context, directory: &Directory, address: Ip) -> bool {
    cx.config.ipv6.is_some_and(|prefix| prefix.is_assignable(address)) && directory.holder(address).is_none()
}

/// The client's IPv4 address, or else the first free one in the order that follows from its MAC.
pub(crate) fn choose_ipv4(cx: &mut Context, directory: &Directory, mac: Mac) -> Option<Ip> {
    let address = directory.ipv4(mac).or_else(|| first_free(cx, directory, mac));
    if address.is_none() {
        cx.count_drop(Reason::NoFreeAddress);
    }
    address
}

fn first_free(cx: &Context, directory: &Directory, mac: Mac) -> Option<Ip> {
    let order = cx.config.prefix.addresses_for(mac);
    // A record remembers only the last declined address. Starting behind it gets a client past several silent squatters.
    let declined = directory.get(mac).and_then(|record| record.declined);
    let place = declined.and_then(|declined| order.clone().take(cx.config.max_clients).position(|it| it == declined));
    let mut candidates = order.clone().skip(place.map_or(0, |place| place + 1)).chain(order);
    candidates.find(|address| Some(*address) != declined && is_free_ipv4(cx, directory, *address))
}
