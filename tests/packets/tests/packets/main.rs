//! The tables, one module for each stage.

mod access;
mod attached;
mod backbone;
mod claims;
mod fragments;
mod inject;
mod limits;
mod mutations;
mod ownership;
mod roaming;
mod translation;

/// What nearly every table needs.
mod prelude {
    pub use baton_packets::{frames::*, world::*, *};
    pub use baton_schema::{
        Outcome::*,
        Reason::*,
        overlay::{Header, flag::REPLAYED, kind::*},
        protocol::*,
        *,
    };

    pub const CALLER: End = (ALICE.ip, 5000);
    pub const WEB: End = (SERVER, 443);
    /// What the server sees of a flow that was claimed here.
    pub const MAPPED: End = (PUBLIC, NAT_PORT);
}
