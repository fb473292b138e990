//! Uplinks, their providers, and the Internet between them and the servers.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use baton_proto::{Endpoint, Event, Instant, Uplink, UplinkFault};
use baton_schema::{Family, Ip, PerFamily, overlay::UDP_PORT};
use serde::{Deserialize, Serialize};

use crate::{
    NodeRef, Sim,
    backbone::Arrival,
    channel::happens,
    machine::{ETHERNET_MTU, UPLINK},
    millis,
    packet::Packet,
    queue::{Input, Scheduled},
    seconds,
};

/// Public addresses come from the range that RFC 2544 sets aside for tests.
const FIRST_PUBLIC_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// A machine's IPv6 address is its IPv4 one inside the prefix that RFC 3849 sets aside for documentation.
const PUBLIC_PREFIX: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0);
/// What a renumbering adds to an address: more than there are gateways.
const RENUMBERING_STEP: u32 = 4096;
/// What a provider's NAT makes of the overlay's port.
const TRANSLATED_PORT: u16 = 40_000;
/// How long that NAT lets a remote answer: Linux's time for UDP that has not become a stream.
const PINHOLE_LIFETIME: Duration = seconds(30);
const CONNECT_TIMEOUT: Duration = seconds(1);

/// What lies beyond a gateway's uplink.
#[derive(Clone, Copy, Debug)]
pub struct Provider {
    /// One way, to the middle of the Internet, where the servers are.
    pub latency: Duration,
    /// The share of overlay packets and control messages that it loses on the way out.
    pub loss: f64,
    /// Larger packets vanish without an ICMP error.
    pub path_mtu: u16,
    /// Whether the gateway has a private address, and hears only from remotes that it has sent to.
    pub nat: bool,
    /// Whether it offers IPv6 too. Its `nat` is then a firewall that keeps the address.
    pub ipv6: bool,
}

