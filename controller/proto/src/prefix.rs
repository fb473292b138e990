//! The clients' network, and the addresses in it that each MAC is offered.

use std::{fmt, net::Ipv4Addr, ops::RangeInclusive};

use baton_schema::{Ip, Mac, Prefix};

/// The clients' network. Its first host address is the virtual gateway, and its last is the sender of ARP probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientPrefix {
    network: u32,
    length: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PrefixError {
    #[error("the prefix length must be from 8 to 26")]
    Length,
    #[error("it has host bits set; write {0}")]
    HostBits(ClientPrefix),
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
            return Err(PrefixError::HostBits(prefix));
        }
        if matches!(network.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]) {
            return Err(PrefixError::Reserved);
        }
        Ok(prefix)
    }

    pub fn as_prefix(self) -> Prefix {
        Prefix { network: self.nth(0), mask: Ip((!(self.size() - 1)).to_be_bytes()) }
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
        (2..self.size() - 2).contains(&u32::from_be_bytes(address.0).wrapping_sub(self.network))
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
        Ip((self.network + offset).to_be_bytes())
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
