//! The design's invariants, checked against the truth that only a simulator has.
//!
//! Those of `safety` hold at every instant, and are checked at each write or packet that could break them. Those of
//! `settled` hold after a quiet time.

mod history;
mod safety;
mod settled;

pub(crate) use history::History;
pub(crate) use safety::Service;
