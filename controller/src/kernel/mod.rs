//! The kernel's side of a node: loading the programs, attaching them, and reading and writing their maps.

mod adoption;
pub mod attach;
mod btf;
pub mod counters;
mod entry;
mod expiry;
pub mod flows;
pub mod layout;
pub mod load;
pub mod pins;
pub(crate) mod plan;
pub mod replay_buffer;
pub mod ring;
pub mod scan;
mod syscall;
mod uplink;
pub(crate) mod view;
pub mod writer;
