//! A deterministic simulator for Baton's protocols.
//!
//! Real [`baton_proto::Node`]s run in a modelled world of radios, cables, uplinks, dataplanes and stock clients, all
//! fed from one queue and one seed. The design's invariants are checked as it runs, and a broken one is a panic that
//! names the seed.
//!
//! ```
//! use baton_sim::{Habits, Plan, Sim, seconds};
//!
//! let mut sim = Sim::new(1);
//! let [gateway, hall, porch] = sim.chain([Plan::relay().gateway(), Plan::access_point(), Plan::access_point()]);
//! let phone = sim.client_at(hall, Habits::default());
//! sim.settle();
//!
//! let call = sim.call(phone);
//! sim.run(seconds(1));
//! sim.associate(phone, porch);
//! sim.run(seconds(1));
//!
//! assert_eq!(sim.serving(phone), [porch]);
//! assert_eq!(sim.hang_up(call).gateways, [gateway]);
//! ```

mod agenda;
mod backbone;
mod calls;
pub mod campaign;
pub mod city;
mod client;
mod controller;
pub mod crossover;
mod dataplane;
mod faults;
mod handles;
mod internet;
mod invariants;
mod machine;
mod observe;
mod packet;
mod seeds;
mod signal;
mod sim;
pub mod survey;
mod tally;
pub mod topology;

use std::time::Duration;

pub use calls::{CallReport, Traffic};
pub use client::{Habits, Stack};
pub use handles::{CallRef, ClientRef, NodeRef};
pub use internet::{Provider, UplinkState};
pub use machine::Plan;
pub use observe::{Recording, Usage};
pub use seeds::for_seeds;
pub use signal::{Line, Signal};
pub use sim::Sim;
pub use tally::Direction;

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
