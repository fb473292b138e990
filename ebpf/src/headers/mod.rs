//! The layout of each header that the programs read or write. All may lie at any address, and numbers in them are
//! big-endian.

pub mod ethernet;
mod field;
pub mod icmp;
pub mod ipv4;
pub mod ipv6;
pub mod overlay;
pub mod transport;

pub use field::Field;

/// The time to live of the packets that a node makes.
pub const DEFAULT_TTL: u8 = 64;

/// The bits of the traffic class that are not ECN.
pub const DSCP: u8 = 0xfc;
