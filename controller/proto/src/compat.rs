//! The names that earlier releases made public. Each stands for an item that has been renamed.
//!
//! Rust has no alias for a field, nor one that works everywhere for a variant, so those keep the names that they were released with.

#[deprecated = "renamed to `ClientMessage`"]
pub type Said = crate::ClientMessage;

#[deprecated = "renamed to `ClientReply`"]
pub type Tell = crate::ClientReply;

#[deprecated = "renamed to `StationEvent`"]
pub type StationNews = crate::StationEvent;

#[deprecated = "renamed to `MAX_OPERATOR_BYTES`"]
pub const MAX_POST_BYTES: usize = crate::MAX_OPERATOR_BYTES;
