//! The machine that the node runs on: its interfaces and routes, its sockets, its clock.

pub mod interfaces;
pub mod netlink;
pub mod routes;
pub mod sockets;
pub mod supervisor;
pub mod system;
pub mod tap;
pub mod uplink;
pub mod veth;
pub mod watcher;
