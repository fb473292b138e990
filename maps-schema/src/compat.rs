//! The names that earlier releases made public. Each stands for an item that has been renamed.

use crate::{Cause, Client, Settings};

#[deprecated = "renamed to `ReplayEntry`"]
pub type Kept = crate::ReplayEntry;

#[deprecated = "renamed to `ReplayKey`"]
pub type KeptKey = crate::ReplayKey;

#[deprecated = "renamed to `Counter`"]
pub type Tally = crate::Counter;

impl Cause {
    #[deprecated = "renamed to `OverlayFragment`"]
    #[allow(non_upper_case_globals)]
    pub const Piece: Self = Self::OverlayFragment;
}

impl Client {
    #[deprecated = "renamed to `BUFFERS`"]
    pub const KEEPS: u64 = Self::BUFFERS;
}

impl Settings {
    #[deprecated = "renamed to `REPORT_MISSES`"]
    pub const ON_DEMAND: u16 = Self::REPORT_MISSES;
}

pub mod limits {
    #[deprecated = "renamed to `REPLAY_ENTRIES`"]
    pub const KEPT: usize = crate::limits::REPLAY_ENTRIES;

    #[deprecated = "renamed to `REPLAY_PER_CLIENT`"]
    pub const KEPT_PER_CLIENT: u16 = crate::limits::REPLAY_PER_CLIENT;

    #[deprecated = "renamed to `REPLAY_BYTES`"]
    pub const KEPT_BYTES: usize = crate::limits::REPLAY_BYTES;
}

pub mod kind {
    #[deprecated = "renamed to `FRAGMENT`"]
    pub const PIECE: u8 = crate::overlay::kind::FRAGMENT;
}

pub mod flag {
    #[deprecated = "renamed to `LAST_ATTEMPT`"]
    pub const REPLAYED: u8 = crate::overlay::flag::LAST_ATTEMPT;
}
