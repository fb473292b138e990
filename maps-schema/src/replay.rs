//! The replay buffer: copies of the last packets for each Wi-Fi client, which the controller sends again after a roam.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Mac, Stamp, limits};

/// The key of `REPLAY_BUFFER`. Each client fills its slots in turn, so a busy one overwrites only its own packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct ReplayKey {
    pub client: Mac,
    /// Below [`limits::REPLAY_PER_CLIENT`].
    pub slot: u16,
}

/// One buffered packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
pub struct ReplayEntry {
    /// Unlike other timestamps, this one is exact: it puts the packets in order.
    pub at: Stamp,
    /// The client's IP packet is `frame[start..end]`.
    pub start: u16,
    pub end: u16,
    /// 0 if this node only stood by.
    pub delivered: u32,
    pub frame: [u8; limits::REPLAY_BYTES],
}
