//! The random-fault campaign: a small mesh suffers a series of faults, is repaired, and must recover.
//!
//! A seed is first turned into a [`Schedule`], which says all that is done to the mesh and is plain data. Only then
//! does the mesh run. So a change to the protocols changes no fault, and a stored schedule stays the test that it was.

mod generate;
mod run;
mod schedule;

pub use schedule::{Schedule, ScheduleError};
