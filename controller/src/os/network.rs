//! An IP network, for the routes of the host and for the config.

use std::{fmt, net::Ipv4Addr};

use baton_schema::{Family, Ip, Prefix};

/// A network of either family, as people write it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Network {
    pub address: Ip,
    pub length: u8,
}

impl Network {
    pub fn host(address: Ip) -> Self {
        Self { address, length: if address.family() == Family::V4 { 32 } else { 128 } }
    }

    pub fn all(family: Family) -> Self {
        Self { address: if family == Family::V4 { Ipv4Addr::UNSPECIFIED.into() } else { Ip::NONE }, length: 0 }
    }

    pub fn as_prefix(self) -> Prefix {
        Prefix::new(self.address, self.length)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}
