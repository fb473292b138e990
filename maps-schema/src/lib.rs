//! The contract between the eBPF programs and the controller: map keys and values, the overlay header, the counters
//! and the limits. Numbers in maps are in host byte order, so that bpftool prints them as people read them; only
//! [`overlay`] holds wire formats. No type has implicit padding.

#![no_std]

macro_rules! debug_as_display {
    ($($type:ty),*) => {$(
        impl core::fmt::Debug for $type {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                core::fmt::Display::fmt(self, f)
            }
        }
    )*};
}

mod address;
mod counters;
mod exception;
mod family;
mod flows;
mod forwarding;
mod ip;
mod kept;
pub mod limits;
pub mod overlay;

pub use address::{Mac, NodeId};
pub use counters::{Outcome, Reason, Tally};
pub use exception::{Cause, Exception};
pub use family::{Family, PerFamily};
pub use flows::{Flow, FlowKey, FlowOpened, Return, ReturnKey, Uplink, protocol, tcp_seen};
pub use forwarding::{Client, Link, LinkKey, Port, Route, Settings};
pub use ip::{Ip, Prefix};
pub use kept::{Kept, KeptKey};

/// The version of every map layout in this crate. A controller adopts pinned maps only of a version that it knows.
pub const LAYOUT_VERSION: u32 = 1;

/// Nanoseconds on `CLOCK_MONOTONIC`, as coarse as the kernel's tick; 0 for never. The programs write a stamp only when
/// it has changed, so that cores do not fight over its cache line.
pub type Stamp = u64;

/// A [`Stamp`] rounded down to 0.27 s, for the tables in which every byte counts. It lasts for 36 years.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoughStamp(pub u32);

impl RoughStamp {
    const SHIFT: u32 = 28;

    #[inline(always)]
    pub const fn of(stamp: Stamp) -> Self {
        Self((stamp >> Self::SHIFT) as u32)
    }

    pub const fn stamp(self) -> Stamp {
        (self.0 as Stamp) << Self::SHIFT
    }
}

#[cfg(feature = "aya")]
macro_rules! plain_old_data {
    ($($type:ty),*) => {$(
        // SAFETY: each is `repr(C)`, made of integers alone, and has no implicit padding.
        unsafe impl aya::Pod for $type {}
    )*};
}

#[cfg(feature = "aya")]
plain_old_data!(
    Ip,
    Mac,
    NodeId,
    Tally,
    Exception,
    Flow,
    FlowKey,
    FlowOpened,
    Return,
    ReturnKey,
    Uplink,
    Client,
    Link,
    LinkKey,
    Port,
    Route,
    Settings,
    Kept,
    KeptKey,
    overlay::Header
);
