//! The Ethernet header, and ARP.

use baton_schema::Mac;
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use super::Field;

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Ethernet {
    pub destination: Field<Mac, 0>,
    pub source: Field<Mac, 6>,
    pub ethertype: Field<u16, 12>,
}

impl Ethernet {
    /// Also where the first IP header starts in a frame.
    pub const BYTES: u8 = size_of::<Self>() as u8;
}

/// In network byte order.
pub mod ethertype {
    use baton_schema::Family;

    pub const IPV4: u16 = 0x0800_u16.to_be();
    pub const ARP: u16 = 0x0806_u16.to_be();
    pub const IPV6: u16 = 0x86dd_u16.to_be();
    pub const VLAN: u16 = 0x8100_u16.to_be();
    pub const SERVICE_VLAN: u16 = 0x88a8_u16.to_be();
    pub const EAPOL: u16 = 0x888e_u16.to_be();
    pub const PREAUTHENTICATION: u16 = 0x88c7_u16.to_be();
    /// The two on which access points talk to each other for 802.11r.
    pub const FAST_TRANSITION: u16 = 0x890d_u16.to_be();
    pub const OUI_EXTENDED: u16 = 0x88b7_u16.to_be();

    #[inline(always)]
    pub fn of(family: Family) -> u16 {
        if family == Family::V4 { IPV4 } else { IPV6 }
    }
}

/// ARP for IPv4 over Ethernet (RFC 826). The IP addresses are bytes, because the sender's never starts on a word.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Arp {
    pub hardware: Field<u16, 0>,
    pub protocol: Field<u16, 2>,
    pub hardware_length: u8,
    pub protocol_length: u8,
    pub operation: Field<u16, 6>,
    pub sender_mac: Field<Mac, 8>,
    pub sender_ip: [u8; 4],
    pub target_mac: Field<Mac, 18>,
    pub target_ip: [u8; 4],
}

impl Arp {
    pub const ETHERNET: u16 = 1_u16.to_be();
    pub const REQUEST: u16 = 1_u16.to_be();
    pub const REPLY: u16 = 2_u16.to_be();
}
