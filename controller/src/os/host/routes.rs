//! Reads the host's addresses and routes on one interface, of both families, and ranks them.

use std::net::IpAddr;

use anyhow::Result;
use baton_schema::{Family, Ip, Prefix};
use futures_util::TryStreamExt;
use rtnetlink::packet_route::{
    RouteNetlinkMessage::{DelAddress, DelRoute},
    address::{AddressAttribute, AddressHeaderFlags as Flags, AddressMessage},
    route::{RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RoutePreference, RouteProtocol, RouteType},
};

use super::netlink::{self, Netlink};
use crate::os::network::Network;

/// Of the host's routes through the mesh: above any that a DHCP client or a network manager gives, so that every other
/// route to the same place wins.
pub(super) const MESH_METRIC: u32 = 1_000_000;

/// An address that can be used beyond its link.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub network: Network,
    pub is_deprecated: bool,
    /// One of RFC 8981's, which lasts a day.
    pub is_temporary: bool,
    /// In hundredths of a second since the host started.
    pub made_at: u32,
}

/// Of two to one destination, the lesser is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub destination: Network,
    pub in_other_table: bool,
    pub metric: u32,
    /// 0 for a router's high preference (RFC 4191), 1 for medium or none, and 2 for low.
    pub reluctance: u8,
    pub router: Option<Ip>,
    pub source: Option<Ip>,
}

pub async fn addresses(netlink: &Netlink, index: u32) -> Result<Vec<Address>> {
    let messages = netlink.0.address().get().set_link_index_filter(index).execute();
    Ok(messages.try_filter_map(|message| std::future::ready(Ok(usable(&message)))).try_collect().await?)
}

/// The unicast routes through this interface, even where the host prefers another interface for itself. Of those with
/// a router, it leaves out any other than default routes and those through the mesh, since a host may have a million.
pub async fn through(netlink: &Netlink, index: u32) -> Result<Vec<Route>> {
    let mut routes = Vec::new();
    for family in Family::ALL {
        let mut request = RouteMessage::default();
        request.header.address_family = netlink::family_of(family);
        let mut messages = std::pin::pin!(netlink.0.route().get(request).execute());
        while let Some(message) = messages.try_next().await? {
            routes.extend(route(&message, family, index).filter(|route| {
                route.router.is_none() || route.destination.length == 0 || route.metric == MESH_METRIC
            }));
        }
    }
    Ok(routes)
}

/// Removes what the host has made of the mesh's router advertisements, which it can hear on a radio that nodes share
/// for as long as the programs are not attached. The routes would lead nowhere for half an hour.
pub async fn forget_advertisements(netlink: &Netlink, index: u32, clients: Prefix) -> Result<()> {
    let addresses: Vec<_> = netlink.0.address().get().set_link_index_filter(index).execute().try_collect().await?;
    let is_automatic = |message: &AddressMessage| {
        !message.header.flags.contains(Flags::Permanent)
            && network_of(message).is_some_and(|it| clients.contains(it.address))
    };
    let mut request = RouteMessage::default();
    request.header.address_family = netlink::family_of(Family::V6);
    let routes = netlink.0.route().get(request).execute().try_filter(|message| {
        let is_ours = route(message, Family::V6, index).is_some_and(|route| route.router == Some(Ip::ROUTER));
        std::future::ready(is_ours && message.header.protocol == RouteProtocol::Ra)
    });
    let routes: Vec<_> = routes.try_collect().await?;
    for removal in addresses.into_iter().filter(is_automatic).map(DelAddress).chain(routes.into_iter().map(DelRoute)) {
        match netlink.request(removal, 0).await {
            // A temporary address goes with the one that it was made from.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ESRCH)) => {}
            result => result?,
        }
    }
    Ok(())
}

/// On a point-to-point link, `Address` is the other end's.
pub(super) fn network_of(message: &AddressMessage) -> Option<Network> {
    let addresses = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    addresses.min().map(|(_, address)| Network { address: address.into(), length: message.header.prefix_len })
}

fn usable(message: &AddressMessage) -> Option<Address> {
    let (network, flags) = (network_of(message)?, message.header.flags);
    let is_link_local = match network.address.into() {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    let made_at = message.attributes.iter().find_map(|attribute| match attribute {
        AddressAttribute::CacheInfo(times) => Some(times.cstamp),
        _ => None,
    });
    (!is_link_local && !flags.intersects(Flags::Tentative | Flags::Dadfailed)).then_some(Address {
        network,
        is_deprecated: flags.contains(Flags::Deprecated),
        // IPv6 has this meaning for IPv4's bit.
        is_temporary: flags.contains(Flags::Secondary),
        made_at: made_at.unwrap_or(0),
    })
}

fn route(message: &RouteMessage, family: Family, index: u32) -> Option<Route> {
    // A kernel that lacks the family lists the others.
    if message.header.address_family != netlink::family_of(family) || message.header.kind != RouteType::Unicast {
        return None;
    }
    let branch = message.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::MultiPath(branches) => branches.iter().find(|branch| branch.interface_index == index),
        _ => None,
    });
    let mut route = Route {
        destination: Network { length: message.header.destination_prefix_length, ..Network::all(family) },
        in_other_table: message.header.table != RouteHeader::RT_TABLE_MAIN,
        metric: 0,
        reluctance: 1,
        router: None,
        source: None,
    };
    for attribute in message.attributes.iter().chain(branch.iter().flat_map(|branch| &branch.attributes)) {
        match attribute {
            RouteAttribute::Destination(destination) => route.destination.address = address_in(destination)?,
            RouteAttribute::Priority(metric) => route.metric = *metric,
            RouteAttribute::Preference(RoutePreference::High) => route.reluctance = 0,
            RouteAttribute::Preference(RoutePreference::Low) => route.reluctance = 2,
            RouteAttribute::Gateway(router) => route.router = address_in(router),
            RouteAttribute::PrefSource(source) => route.source = address_in(source),
            _ => {}
        }
    }
    (branch.is_some() || message.attributes.contains(&RouteAttribute::Oif(index))).then_some(route)
}

fn address_in(field: &RouteAddress) -> Option<Ip> {
    match field {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}
