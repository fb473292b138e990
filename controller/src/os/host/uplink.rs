//! The host's view of the uplink in each family: its address, its default route, and its neighbours.
//!
//! The programs send to a MAC without asking the kernel, so the kernel never learns that its neighbours are in use.
//! [`UplinkRoute::verify`] tells it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use baton_proto::{PortId, UplinkFault};
use baton_schema::{Family, Ip, Mac, PerFamily, Prefix};
use futures_util::TryStreamExt;
use rtnetlink::{
    packet_core::{NLM_F_CREATE, NLM_F_REPLACE},
    packet_route::{
        RouteNetlinkMessage,
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState},
    },
};

use super::{
    interfaces::Interface,
    netlink::{self, Netlink},
    routes::{self, Address, Route},
};
use crate::os::network::Network;

pub type UplinkRoutes = PerFamily<Result<UplinkRoute, UplinkFault>>;

/// The route out through the uplink.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UplinkRoute {
    pub interface: Interface,
    pub address: Ip,
    pub on_link: Prefix,
    /// `None` on a point-to-point link.
    pub router: Option<Ip>,
    /// The kernel's own limit on its table bounds this.
    neighbours: BTreeMap<Ip, (NeighbourState, Option<Mac>)>,
    /// Stays set while the kernel tries again.
    router_failed: bool,
}

impl UplinkRoute {
    pub async fn find(netlink: &Netlink, interface: &Interface) -> Result<UplinkRoutes> {
        let addresses = routes::addresses(netlink, interface.index).await?;
        let routes = routes::through(netlink, interface.index).await?;
        let mut uplinks = PerFamily::from_fn(|family| Self::new(interface, family, &addresses, &routes));
        let mut entries = std::pin::pin!(netlink.0.neighbours().get().execute());
        while let Some(entry) = entries.try_next().await? {
            for route in uplinks.0.iter_mut().flatten() {
                route.note(&entry, true);
            }
        }
        Ok(uplinks)
    }

    fn new(
        interface: &Interface,
        family: Family,
        addresses: &[Address],
        routes: &[Route],
    ) -> Result<Self, UplinkFault> {
        let addresses = addresses.iter().filter(|found| found.network.address.family() == family);
        addresses.clone().next().ok_or(UplinkFault::NoAddress)?;
        let defaults = routes.iter().filter(|route| route.destination == Network::all(family));
        let default = defaults.min().ok_or(UplinkFault::NoRoute)?;
        let address = choose(addresses, default).ok_or(UplinkFault::NoAddress)?;
        // In IPv6 an address's own prefix says nothing of this (RFC 5942). A default route without a router says that
        // the whole world is on the link.
        let direct =
            routes.iter().filter(|route| route.router.is_none() && (route.destination.length > 0 || *route == default));
        let around = direct
            .map(|route| route.destination)
            .filter(|to| to.address.family() == family && to.as_prefix().contains(address));
        Ok(Self {
            interface: interface.clone(),
            address,
            on_link: around.min_by_key(|network| network.length).unwrap_or(Network::host(address)).as_prefix(),
            router: default.router,
            neighbours: BTreeMap::new(),
            router_failed: false,
        })
    }

    pub fn health(&self, is_exit: bool) -> Result<baton_proto::Uplink, UplinkFault> {
        if self.router_failed {
            return Err(UplinkFault::NoNextHop);
        }
        Ok(baton_proto::Uplink {
            port: PortId(self.interface.index),
            address: self.address,
            mtu: self.interface.mtu,
            is_exit,
        })
    }

    pub fn router_mac(&self) -> Option<Mac> {
        self.mac_of(self.router?)
    }

    /// The MAC to which packets for `destination` go.
    pub fn next_hop(&self, destination: Ip) -> Option<Mac> {
        if self.on_link.contains(destination) { self.mac_of(destination) } else { self.router_mac() }
    }

    /// The neighbours that the programs may send to. A stale one that nobody verifies is left out, so that its next
    /// packet goes through the kernel, which then does.
    pub fn trusted<'a>(&'a self, used: &'a BTreeSet<Ip>) -> impl Iterator<Item = (Ip, Mac)> + 'a {
        self.neighbours
            .iter()
            .filter(|(address, (state, _))| *state != NeighbourState::Stale || self.is_verified(**address, used))
            .filter_map(|(address, (_, mac))| Some((*address, (*mac)?)))
    }

