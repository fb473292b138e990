//! The last packets for each Wi-Fi client, which the programs keep so that a roam loses none.

use crate::{Mac, Stamp, limits};

/// A place in `KEPT`. Each client fills its slots in turn, so a busy one overwrites only its own packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeptKey {
    pub client: Mac,
    /// Below [`limits::KEPT_PER_CLIENT`].
    pub slot: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Kept {
    /// Unlike other stamps, this one is exact: it puts the packets in order.
    pub at: Stamp,
    /// The client's IP packet is `frame[start..end]`.
    pub start: u16,
    pub end: u16,
    /// 0 if this node only stood by.
    pub delivered: u32,
    pub frame: [u8; limits::KEPT_BYTES],
}
