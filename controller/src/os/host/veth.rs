//! The interface through which the host is a client of its own node: a veth pair, which outlives the process as the
//! programs do.
//!
//! The host gets single addresses on [`NAME`], and routes through the virtual gateway. It needs no ARP, neighbour
//! discovery or DHCP for that, so the pair carries nothing that the host did not mean to send.

use std::{collections::BTreeSet, io, net::IpAddr};

use anyhow::{Context, Result, bail};
use baton_schema::{Ip, Mac};
use futures_util::TryStreamExt;
use rtnetlink::{
    LinkUnspec, LinkVeth, RouteMessageBuilder,
    packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE},
    packet_route::{
        RouteNetlinkMessage::{DelAddress, DelLink, DelRoute, NewAddress, NewLink, NewNeighbour, NewRoute, SetLink},
        address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
        link::{AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoVeth, LinkAttribute},
        neighbour::{NeighbourAttribute, NeighbourState},
        route::{RouteAttribute, RouteMessage},
    },
};

use super::{
    interfaces::{self, Interface},
    netlink::{self, Netlink},
    routes::{self, MESH_METRIC},
};
use crate::os::network::Network;

pub const NAME: &str = "baton0";
/// The other end, which is an access port.
pub const PEER: &str = "baton-port";

/// What the host should have in one family.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    pub address: Ip,
    pub router: Ip,
    pub router_mac: Mac,
    /// The networks that it reaches through the router.
    pub networks: Vec<Network>,
}

/// Makes the pair if it is missing, gives the host's end this MAC, and brings both up. Returns both ends.
pub async fn prepare(netlink: &Netlink, mac: Mac) -> Result<[Interface; 2]> {
    let mut all = interfaces::list(netlink).await?;
    if pair(&all).is_none() {
        let peer = InfoData::Veth(InfoVeth::Peer(LinkUnspec::new_with_name(PEER).build()));
        let link = LinkVeth::new(NAME, PEER).set_info_data(peer).down().address(mac.0.to_vec()).build();
        netlink.request(NewLink(link), NLM_F_CREATE | NLM_F_EXCL).await.map_err(|error| {
            let advice = match error.raw_os_error() {
                Some(libc::EOPNOTSUPP) => "the kernel lacks veth; run `modprobe veth`, or install kmod-veth on OpenWrt",
                Some(libc::EEXIST) => "another interface has that name or its peer's; remove or rename it",
                _ => "the kernel refused",
            };
            anyhow::Error::from(error).context(format!("cannot create {NAME}: {advice}"))
        })?;
        all = interfaces::list(netlink).await?;
    }
    let (host_end, peer) = pair(&all).with_context(|| format!("{NAME} was removed at once"))?;
    if host_end.mac != mac {
        let link = LinkUnspec::new_with_index(host_end.index).address(mac.0.to_vec()).build();
        netlink.request(SetLink(link), 0).await.with_context(|| format!("cannot set the MAC of {NAME}"))?;
    }
    for end in [peer, host_end].into_iter().filter(|end| !end.is_up) {
        let link = || LinkUnspec::new_with_index(end.index);
        let no_link_local = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let quiet = link().append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![no_link_local])).build();
        // This fails on a kernel without IPv6, which is quiet as it is.
        let _ = netlink.request(SetLink(quiet), 0).await;
        let up = link().arp(false).multicast(false).up().build();
        netlink.request(SetLink(up), 0).await.with_context(|| format!("cannot bring {} up", end.name))?;
    }
    Ok([Interface { mac, is_up: true, ..host_end.clone() }, Interface { is_up: true, ..peer.clone() }])
}

/// Whether [`prepare`] has nothing to do.
pub fn is_prepared(interfaces: &[Interface], mac: Mac) -> bool {
    pair(interfaces).is_some_and(|(host_end, peer)| host_end.mac == mac && host_end.is_up && peer.is_up)
}

/// The addresses and routes go with the pair.
pub async fn remove(netlink: &Netlink, peer: u32) -> Result<()> {
    let link = LinkUnspec::new_with_index(peer).build();
    netlink.request(DelLink(link), 0).await.with_context(|| format!("cannot remove {NAME}"))
}

/// Adds what is missing before it removes what is left over, and leaves the rest alone. What an operator has added,
/// with another prefix length or metric, stays.
pub(super) async fn configure(netlink: &Netlink, index: u32, wanted: &[Membership]) -> Result<()> {
    let mut outcome = Ok(());
    for membership in wanted {
        // A host may have IPv6 turned off, and still use IPv4.
        let joined = join(netlink, index, membership).await;
        outcome = outcome.and(joined.with_context(|| format!("cannot give {NAME} the address {}", membership.address)));
    }
    let networks: BTreeSet<_> = wanted.iter().flat_map(|membership| &membership.networks).collect();
    for route in routes::through(netlink, index).await?.into_iter().filter(|route| route.metric == MESH_METRIC) {
        if !networks.contains(&route.destination) {
            netlink.request(DelRoute(route_message(index, route.destination, route.router)?), 0).await?;
        }
    }
    let addresses: Vec<_> = netlink.0.address().get().set_link_index_filter(index).execute().try_collect().await?;
    for message in addresses {
        let is_single = |found: &Network| *found == Network::host(found.address);
        let found = routes::network_of(&message).filter(is_single);
        if found.is_some_and(|found| wanted.iter().all(|membership| membership.address != found.address)) {
            netlink.request(DelAddress(message), 0).await?;
        }
    }
    outcome
}

async fn join(netlink: &Netlink, index: u32, membership: &Membership) -> Result<()> {
    // Replacing an address or a route would be an event, and every event leads here.
    let add = async |message| match netlink.request(message, NLM_F_CREATE | NLM_F_EXCL).await {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    };
    let mut address = AddressMessage::default();
    address.header.family = netlink::family_of(membership.address.family());
    address.header.index = index;
    address.header.prefix_len = Network::host(membership.address).length;
    address.header.flags = AddressHeaderFlags::Nodad;
    address.attributes.push(AddressAttribute::Local(membership.address.into()));
    let added = add(NewAddress(address)).await;
    if added.as_ref().is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EACCES | libc::EOPNOTSUPP))) {
        bail!(
            "this host has IPv6 turned off; to use that address, set the sysctl net.ipv6.conf.{NAME}.disable_ipv6 to 0"
        );
    }
    added?;

    let mut router = netlink::neighbour(index, membership.router);
    router.header.state = NeighbourState::Permanent;
    router.attributes.push(NeighbourAttribute::LinkLayerAddress(membership.router_mac.0.to_vec()));
    netlink.request(NewNeighbour(router), NLM_F_CREATE | NLM_F_REPLACE).await?;

    for network in &membership.networks {
        add(NewRoute(route_message(index, *network, Some(membership.router))?)).await?;
    }
    Ok(())
}

fn route_message(index: u32, to: Network, router: Option<Ip>) -> Result<RouteMessage> {
    let route = RouteMessageBuilder::<IpAddr>::new().destination_prefix(to.address.into(), to.length)?;
    let mut route = route.output_interface(index).priority(MESH_METRIC).onlink().build();
    route.attributes.extend(router.map(|router| RouteAttribute::Gateway(IpAddr::from(router).into())));
    Ok(route)
}

/// The host's end, and the peer.
fn pair(interfaces: &[Interface]) -> Option<(&Interface, &Interface)> {
    let named = |name| interfaces.iter().find(|interface| interface.name == name);
    named(NAME).zip(named(PEER))
}
