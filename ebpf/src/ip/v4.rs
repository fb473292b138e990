//! The IPv4 header.

use baton_schema::{Ip, Reason};

use super::datagram::{Head, Part};
use crate::{
    checksum::Delta,
    packet::{Offset, Packet},
    verdict::{Step, ensure},
    wire::{Address, headers},
};

headers! {
    pub struct Ipv4 {
        pub version_and_length: u8,
        pub class: u8,
        pub length: u16,
        pub id: u16,
        pub fragment: u16,
        pub ttl: u8,
        pub protocol: u8,
        pub checksum: u16,
        pub source: u32,
        pub destination: u32,
    }
}

impl Ipv4 {
    pub const WITHOUT_OPTIONS: u8 = 0x45;
    pub const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
    const MORE_FRAGMENTS: u16 = 0x2000_u16.to_be();
    const FRAGMENT_OFFSET: u16 = 0x1fff_u16.to_be();

    #[inline(always)]
    pub fn part(&self) -> Part {
        Part::of(self.fragment & Self::FRAGMENT_OFFSET, self.fragment & Self::MORE_FRAGMENTS)
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        let word = |ttl| u16::from_ne_bytes([ttl, 0]);
        self.checksum = Delta::NONE.replace(word(self.ttl), word(ttl)).applied_to(self.checksum);
        self.ttl = ttl;
    }

    /// Gives what the change adds to a pseudo-header. It adds nothing to a sum over this header.
    #[inline(always)]
    pub fn set_address(&mut self, is_source: bool, new: &Ip) -> Delta {
        let (address, new) = (if is_source { &mut self.source } else { &mut self.destination }, new.words()[3]);
        let delta = Delta::NONE.replace(*address, new);
        *address = new;
        self.checksum = delta.applied_to(self.checksum);
        delta
    }
}

/// The mapped form of an address, as it lies in a header.
#[inline(always)]
pub fn address(word: u32) -> Ip {
    Ip::from_words([0, 0, 0xffff_u32.to_be(), word])
}

#[inline(always)]
pub fn read<P: Packet>(packet: &mut P, at: Offset, head: &mut Head) -> Step {
    let ip = packet.view::<Ipv4>(at)?;
    ensure(matches!(ip.version_and_length, Ipv4::WITHOUT_OPTIONS..=0x4f), Reason::Malformed)?;
    head.source = address(ip.source);
    head.destination = address(ip.destination);
    head.length = u16::from_be(ip.length).into();
    head.id = u32::from(ip.id) << 8 | u32::from(ip.protocol);
    head.transport = at + usize::from(ip.version_and_length & 0x0f) * 4;
    head.protocol = ip.protocol;
    head.part = ip.part();
    head.ttl = ip.ttl;
    head.class = ip.class;
    Ok(())
}
