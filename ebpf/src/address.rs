//! Handles IP and MAC addresses by words, where `==` and the like would go byte by byte.

use baton_schema::{Ip, Mac};
use zerocopy::transmute;

pub trait IpWords: Copy {
    /// An IPv6 address as it lies in a header.
    fn from_words(words: [u32; 4]) -> Self;
    /// The mapped form of an IPv4 address as it lies in a header.
    fn from_word(word: u32) -> Self;
    fn is(self, other: Self) -> bool;
    /// 32 bits that differ between the addresses of one prefix, or nearly always.
    fn digest(self) -> u32;
}

impl IpWords for Ip {
    #[inline(always)]
    fn from_words([a, b, c, d]: [u32; 4]) -> Self {
        // Whole halves, since a load is slow after two smaller stores.
        let join = |first: u32, second: u32| {
            let (high, low) = if cfg!(target_endian = "big") { (first, second) } else { (second, first) };
            u64::from(high) << 32 | u64::from(low)
        };
        transmute!([join(a, b), join(c, d)])
    }

    #[inline(always)]
    fn from_word(word: u32) -> Self {
        Self::from_words([0, 0, 0xffff_u32.to_be(), word])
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

pub trait MacBits: Copy {
    /// The address in the low 48 bits.
    fn bits(self) -> u64;

    #[inline(always)]
    fn is(self, other: Self) -> bool {
        self.bits() == other.bits()
    }
}

impl MacBits for Mac {
    #[inline(always)]
    fn bits(self) -> u64 {
        let [a, b, c]: [u16; 3] = transmute!(self);
        u64::from(a) | u64::from(b) << 16 | u64::from(c) << 32
    }
}
