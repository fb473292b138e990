//! The IPv4 header (RFC 791).

use baton_schema::Ip;
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use super::Field;
use crate::{address::IpWords, checksum::Delta};

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Ipv4 {
    pub version_and_length: u8,
    pub class: u8,
    pub length: Field<u16, 2>,
    pub id: Field<u16, 4>,
    pub fragment: Field<u16, 6>,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: Field<u16, 10>,
    pub source: Field<u32, 12>,
    pub destination: Field<u32, 16>,
}

impl Ipv4 {
    pub const WITHOUT_OPTIONS: u8 = 0x45;
    pub const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
    pub const MORE_FRAGMENTS: u16 = 0x2000_u16.to_be();
    pub const FRAGMENT_OFFSET: u16 = 0x1fff_u16.to_be();

    #[inline(always)]
    pub fn source(&self) -> Ip {
        Ip::from_word(self.source.get())
    }

    #[inline(always)]
    pub fn destination(&self) -> Ip {
        Ip::from_word(self.destination.get())
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        self.fragment.get() & (Self::MORE_FRAGMENTS | Self::FRAGMENT_OFFSET) != 0
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        let word = |ttl| u16::from_ne_bytes([ttl, 0]);
        self.checksum.set(Delta::NONE.replace(word(self.ttl), word(ttl)).applied_to(self.checksum.get()));
        self.ttl = ttl;
    }

    /// Returns what the change adds to a pseudo-header. It adds nothing to a sum over this header.
    #[inline(always)]
    pub fn set_address(&mut self, is_source: bool, new: &Ip) -> Delta {
        let new = new.words()[3];
        let old = if is_source { self.source.replace(new) } else { self.destination.replace(new) };
        let delta = Delta::NONE.replace(old, new);
        self.checksum.set(delta.applied_to(self.checksum.get()));
        delta
    }
}
