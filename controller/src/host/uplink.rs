//! The host's view of the uplink: its address, its default route, and its neighbours.
//!
//! The programs send to a MAC without asking the kernel, so the kernel never learns that its ARP entries are in use.
//! [`Way::verify`] tells it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
};

use anyhow::Result;
use baton_proto::{PortId, UplinkFault};
use baton_schema::{Ip, Mac, Prefix};
use futures_util::TryStreamExt;
use rtnetlink::{
    RouteMessageBuilder,
    packet_core::{NLM_F_CREATE, NLM_F_REPLACE},
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        address::AddressAttribute,
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState},
        route::{RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType},
    },
};

use super::{interfaces::Interface, netlink::Netlink};
use crate::config::Network;

/// The way out through the uplink.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    pub interface: Interface,
    pub address: Ip,
    pub on_link: Prefix,
    /// `None` on a point-to-point link.
    pub router: Option<Ip>,
    /// The kernel's own limit on its ARP table bounds this.
    neighbours: BTreeMap<Ip, (NeighbourState, Option<Mac>)>,
    /// Stays set while the kernel tries again.
    router_failed: bool,
}

impl Way {
    pub async fn find(netlink: &Netlink, interface: &Interface) -> Result<Result<Self, UplinkFault>> {
        if !interface.has_carrier {
            return Ok(Err(UplinkFault::NoCarrier));
        }
        let networks = networks(netlink, interface.index).await?;
        let Some(first) = networks.first() else { return Ok(Err(UplinkFault::NoAddress)) };
        let Some(route) = default_route(netlink, interface.index).await? else { return Ok(Err(UplinkFault::NoRoute)) };
        let preferred = networks.iter().find(|network| Some(network.address.into()) == route.source);
        let beside_router =
            networks.iter().find(|network| route.router.is_some_and(|r| network.as_prefix().contains(r)));
        let network = preferred.or(beside_router).unwrap_or(first);
        let mut way = Self {
            interface: interface.clone(),
            address: network.address.into(),
            // A default route without a router says that the whole world is on the link.
            on_link: if route.router.is_some() { network.as_prefix() } else { Prefix::default() },
            router: route.router,
            neighbours: BTreeMap::new(),
            router_failed: false,
        };
        let mut entries = std::pin::pin!(netlink.0.neighbours().get().execute());
        while let Some(entry) = entries.try_next().await? {
            way.note(&entry, true);
        }
        Ok(Ok(way))
    }

    pub fn health(&self) -> Result<baton_proto::Uplink, UplinkFault> {
        if self.router_failed {
            return Err(UplinkFault::NoNextHop);
        }
        Ok(baton_proto::Uplink { port: PortId(self.interface.index), address: self.address, mtu: self.interface.mtu })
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

    /// Takes in a change of the kernel's ARP table.
    pub(super) fn note(&mut self, entry: &NeighbourMessage, exists: bool) {
        let (mut address, mut mac) = (None, None);
        for attribute in &entry.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(found)) => address = Some(Ip::from(*found)),
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes[..].try_into().ok().map(Mac),
                _ => {}
            }
        }
        let Some(address) = address.filter(|_| entry.header.ifindex == self.interface.index) else { return };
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
        let on_link = used.iter().filter(|used| self.on_link.contains(**used) && **used != self.address);
        for address in self.router.iter().chain(on_link).filter(|_| self.interface.uses_arp) {
            let state = self.neighbours.get(address).map(|(state, _)| *state);
            if matches!(state, None | Some(NeighbourState::None | NeighbourState::Stale | NeighbourState::Failed)) {
                let mut entry = NeighbourMessage::default();
                entry.header.family = AddressFamily::Inet;
                entry.header.ifindex = self.interface.index;
                entry.header.flags = NeighbourFlags::Use;
                entry.attributes.push(NeighbourAttribute::Destination(NeighbourAddress::Inet((*address).into())));
                // It fails only if the interface has just gone, and an event is on its way that says so.
                let _ = netlink.request(RouteNetlinkMessage::NewNeighbour(entry), NLM_F_CREATE | NLM_F_REPLACE).await;
            }
        }
    }

    fn is_verified(&self, address: Ip, used: &BTreeSet<Ip>) -> bool {
        Some(address) == self.router || used.contains(&address)
    }

    fn mac_of(&self, address: Ip) -> Option<Mac> {
        self.neighbours.get(&address)?.1
    }
}

async fn networks(netlink: &Netlink, index: u32) -> Result<Vec<Network>> {
    let addresses: Vec<_> = netlink.0.address().get().set_link_index_filter(index).execute().try_collect().await?;
    let networks = addresses.iter().flat_map(|message| {
        message.attributes.iter().filter_map(|attribute| match attribute {
            AddressAttribute::Local(IpAddr::V4(address)) if !address.is_link_local() => {
                Some(Network { address: *address, length: message.header.prefix_len })
            }
            _ => None,
        })
    });
    Ok(networks.collect())
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct DefaultRoute {
    in_other_table: bool,
    metric: u32,
    router: Option<Ip>,
    source: Option<Ip>,
}

/// The best one through this interface, even if the host prefers another interface for itself.
async fn default_route(netlink: &Netlink, index: u32) -> Result<Option<DefaultRoute>> {
    let routes = netlink.0.route().get(RouteMessageBuilder::<Ipv4Addr>::new().build()).execute();
    let through = routes.try_filter_map(|route| std::future::ready(Ok(default_through(&route, index))));
    Ok(through.try_collect::<Vec<_>>().await?.into_iter().min())
}

fn default_through(message: &RouteMessage, index: u32) -> Option<DefaultRoute> {
    if message.header.destination_prefix_length != 0 || message.header.kind != RouteType::Unicast {
        return None;
    }
    let branch = message.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::MultiPath(branches) => branches.iter().find(|branch| branch.interface_index == index),
        _ => None,
    });
    let in_other_table = message.header.table != RouteHeader::RT_TABLE_MAIN;
    let mut route = DefaultRoute { in_other_table, ..DefaultRoute::default() };
    for attribute in message.attributes.iter().chain(branch.iter().flat_map(|branch| &branch.attributes)) {
        match *attribute {
            RouteAttribute::Priority(metric) => route.metric = metric,
            RouteAttribute::Gateway(RouteAddress::Inet(router)) => route.router = Some(router.into()),
            RouteAttribute::PrefSource(RouteAddress::Inet(source)) => route.source = Some(source.into()),
            _ => {}
        }
    }
    (branch.is_some() || message.attributes.contains(&RouteAttribute::Oif(index))).then_some(route)
}
