//! Everything about clients: where each one is, its addresses, who serves it, its name and its community.

pub mod addressing;
pub mod directory;
pub mod handoff;
pub mod host;
pub mod services;
