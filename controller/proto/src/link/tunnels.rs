//! Which addresses across the uplink this node opens tunnels to.

use std::net::{IpAddr, SocketAddr};

use baton_schema::{Family, Ip, NodeId, PerFamily};

use crate::Uplink;

#[derive(Debug, Default)]
pub(super) struct Tunnels {
    pub uplinks: PerFamily<Option<Uplink>>,
    /// The other gateways, and the tunnel endpoints that they advertise.
    pub gateways: Vec<(NodeId, PerFamily<Option<SocketAddr>>)>,
}

impl Tunnels {
    /// The configured `peers`, and an endpoint of each gateway to which no tunnel is up.
    pub fn wanted(&self, peers: &[SocketAddr], is_up: impl Fn(NodeId) -> bool) -> Vec<SocketAddr> {
        // A gateway behind a NAT advertises an address that leads nowhere, and its tunnel shows the real one.
        let unlinked = self.gateways.iter().filter(|(node, _)| !is_up(*node));
        let gateways = unlinked.filter_map(|(_, endpoints)| self.choose_endpoint(*endpoints));
        peers.iter().copied().chain(gateways).filter(|peer| self.can_reach(*peer)).collect()
    }

    /// Whether this node has an uplink of that family, and the address is not its own.
    fn can_reach(&self, peer: SocketAddr) -> bool {
        let address = Ip::from(peer.ip());
        self.uplinks[address.family()].is_some_and(|uplink| uplink.address != address)
    }

    /// IPv4 has the smaller header, but IPv6 gets past a NAT. Both ends choose alike, since a link has one family.
    fn choose_endpoint(&self, theirs: PerFamily<Option<SocketAddr>>) -> Option<SocketAddr> {
        let [ipv4, ipv6] = Family::ALL.map(|family| self.uplinks[family].zip(theirs[family]));
        let is_direct =
            |(ours, theirs): &(Uplink, SocketAddr)| ![ours.address.into(), theirs.ip()].into_iter().any(is_behind_nat);
        ipv4.filter(is_direct).or(ipv6).or(ipv4).map(|(_, address)| address)
    }
}

/// Private addresses, and the providers' shared ones (RFC 6598).
fn is_behind_nat(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(address) if address.is_private() || matches!(address.octets(), [100, 64..128, ..]))
}