    /// Takes in a change of the kernel's table of neighbours.
    pub(super) fn note(&mut self, entry: &NeighbourMessage, exists: bool) {
        let (mut address, mut mac) = (None, None);
        for attribute in &entry.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(found)) => address = Some(Ip::from(*found)),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(found)) => address = Some(Ip::from(*found)),
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes[..].try_into().ok().map(Mac),
                _ => {}
            }
        }
        let Some(address) =
            address.filter(|address| entry.header.ifindex == self.interface.index && self.may_send_to(*address))
        else {
            return;
        };
        if !exists || mac.is_some_and(Mac::is_group) {
            self.neighbours.remove(&address);
            return;
        }
        let state = entry.header.state;
        // `ip neigh flush` fails an entry too, without any probe.
        let was_probed = entry.attributes.iter().any(|found| matches!(found, NeighbourAttribute::Probes(1..)));
        let was_asked = self.neighbours.get(&address).is_none_or(|(state, _)| *state != NeighbourState::Reachable);
        if Some(address) == self.router {
            self.router_failed |= state == NeighbourState::Failed && was_probed && was_asked;
            self.router_failed &= mac.is_none();
        }
        self.neighbours.insert(address, (state, mac));
    }

    /// Keeps a router that has failed as such, while the kernel tries it again.
    pub(super) fn inherit(&mut self, old: &Self) {
        self.router_failed |= old.router_failed && old.router == self.router && self.router_mac().is_none();
    }

    /// Has the kernel check the router and the `used` neighbours, unless it did so lately.
    pub(super) async fn verify(&self, netlink: &Netlink, used: &BTreeSet<Ip>) {
        let on_link = used.iter().filter(|used| self.may_send_to(**used) && **used != self.address);
        for address in self.router.iter().chain(on_link).filter(|_| self.interface.uses_arp) {
            let state = self.neighbours.get(address).map(|(state, _)| *state);
            if matches!(state, None | Some(NeighbourState::None | NeighbourState::Stale | NeighbourState::Failed)) {
                let mut entry = netlink::neighbour(self.interface.index, *address);
                entry.header.flags = NeighbourFlags::Use;
                // It fails only if the interface has just gone, and an event is on its way that says so.
                let _ = netlink.request(RouteNetlinkMessage::NewNeighbour(entry), NLM_F_CREATE | NLM_F_REPLACE).await;
            }
        }
    }

    fn may_send_to(&self, neighbour: Ip) -> bool {
        neighbour.family() == self.address.family()
            && (self.on_link.contains(neighbour) || Some(neighbour) == self.router)
    }

    fn is_verified(&self, address: Ip, used: &BTreeSet<Ip>) -> bool {
        Some(address) == self.router || used.contains(&address)
    }

    fn mac_of(&self, address: Ip) -> Option<Mac> {
        self.neighbours.get(&address)?.1
    }
}

/// The address to translate to. Among equals it is the oldest, so neither a new one nor a restart changes it. One that
/// is deprecated gives way, since a provider that renumbers stops routing it long before it expires (RFC 9096).
fn choose<'a>(addresses: impl Iterator<Item = &'a Address>, route: &Route) -> Option<Ip> {
    let rank = |found: &&Address| {
        let Network { address, .. } = found.network;
        let is_beside_router = route.router.is_some_and(|router| found.network.as_prefix().contains(router));
        let is_unique_local = address.as_v6().is_some_and(|address| address.is_unique_local());
        let is_named = Some(address) == route.source;
        (found.is_deprecated, !is_named, is_unique_local, !is_beside_router, found.is_temporary, found.made_at, address)
    };
    addresses.min_by_key(rank).map(|found| found.network.address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(text: &str) -> Option<Network> {
        let (address, length) = text.split_once('/')?;
        Some(Network { address: address.parse::<std::net::IpAddr>().ok()?.into(), length: length.parse().ok()? })
    }

    fn address(text: &str, made_at: u32) -> Address {
        let network = network(&format!("{text}/64")).unwrap();
        Address { network, is_deprecated: false, is_temporary: false, made_at }
    }

    fn route(to: Network, router: Option<Ip>) -> Route {
        Route { destination: to, in_other_table: false, metric: 0, reluctance: 1, router, source: None }
    }

    #[test]
    fn the_oldest_stable_global_address_is_used_until_it_is_deprecated() {
        let mut addresses = vec![
            address("2001:db8:1::9", 40),
            address("2001:db8:1::1", 50),
            Address { is_temporary: true, ..address("2001:db8:1::7", 30) },
            address("fd00::1", 20),
            Address { is_deprecated: true, ..address("2001:db8:2::1", 10) },
        ];
        let default = route(Network::all(Family::V6), Some(Ip::ROUTER));
        while !addresses.is_empty() {
            assert_eq!(choose(addresses.iter().rev(), &default), Some(addresses[0].network.address));
            addresses.remove(0);
        }
    }

    #[test]
    fn only_what_the_host_routes_directly_is_on_the_link() {
        let (addresses, prefix) = ([address("2001:db8:1::9", 0)], network("2001:db8:1::/64").unwrap());
        let on_link = |routes: &[Route]| {
            UplinkRoute::new(&Interface::default(), Family::V6, &addresses, routes)
                .map(|route| route.on_link.to_string())
        };
        let (default, direct) = (route(Network::all(Family::V6), Some(Ip::ROUTER)), route(prefix, None));
        assert_eq!(on_link(&[direct, default]), Ok("2001:db8:1::/64".into()));
        assert_eq!(on_link(&[default]), Ok("2001:db8:1::9/128".into()));
        assert_eq!(on_link(&[Route { router: None, ..default }]), Ok("::/0".into()));
        assert_eq!(on_link(&[direct, route(Network::all(Family::V4), None)]), Err(UplinkFault::NoRoute));
    }
}
