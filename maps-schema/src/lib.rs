//! The contract between the eBPF programs and the controller: map keys and values, the overlay header, the counters
//! and the limits. Numbers in maps are in host byte order, so that bpftool prints them as people read them; only
//! [`overlay`] holds wire formats.
//!
//! Every type that lies in a map derives zerocopy's traits, so the compiler refuses implicit padding on every target.
//! Explicit padding is named `padding`, which the migration of pinned maps ignores.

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
mod compat;
mod counters;
mod exception;
mod family;
mod flows;
mod forwarding;
mod ip;
pub mod limits;
pub mod overlay;
mod replay;

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use address::{Mac, NodeId};
#[allow(deprecated)]
pub use compat::{Kept, KeptKey, Tally};
pub use counters::{Counter, Outcome, Reason};
pub use exception::{Cause, Exception};
pub use family::{Family, PerFamily};
pub use flows::{Flow, FlowKey, FlowOpened, Return, ReturnKey, Uplink, protocol, tcp_seen};
pub use forwarding::{Client, Link, LinkKey, Port, Route, Settings};
pub use ip::{Ip, Prefix};
pub use replay::{ReplayEntry, ReplayKey};

/// The version of every map layout in this crate. A controller adopts pinned maps only of a version that it knows.
pub const LAYOUT_VERSION: u32 = 1;

/// Nanoseconds on `CLOCK_MONOTONIC`, as coarse as the kernel's tick; 0 for never. The programs write a timestamp only
/// when it has changed, so that cores do not contend for its cache line.
pub type Stamp = u64;

/// A [`Stamp`] rounded down to 0.27 s, for the tables in which every byte counts. It lasts for 36 years.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable)]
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

/// aya's marker for map keys and values is a foreign trait, so it takes one implementation per type.
#[cfg(feature = "aya")]
macro_rules! impl_pod {
    ($($type:ty),*) => {$(
        // SAFETY: the compiler checks the bounds, which say that any bytes are a valid value and that none is padding.
        unsafe impl aya::Pod for $type where $type: FromBytes + IntoBytes + Immutable {}
    )*};
}

#[cfg(feature = "aya")]
impl_pod! {
    Ip, Mac, NodeId, Counter, Exception, Flow, FlowKey, FlowOpened, Return, ReturnKey, Uplink, Client, Link, LinkKey,
    Port, Route, Settings, ReplayEntry, ReplayKey, overlay::Header
}