impl Default for Provider {
    fn default() -> Self {
        Self { latency: millis(5), loss: 0.0, path_mtu: ETHERNET_MTU, nat: false, ipv6: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UplinkState {
    Working,
    /// It has carrier and a route, but nothing beyond the modem answers.
    BlackHole,
    Unplugged,
}

pub(crate) struct Modem {
    pub provider: Provider,
    pub state: UplinkState,
    pub public_address: Ipv4Addr,
    pinholes: BTreeMap<SocketAddr, Instant>,
}

impl Modem {
    pub fn new(provider: Provider, index: usize) -> Self {
        let public_address = Ipv4Addr::from_bits(FIRST_PUBLIC_ADDRESS.to_bits() + index as u32);
        Self { provider, state: UplinkState::Working, public_address, pinholes: BTreeMap::new() }
    }

    pub fn works(&self) -> bool {
        self.state == UplinkState::Working
    }

    pub fn carries(&self, family: Family) -> bool {
        self.works() && (family == Family::V4 || self.provider.ipv6)
    }

    /// Where the overlay's port is, seen from outside.
    pub fn endpoint(&self, family: Family) -> SocketAddr {
        let port = if self.provider.nat && family == Family::V4 { TRANSLATED_PORT } else { UDP_PORT };
        SocketAddr::new(in_family(self.public_address, family), port)
    }

    pub fn as_the_host_sees_it(&self) -> PerFamily<Result<Uplink, UplinkFault>> {
        let [.., c, d] = self.public_address.octets();
        let uplink = |address: Ip| Ok(Uplink { port: UPLINK, address, mtu: ETHERNET_MTU, is_exit: true });
        PerFamily::from_fn(|family| match family {
            _ if self.state == UplinkState::Unplugged => Err(UplinkFault::NoCarrier),
            Family::V4 if self.provider.nat => uplink(Ip::v4([100, 64, c, d])),
            Family::V6 if !self.provider.ipv6 => Err(UplinkFault::NoAddress),
            _ => uplink(in_family(self.public_address, family).into()),
        })
    }

    /// The gateway's own address, if packets of this family get through.
    fn address(&self, family: Family) -> Option<Ip> {
        self.as_the_host_sees_it()[family].ok().filter(|_| self.works()).map(|uplink| uplink.address)
    }

    fn admits(&self, from: SocketAddr, now: Instant) -> bool {
        let pinhole = || self.pinholes.get(&from).is_some_and(|opened| now - *opened < PINHOLE_LIFETIME);
        self.carries(Ip::from(from.ip()).family()) && (!self.provider.nat || pinhole())
    }
}

/// The address of a machine on the Internet in either family.
pub(crate) fn in_family(address: Ipv4Addr, family: Family) -> IpAddr {
    match family {
        Family::V4 => address.into(),
        Family::V6 => Ipv6Addr::from_bits(PUBLIC_PREFIX.to_bits() | u128::from(address.to_bits())).into(),
    }
}

impl Sim {
    /// Names `peer` in the `peers` of `gateway`.
    pub fn peer(&mut self, gateway: NodeRef, peer: NodeRef) {
        let address = self.modem(peer).endpoint(Family::V4);
        self.configure(gateway, |config| config.peers.push(address));
    }

    pub fn set_uplink(&mut self, gateway: NodeRef, state: UplinkState) {
        self.trace(format_args!("* the uplink of {gateway:?} is {state:?}"));
        self.change_modem(gateway, |modem| modem.state = state);
    }

    /// The provider gives a gateway another address.
    pub fn renumber_uplink(&mut self, gateway: NodeRef) {
        self.trace(format_args!("* the uplink of {gateway:?} gets another address"));
        self.history.interrupt(gateway);
        self.change_modem(gateway, |modem| {
            modem.public_address = Ipv4Addr::from_bits(modem.public_address.to_bits() + RENUMBERING_STEP);
            modem.pinholes.clear();
        });
    }

    fn change_modem(&mut self, gateway: NodeRef, change: impl FnOnce(&mut Modem)) {
        self.history.outdate();
        let modem = self.modem(gateway);
        let before = modem.as_the_host_sees_it();
        change(modem);
        let after = modem.as_the_host_sees_it();
        for family in Family::ALL.into_iter().filter(|family| after[*family] != before[*family]) {
            self.raise(gateway, Event::Uplink(family, after[family]));
        }
    }

    pub(crate) fn modem(&mut self, gateway: NodeRef) -> &mut Modem {
        self.machines[gateway].modem.as_mut().expect("only a gateway has an uplink")
    }

    pub(crate) fn gateway_at(&self, address: IpAddr) -> Option<NodeRef> {
        let [.., a, b, c, d] = Ip::from(address).0;
        let address = Ipv4Addr::new(a, b, c, d);
        let gateway = *self
            .gateways
            .get((address.to_bits().checked_sub(FIRST_PUBLIC_ADDRESS.to_bits())? % RENUMBERING_STEP) as usize)?;
        (self.machines[gateway].modem.as_ref()?.public_address == address).then_some(gateway)
    }

    pub(crate) fn cross_internet(
        &mut self,
        node: NodeRef,
        to: SocketAddr,
        size: usize,
        event: impl Fn(Arrival) -> Scheduled,
    ) {
        let (now, family) = (self.now, Ip::from(to.ip()).family());
        let Some(near) = self.machines[node].modem.as_mut().filter(|modem| modem.carries(family)) else { return };
        if near.provider.nat {
            near.pinholes.insert(to, now);
        }
        let (from, provider) = (near.endpoint(family), near.provider);
        let Some(peer) = self.gateway_at(to.ip()) else { return };
        let same_side = self.machines[node].side == self.machines[peer].side;
        let far = self.modem(peer);
        let fits = size <= provider.path_mtu.min(far.provider.path_mtu).into();
        let latency = provider.latency + far.provider.latency;
        if same_side
            && fits
            && far.endpoint(family) == to
            && far.admits(from, now)
            && !happens(provider.loss, &mut self.rng)
        {
            self.after(latency, event(Arrival { node: peer, port: UPLINK, from: Endpoint::Wire(from) }));
        }
    }

    pub(crate) fn try_connect(&mut self, gateway: NodeRef, remote: SocketAddr) {
        let modem = self.modem(gateway);
        let answered = modem.carries(Ip::from(remote.ip()).family());
        let delay = if answered { modem.provider.latency * 2 } else { CONNECT_TIMEOUT };
        self.after(delay, Scheduled::Input(gateway, Input::Event(Box::new(Event::Connected { remote, answered }))));
    }

    /// Sends a packet that a gateway has translated to its server. The provider drops one whose source is not the
    /// gateway's present address, and translates it once more if it has a NAT.
    pub(crate) fn uplink_out(&mut self, gateway: NodeRef, mut packet: Packet) {
        let modem = self.modem(gateway);
        if modem.address(packet.family()) == Some(packet.source_ip()) {
            packet.source.set_ip(in_family(modem.public_address, packet.family()));
            let latency = modem.provider.latency;
            self.after(latency, Scheduled::AtServer { gateway, packet });
        }
    }

    pub(crate) fn server_out(&mut self, packet: Packet) {
        if let Some(gateway) = self.gateway_at(packet.destination.ip()) {
            let latency = self.modem(gateway).provider.latency;
            self.after(latency, Scheduled::FromServer(packet));
        }
    }

    pub(crate) fn internet_in(&mut self, mut packet: Packet) {
        if let Some(gateway) = self.gateway_at(packet.destination.ip())
            && let Some(address) = self.modem(gateway).address(packet.family())
        {
            packet.destination.set_ip(address.into());
            self.uplink_in(gateway, packet);
        }
    }
}
