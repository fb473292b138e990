//! A gateway's stages: flows, their owners and their translation.

mod claim;
mod flows;
mod fragments;
mod inbound;
mod outbound;

pub use self::{inbound::receive as inbound, outbound::decide as outbound};
