//! IP addresses and prefixes. One type holds both families, so that one set of tables serves both.

use core::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Family;

/// An IPv6 address, or an IPv4 one in the mapped form `::ffff:a.b.c.d`.
// The alignment lets the programs move it in two instructions.
#[repr(C, align(8))]
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes, Immutable)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(from = "WireAddress", into = "WireAddress")
)]
pub struct Ip(pub [u8; 16]);

impl Ip {
    /// An unused address in a key, in either family.
    pub const NONE: Self = Self([0; 16]);

    /// The clients' IPv6 router, on every node.
    pub const ROUTER: Self = Self(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1).octets());

    /// The sender of IPv6 probes. A probe from the router's address would steer the client.
    pub const PROBER: Self = Self(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2).octets());

    #[inline(always)]
    pub const fn v4([a, b, c, d]: [u8; 4]) -> Self {
        Self([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, a, b, c, d])
    }

    /// The bytes as they lie in memory, for masks and checksums. An IPv4 address is the last word.
    #[inline(always)]
    pub const fn words(self) -> [u32; 4] {
        zerocopy::transmute!(self)
    }

    /// The same in two halves, for comparisons.
    #[inline(always)]
    pub const fn halves(self) -> [u64; 2] {
        zerocopy::transmute!(self)
    }

    #[inline(always)]
    pub const fn family(self) -> Family {
        if self.halves()[0] == 0 && self.words()[2] == 0xffff_u32.to_be() { Family::V4 } else { Family::V6 }
    }

    pub fn as_v4(self) -> Option<Ipv4Addr> {
        Ipv6Addr::from(self.0).to_ipv4_mapped()
    }

    pub fn as_v6(self) -> Option<Ipv6Addr> {
        (self.family() == Family::V6).then(|| self.0.into())
    }

    /// True of `0.0.0.0` and of `::`.
    pub fn is_unspecified(self) -> bool {
        IpAddr::from(self).is_unspecified()
    }

    /// Whether it is an IPv6 address in `fe80::/10`.
    #[inline(always)]
    pub const fn is_link_local(self) -> bool {
        self.0[0] == 0xfe && self.0[1] & 0xc0 == 0x80
    }
}

impl From<Ipv4Addr> for Ip {
    fn from(address: Ipv4Addr) -> Self {
        Self::v4(address.octets())
    }
}

impl From<Ipv6Addr> for Ip {
    fn from(address: Ipv6Addr) -> Self {
        Self(address.octets())
    }
}

impl From<IpAddr> for Ip {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => address.into(),
            IpAddr::V6(address) => address.into(),
        }
    }
}

impl From<Ip> for IpAddr {
    fn from(address: Ip) -> Self {
        Ipv6Addr::from(address.0).to_canonical()
    }
}

impl fmt::Display for Ip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IpAddr::from(*self).fmt(f)
    }
}

debug_as_display!(Ip);

/// An address in a control message.
#[cfg(feature = "serde")]
#[derive(serde::Serialize, serde::Deserialize)]
enum WireAddress {
    None,
    V4([u8; 4]),
    V6([u8; 16]),
}

#[cfg(feature = "serde")]
impl From<Ip> for WireAddress {
    fn from(address: Ip) -> Self {
        match address.as_v4() {
            Some(address) => Self::V4(address.octets()),
            None if address == Ip::NONE => Self::None,
            None => Self::V6(address.0),
        }
    }
}

#[cfg(feature = "serde")]
impl From<WireAddress> for Ip {
    fn from(address: WireAddress) -> Self {
        match address {
            WireAddress::None => Self::NONE,
            WireAddress::V4(bytes) => Self::v4(bytes),
            WireAddress::V6(bytes) => Self(bytes),
        }
    }
}

/// A network of either family. The mask of an IPv4 one covers the bits that mark it as such.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Prefix {
    pub network: Ip,
    pub mask: Ip,
}

impl Prefix {
    /// Contains no address: fills the unused entries of a list.
    pub const EMPTY: Self = Self { network: Ip([0xff; 16]), mask: Ip::NONE };

    /// The network of `length` bits, in its own family's count, that holds `address`.
    pub fn new(address: Ip, length: u8) -> Self {
        let bits = u32::from(length) + if address.family() == Family::V4 { 96 } else { 0 };
        let mask = !u128::MAX.checked_shr(bits).unwrap_or(0);
        Self { network: Ip((u128::from_be_bytes(address.0) & mask).to_be_bytes()), mask: Ip(mask.to_be_bytes()) }
    }

    pub fn length(self) -> u8 {
        let bits = u128::from_be_bytes(self.mask.0).leading_ones() as u8;
        if self.network.family() == Family::V4 { bits.saturating_sub(96) } else { bits }
    }

    #[inline(always)]
    pub const fn contains(self, address: Ip) -> bool {
        let (a, m, n) = (address.halves(), self.mask.halves(), self.network.halves());
        ((a[0] & m[0]) ^ n[0]) | ((a[1] & m[1]) ^ n[1]) == 0
    }
}

impl Default for Prefix {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.network, self.length())
    }
}
