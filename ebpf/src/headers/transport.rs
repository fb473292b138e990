//! The UDP and TCP headers.

use zerocopy::{FromBytes, IntoBytes, Unaligned};

use super::Field;

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Udp {
    pub source: Field<u16, 0>,
    pub destination: Field<u16, 2>,
    pub length: Field<u16, 4>,
    pub checksum: Field<u16, 6>,
}

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Tcp {
    pub source: Field<u16, 0>,
    pub destination: Field<u16, 2>,
    pub sequence: Field<u32, 4>,
    pub acknowledgement: Field<u32, 8>,
    pub data_offset: u8,
    pub flags: u8,
    pub window: Field<u16, 14>,
    pub checksum: Field<u16, 16>,
    pub urgent: Field<u16, 18>,
}

impl Tcp {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;

    #[inline(always)]
    pub fn header_length(&self) -> usize {
        usize::from(self.data_offset >> 4) * 4
    }
}
