//! Everything that knows the layout of IP. [`parse`] reads either family into one [`datagram::Datagram`], with IPv4
//! addresses in their mapped form, so the stages that decide are the same for both.

pub mod datagram;
pub mod icmp;
mod mss;
pub mod outer;
pub mod parse;
pub mod ping;
pub mod rewrite;
pub mod v4;
pub mod v6;

use baton_schema::{Family, Ip, PerFamily};

use self::{v4::Ipv4, v6::Ipv6};
use crate::{
    packet::{Packet, opaque},
    parcel::Parcel,
    verdict::Step,
    wire::{Address, Ethernet, ethertype},
};

/// The time to live of the packets that a node makes.
const DEFAULT_TTL: u8 = 64;
/// The bits of the traffic class that are not ECN.
const DSCP: u8 = 0xfc;

/// The family of an untagged IP frame.
#[inline(always)]
pub fn family_of<P: Packet>(packet: &mut P) -> Option<Family> {
    if packet.stripped_vlan().is_some() {
        return None;
    }
    match packet.view::<Ethernet>(0_u8).ok()?.ethertype {
        ethertype::IPV4 => Some(Family::V4),
        ethertype::IPV6 => Some(Family::V6),
        _ => None,
    }
}

/// Indexes in a way that the verifier can check: it does not know an enum's range.
#[inline(always)]
pub fn pick<T>(values: &PerFamily<T>, family: Family) -> &T {
    &values.0[opaque(family as usize) & 1]
}

/// The settings for the family of the parcel's datagram.
impl Parcel {
    #[inline(always)]
    pub fn is_inside(&self, address: Ip) -> bool {
        pick(&self.settings.clients, self.datagram.family).contains(address)
    }

    #[inline(always)]
    pub fn virtual_gateway(&self) -> Ip {
        *pick(&self.settings.virtual_gateway, self.datagram.family)
    }

    #[inline(always)]
    pub fn is_family_on(&self) -> bool {
        pick(&self.settings.clients, self.datagram.family).mask.halves()[0] != 0
    }
}

/// The client that the inner packet is from, or else whom it is for. A relay has not parsed it.
#[inline(always)]
pub fn client_of<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step<Ip> {
    let choose = |family, source, destination| {
        if parcel.settings.clients[family].contains(source) { source } else { destination }
    };
    Ok(if *packet.view::<u8>(parcel.inner)? >> 4 == v6::VERSION {
        let ip = packet.view::<Ipv6>(parcel.inner)?;
        choose(Family::V6, Ip::from_words(ip.source), Ip::from_words(ip.destination))
    } else {
        let ip = packet.view::<Ipv4>(parcel.inner)?;
        choose(Family::V4, v4::address(ip.source), v4::address(ip.destination))
    })
}

#[inline(always)]
fn set_ttl<P: Packet>(packet: &mut P, parcel: &Parcel, ttl: u8) -> Step {
    match parcel.datagram.family {
        Family::V4 => packet.view::<Ipv4>(parcel.inner)?.set_ttl(ttl),
        Family::V6 => packet.view::<Ipv6>(parcel.inner)?.hop_limit = ttl,
    }
    Ok(())
}
