//! The few packets that the controller itself handles: those that the eBPF programs pass up, and those that it makes.

pub mod dns;
pub mod exceptions;
pub mod frames;
