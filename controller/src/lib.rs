//! Baton's controller: everything between the protocols and the machine.
//!
//! [`daemon`] turns packets, timers and changes of the [`host`] into events for [`baton_proto::Node`], writes the
//! tables that it wants to the [`dataplane`], and carries out its actions.

mod cli;
pub mod config;
pub mod daemon;
#[cfg(test)]
mod damage;
pub mod dataplane;
pub mod dns;
pub mod doctor;
pub mod exceptions;
pub mod frames;
pub mod host;
pub mod insight;
mod lock;
pub mod monitor;
mod patience;
mod ration;
pub mod report;
pub mod state;
pub mod wifi;

pub use cli::{command, main};
