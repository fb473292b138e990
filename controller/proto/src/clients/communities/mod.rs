//! Communities: groups of clients that reach only each other, and that share their multicast DNS across the mesh.
//!
//! The dataplane keeps communities apart, by the id in each client's entry.

mod mdns;
mod members;

pub(crate) use mdns::{MdnsRelay, Multicast};
pub(crate) use members::Communities;
