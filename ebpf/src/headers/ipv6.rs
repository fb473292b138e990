//! The IPv6 header and its extension headers (RFC 8200).

use baton_schema::Ip;
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use super::Field;
use crate::{address::IpWords, checksum::Delta};

pub const VERSION: u8 = 6;

pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Ipv6 {
    pub version_class_and_label: Field<u32, 0>,
    /// Of all that follows this header.
    pub length: Field<u16, 4>,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: Field<[u32; 4], 8>,
    pub destination: Field<[u32; 4], 24>,
}

impl Ipv6 {
    #[inline(always)]
    pub fn version(&self) -> u8 {
        (u32::from_be(self.version_class_and_label.get()) >> 28) as u8
    }

    #[inline(always)]
    pub fn class(&self) -> u8 {
        (u32::from_be(self.version_class_and_label.get()) >> 20) as u8
    }

    /// Of the whole packet, as IPv4 counts it.
    #[inline(always)]
    pub fn total_length(&self) -> u32 {
        u32::from(self.length.number()) + size_of::<Self>() as u32
    }

    #[inline(always)]
    pub fn source(&self) -> Ip {
        Ip::from_words(self.source.get())
    }

    #[inline(always)]
    pub fn destination(&self) -> Ip {
        Ip::from_words(self.destination.get())
    }

    /// Returns what the change adds to a pseudo-header, and to a sum over this header.
    #[inline(always)]
    pub fn set_address(&mut self, is_source: bool, new: &Ip) -> Delta {
        // The old words are summed first, so that the old and the new need not all be in registers at once.
        let old = if is_source { self.source.get() } else { self.destination.get() };
        let delta = Delta::NONE.add_all(old.map(|word| !word));
        let new = new.words();
        if is_source {
            self.source.set(new);
        } else {
            self.destination.set(new);
        }
        delta.add_all(new)
    }
}

/// The start of any extension header. The last two fields are those of a fragment header.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Extension {
    pub next_header: u8,
    /// In units of 8 bytes, without the first.
    pub length: u8,
    pub fragment: Field<u16, 2>,
    pub id: Field<u32, 4>,
}

impl Extension {
    pub const MORE_FRAGMENTS: u16 = 0x0001_u16.to_be();
    pub const FRAGMENT_OFFSET: u16 = 0xfff8_u16.to_be();
}
