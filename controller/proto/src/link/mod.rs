//! Links to other nodes, and the database that is flooded over them.

mod database;
mod discovery;
mod flooding;
mod liveness;
mod neighbour;
mod neighbours;
mod path_mtu;
mod quality;
mod replay;
mod transmitter;

pub(crate) use database::{Database, Merged};
pub(crate) use neighbours::{Neighbours, Received};
