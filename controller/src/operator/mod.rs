//! What an operator sees of a node: reports, diagnostics, metrics, the live map and `baton doctor`.

pub mod diagnostics;
pub mod doctor;
pub mod monitor;
pub mod report;
