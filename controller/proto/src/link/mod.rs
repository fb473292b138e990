//! Links to other nodes, and the database that is flooded over them.
//!
//! A link crosses a backbone, or is a tunnel between two gateways. Its life has these steps:
//!
//! | Step | Module |
//! | --- | --- |
//! | Hellos find a neighbour | [`discovery`], [`tunnels`] |
//! | The neighbour proves that it is alive, and names its features | [`handshake`], [`replay`] |
//! | Echoes show that its dataplane forwards | [`liveness`], [`path_mtu`] |
//! | Lost hellos give the link a cost | [`quality`] |
//! | Records cross it | [`flooding`], [`database`] |
//!
//! [`state`] holds all of that for one link, and [`Neighbours`] holds all links.

mod database;
mod discovery;
mod flooding;
mod handshake;
mod liveness;
mod neighbours;
mod path_mtu;
mod quality;
mod replay;
mod state;
mod transmitter;
mod tunnels;

pub(crate) use database::{Database, Merged};
pub(crate) use neighbours::{Neighbours, Received};
