//! The tables, one module for each stage.

mod access;
mod attached;
mod backbone;
mod cache;
mod claims;
mod communities;
mod discovery;
mod fragments;
mod holding;
mod inject;
mod ipv6;
mod limits;
mod model;
mod mutations;
mod ownership;
mod roaming;
mod routed;
mod translation;
mod tunnels;
mod verifier;

/// What nearly every table needs.
mod prelude {
    pub use baton_packets::{
        frames::{FRAGMENT, *},
        world::*,
        *,
    };
    pub use baton_schema::{
        Outcome::*,
        Reason::*,
        overlay::{
            Header,
            flag::LAST_ATTEMPT,
            kind::{self, *},
        },
        protocol::*,
        *,
    };

    pub const CALLER: End = (ALICE.ip, 5000);
    pub const WEB: End = (SERVER, 443);
    /// What the server sees of a flow that was claimed here.
    pub const MAPPED: End = (PUBLIC, NAT_PORT);

    pub fn change(rig: &mut Rig, station: Station, change: impl FnOnce(&mut Client)) {
        let mut client = rig.get("CLIENTS", station.mac);
        change(&mut client);
        rig.insert("CLIENTS", station.mac, client);
    }

    pub fn last_attempt(header: Header) -> Header {
        Header { flags: header.flags | LAST_ATTEMPT, reserved: 3, ..header }
    }
}
