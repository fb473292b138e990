//! The clients' two networks, and the addresses in them that have a fixed meaning or that each MAC is offered.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
    ops::RangeInclusive,
};

use baton_schema::{Ip, Mac, NodeId, Prefix};

/// The clients' IPv4 network. Its first host address is the virtual gateway, and its last is the sender of ARP probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientPrefix {
    network: u32,
    length: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PrefixError {
    #[error("the prefix length must be from 8 to 26")]
    Length,
    #[error("the prefix length must be 64, or clients cannot make addresses in it")]
    Ipv6Length,
    #[error("it has host bits set; write {0}")]
    HostBits(Prefix),
    #[error("clients cannot use loopback, link-local, multicast or reserved addresses")]
    Reserved,
}

impl ClientPrefix {
    const LENGTHS: RangeInclusive<u8> = 8..=26;

    pub fn new(network: Ipv4Addr, length: u8) -> Result<Self, PrefixError> {
        if !Self::LENGTHS.contains(&length) {
            return Err(PrefixError::Length);
        }
        let prefix = Self { network: network.to_bits() & (u32::MAX << (32 - length)), length };
        if prefix.network != network.to_bits() {
            return Err(PrefixError::HostBits(prefix.as_prefix()));
        }
        if matches!(network.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]) {
            return Err(PrefixError::Reserved);
        }
        Ok(prefix)
    }

    pub fn as_prefix(self) -> Prefix {
        Prefix::new(self.nth(0), self.length)
    }

    /// As DHCP states it.
    pub fn mask(self) -> Ip {
        Ip::v4((!(self.size() - 1)).to_be_bytes())
    }

    pub fn virtual_gateway(self) -> Ip {
        self.nth(1)
    }

    /// The sender of ARP probes. A probe from the gateway's address would steer the client.
    pub fn prober(self) -> Ip {
        self.nth(self.size() - 2)
    }

    /// Whether a client may have this address.
    pub fn is_assignable(self, address: Ip) -> bool {
        address.as_v4().is_some_and(|it| (2..self.size() - 2).contains(&it.to_bits().wrapping_sub(self.network)))
    }

    /// The address that a MAC gets unless another client has it.
    pub fn preferred_address(self, mac: Mac) -> Ip {
        self.nth(2 + self.slot(mac))
    }

    /// Every assignable address once, from the preferred one on.
    pub(crate) fn addresses_for(self, mac: Mac) -> impl Iterator<Item = Ip> + Clone + use<> {
        let (first, slots) = (self.slot(mac), self.slots());
        (0..slots).map(move |step| self.nth(2 + (first + step) % slots))
    }

    fn slot(self, mac: Mac) -> u32 {
        let [a, b, c, d, ..] = *blake3::hash(&mac.0).as_bytes();
        u32::from_be_bytes([a, b, c, d]) % self.slots()
    }

    fn slots(self) -> u32 {
        self.size() - 4
    }

    fn size(self) -> u32 {
        1 << (32 - self.length)
    }

    fn nth(self, offset: u32) -> Ip {
        Ip::v4((self.network + offset).to_be_bytes())
    }
}

impl Default for ClientPrefix {
    fn default() -> Self {
        Self { network: Ipv4Addr::new(10, 224, 0, 0).to_bits(), length: 12 }
    }
}

impl fmt::Display for ClientPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.nth(0), self.length)
    }
}

/// The clients' IPv6 network, a /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ipv6Prefix(u64);

impl Ipv6Prefix {
    /// The upper half of the interface identifier of every node's own address. The lower half is the node's id.
    const NODES: u64 = 0xba70;

    pub fn new(network: Ipv6Addr, length: u8) -> Result<Self, PrefixError> {
        let prefix = Self((network.to_bits() >> 64) as u64);
        match network.segments() {
            _ if length != 64 => Err(PrefixError::Ipv6Length),
            _ if prefix.nth(0) != network.into() => Err(PrefixError::HostBits(prefix.as_prefix())),
            [0x2000..0x4000 | 0xfc00..0xfe00, ..] => Ok(prefix),
            _ => Err(PrefixError::Reserved),
        }
    }

    /// The unique local prefix (RFC 4193) that a mesh has unless its operator names one.
    pub fn of_mesh(mesh_id: &[u8; 16]) -> Self {
        let [a, b, c, d, e, ..] = blake3::derive_key("baton 1 ipv6 prefix", mesh_id);
        Self(u64::from_be_bytes([0xfd, a, b, c, d, e, 0, 0]))
    }

    pub fn as_prefix(self) -> Prefix {
        Prefix::new(self.nth(0), 64)
    }

    /// Gateways translate a unique local prefix, and route any other.
    pub fn is_unique_local(self) -> bool {
        Ipv6Addr::from(self.nth(0).0).is_unique_local()
    }

    pub fn virtual_gateway(self) -> Ip {
        self.nth(1)
    }

    pub fn node_address(self, node: NodeId) -> Ip {
        self.nth(Self::NODES << 32 | u64::from(node.0))
    }

    /// Whether a client may have this address.
    pub fn is_assignable(self, address: Ip) -> bool {
        let identifier = u128::from_be_bytes(address.0) as u64;
        self.as_prefix().contains(address) && identifier > 1 && identifier >> 32 != Self::NODES
    }

    fn nth(self, identifier: u64) -> Ip {
        Ip((u128::from(self.0) << 64 | u128::from(identifier)).to_be_bytes())
    }
}

impl fmt::Display for Ipv6Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_prefix().fmt(f)
    }
}
