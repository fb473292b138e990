//! What goes into a node and what comes out of it. The crate's root exports all of it.

pub mod access;
pub mod action;
pub mod community;
pub mod config;
pub mod event;
pub mod notice;
pub mod point;
pub mod prefix;
pub mod rate_limiter;
pub mod tables;
pub mod time;
pub mod view;
pub mod why;
