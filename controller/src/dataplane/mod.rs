//! The kernel's side of a node: loading the programs, attaching them, and reading and writing their maps.

mod adoption;
pub mod attach;
pub mod counters;
mod expiry;
pub mod flows;
pub mod kept;
pub mod load;
pub mod pins;
pub mod plain;
pub mod ring;
pub mod scan;
mod syscall;
pub mod writer;
