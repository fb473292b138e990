//! The receive stage. There is one for each role of an interface, and one for the controller's tap.
//!
//! Each ends the frames that are for the host, for the controller or for this link alone. For any other it fills the
//! context, and returns the packet's [`Path`](crate::context::ingress::Path).

pub mod access;
pub mod backbone;
pub mod inject;
mod overlay;
pub mod shared;
pub mod uplink;
