//! Runs packets through Baton's real eBPF programs, in the real kernel.
//!
//! A test is a table of frames and what must become of each. [`on_both_hooks`] plays it once through TC, and once
//! through XDP with TC behind it, on the node that [`world`] describes; [`in_both_families`] does so in IPv4 and in
//! IPv6. [`frames`] builds the expected frames from nothing. They are compared byte for byte, so every checksum is
//! checked by code that the programs do not share.

mod counters;
mod fixture;
pub mod frames;
mod poison;
mod rig;
mod run;
mod tap;
mod trace;
pub mod world;

pub use fixture::{Fixture, in_both_families, on_tc_in_both_families};
pub use rig::{OBJECT, Rig};
pub use run::{Hook, on_both_hooks};
pub use tap::Offload;
pub use trace::{Raised, Trace, answered, delivered, dropped, excepted, forwarded, sent_out, to_host};
