//! Baton's controller: everything between the protocols and the machine.
//!
//! [`daemon`] turns packets, timers and changes in the [`os`] into events for [`baton_proto::Node`], writes the tables
//! that it wants to the [`kernel`], and carries out its actions.

mod cli;
mod compat;
pub mod config;
pub mod daemon;
pub mod kernel;
#[cfg(test)]
mod mutators;
pub mod operator;
pub mod os;
pub mod slowpath;

pub use cli::{command, main};
#[allow(deprecated)]
pub use compat::*;
