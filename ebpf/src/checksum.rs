//! Incremental updates of the Internet checksum (RFC 1624). Words go in as they lie in the packet, since the sum does
//! not depend on byte order.

/// What some changed words add to a one's complement sum.
#[derive(Clone, Copy)]
pub struct Delta(u64);

impl Delta {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn add(self, word: impl Into<u32>) -> Self {
        Self(self.0 + u64::from(word.into()))
    }

    #[inline(always)]
    pub fn add_all<const WORDS: usize>(self, words: [u32; WORDS]) -> Self {
        words.into_iter().fold(self, Self::add)
    }

    #[inline(always)]
    pub fn replace<T: Into<u32>>(self, old: T, new: T) -> Self {
        self.add(!old.into()).add(new)
    }

    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }

    #[inline(always)]
    pub fn fold(self) -> u16 {
        // Adding a number to itself with its halves swapped leaves their sum, and its carry, in the upper half.
        let sum = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
    }

    #[inline(always)]
    pub fn applied_to(self, checksum: u16) -> u16 {
        !self.add(!checksum).fold()
    }

    /// The same for UDP, where 0 means that there is no checksum.
    #[inline(always)]
    pub fn applied_to_udp(self, checksum: u16) -> u16 {
        match (checksum, self.applied_to(checksum)) {
            (0, _) => 0,
            (_, 0) => 0xffff,
            (_, new) => new,
        }
    }
}

/// A change to what a transport checksum covers. The parts stay apart because a checksum that is left for the network
/// card to finish holds only the first.
#[derive(Clone, Copy)]
pub struct TransportDelta {
    pub pseudo_header: Delta,
    pub content: Delta,
    pub is_udp: bool,
}

impl TransportDelta {
    #[inline(always)]
    pub fn of_content(content: Delta) -> Self {
        Self { pseudo_header: Delta::NONE, content, is_udp: false }
    }

    #[inline(always)]
    pub fn applied_to(self, checksum: u16) -> u16 {
        let delta = self.pseudo_header.and(self.content);
        if self.is_udp { delta.applied_to_udp(checksum) } else { delta.applied_to(checksum) }
    }
}
