//! Everything about clients. Each folder uses only those that come before it here.
//!
//! 1. [`directory`]: the record of each known client, and every way to change one.
//! 2. [`addressing`]: which addresses a client may use.
//! 3. [`communities`] and [`names`]: which clients it may reach, and what it is called.
//! 4. [`handoff`]: which node serves it.

pub mod addressing;
pub mod communities;
pub mod directory;
pub mod handoff;
pub mod names;
#[cfg(test)]
mod tests;
