//! The operator's settings, and how a file and the command line give them.
//!
//! A new key needs a field and a default in `settings`, and a row in `keys`.

mod document;
mod domain_syntax;
mod file;
mod keys;
mod settings;
mod source;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
pub mod values;
mod warnings;

pub use settings::*;
pub use source::Source;

pub use crate::os::{network::Network, text};
