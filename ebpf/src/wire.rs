//! The headers that do not depend on the IP family. Numbers in them are big-endian.

use baton_schema::{Ip, Mac, overlay};

/// A type that may be laid over a packet.
///
/// # Safety
///
/// It has no padding, and any bytes are a valid value.
pub unsafe trait Plain: Copy {}

/// Declares headers, with each field at its natural alignment so that it moves in one instruction.
macro_rules! headers {
    ($($(#[$doc:meta])* pub struct $name:ident { $($(#[$field_doc:meta])* pub $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        const _: () = assert!(size_of::<$name>() == 0 $(+ size_of::<$type>())*);

        // SAFETY: the assertion rules out padding, and the bounds make every field plain.
        unsafe impl $crate::wire::Plain for $name where $($type: $crate::wire::Plain,)* {}
    )*};
}
pub(crate) use headers;

macro_rules! plain {
    ($($type:ty),*) => {$(
        // SAFETY: each is made of integers alone, without padding.
        unsafe impl Plain for $type {}
    )*};
}
plain!(u8, u16, u32, Mac, overlay::Header);

// SAFETY: an array adds no padding.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

headers! {
    pub struct Ethernet {
        pub destination: Mac,
        pub source: Mac,
        pub ethertype: u16,
    }

    pub struct Udp {
        pub source: u16,
        pub destination: u16,
        pub length: u16,
        pub checksum: u16,
    }

    pub struct Tcp {
        pub source: u16,
        pub destination: u16,
        pub sequence: u32,
        pub acknowledgement: u32,
        pub data_offset: u8,
        pub flags: u8,
        pub window: u16,
        pub checksum: u16,
        pub urgent: u16,
    }
}

impl Tcp {
    pub const SYN: u8 = 0x02;

    #[inline(always)]
    pub fn header_length(&self) -> usize {
        usize::from(self.data_offset >> 4) * 4
    }
}

/// As they lie in a frame.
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

/// Handles an IP address by words, where `==` and the like would go byte by byte.
pub trait Address: Copy {
    fn from_words(words: [u32; 4]) -> Self;
    fn is(self, other: Self) -> bool;
    /// 32 bits that differ between the addresses of one prefix, or nearly always.
    fn digest(self) -> u32;
}

impl Address for Ip {
    #[inline(always)]
    fn from_words([a, b, c, d]: [u32; 4]) -> Self {
        // Whole halves, since a load is slow after two smaller stores.
        let join = |first: u32, second: u32| {
            let (high, low) = if cfg!(target_endian = "big") { (first, second) } else { (second, first) };
            u64::from(high) << 32 | u64::from(low)
        };
        // SAFETY: both are 16 bytes, with any value valid.
        unsafe { core::mem::transmute([join(a, b), join(c, d)]) }
    }

    #[inline(always)]
    fn is(self, other: Self) -> bool {
        let ([a, b], [c, d]) = (self.halves(), other.halves());
        (a ^ c) | (b ^ d) == 0
    }

    #[inline(always)]
    fn digest(self) -> u32 {
        let [.., c, d] = self.words();
        u32::from_be(c ^ d)
    }
}

/// The same for a MAC.
pub trait MacBits: Copy {
    fn bits(self) -> u64;

    #[inline(always)]
    fn is(self, other: Self) -> bool {
        self.bits() == other.bits()
    }
}

impl MacBits for Mac {
    #[inline(always)]
    fn bits(self) -> u64 {
        // SAFETY: both are six bytes, with any value valid.
        let [a, b, c] = unsafe { core::mem::transmute::<Mac, [u16; 3]>(self) };
        u64::from(a) | u64::from(b) << 16 | u64::from(c) << 32
    }
}
