//! Everything that knows the layout of IPv4, ICMP and ARP.

pub mod arp;
pub mod datagram;
mod mss;
pub mod outer;
pub mod ping;
pub mod rewrite;
pub mod scope;

use baton_schema::Ip;

use crate::{checksum::Delta, maps, packet::Packet, parcel::Parcel, verdict::Step, wire::headers};

/// The time to live of the packets that a node makes.
const DEFAULT_TTL: u8 = 64;
/// The bits of the traffic class that are not ECN.
const DSCP: u8 = 0xfc;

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

    pub struct Icmp {
        pub kind: u8,
        pub code: u8,
        pub checksum: u16,
        pub id: u16,
        pub sequence: u16,
    }
}

impl Ipv4 {
    const WITHOUT_OPTIONS: u8 = 0x45;
    const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
    const MORE_FRAGMENTS: u16 = 0x2000_u16.to_be();
    const FRAGMENT_OFFSET: u16 = 0x1fff_u16.to_be();

    #[inline(always)]
    pub fn source(&self) -> Ip {
        Ip::v4(self.source.to_ne_bytes())
    }

    #[inline(always)]
    pub fn destination(&self) -> Ip {
        Ip::v4(self.destination.to_ne_bytes())
    }

    #[inline(always)]
    fn is_valid(&self) -> bool {
        matches!(self.version_and_length, Self::WITHOUT_OPTIONS..=0x4f)
    }

    #[inline(always)]
    fn header_length(&self) -> u8 {
        (self.version_and_length & 0x0f) * 4
    }

    #[inline(always)]
    fn set_ttl(&mut self, ttl: u8) {
        let word = |ttl| u16::from_ne_bytes([ttl, 0]);
        self.checksum = Delta::NONE.replace(word(self.ttl), word(ttl)).applied_to(self.checksum);
        self.ttl = ttl;
    }
}

impl Icmp {
    const ECHO_REPLY: u8 = 0;
    const UNREACHABLE: u8 = 3;
    const ECHO_REQUEST: u8 = 8;
    const TIME_EXCEEDED: u8 = 11;
    const PARAMETER_PROBLEM: u8 = 12;
}

/// The client that a packet is from, or else whom it is for.
#[inline(always)]
pub fn client_of<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step<Ip> {
    let clients = maps::settings()?.clients.0[0];
    let ip = packet.view::<Ipv4>(parcel.inner)?;
    Ok(if clients.contains(ip.source()) { ip.source() } else { ip.destination() })
}
