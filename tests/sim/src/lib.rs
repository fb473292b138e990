//! A deterministic simulator for Baton's protocols.
//!
//! Real [`baton_proto::Node`]s and [`baton_model`]'s forwarding run in a modelled world of radios, cables, uplinks and
//! stock clients, all fed from one queue and one seed. The design's invariants are checked as it runs, and a broken one
//! is a panic that names the seed.
//!
//! ```
//! use baton_sim::{ClientSpec, NodeSpec, Sim, seconds};
//!
//! let mut sim = Sim::new(1);
//! let [gateway, hall, porch] = sim.chain([NodeSpec::relay().gateway(), NodeSpec::access_point(), NodeSpec::access_point()]);
//! let phone = sim.client_at(hall, ClientSpec::default());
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

mod backbone;
mod calls;
pub mod campaign;
mod channel;
pub mod city;
mod client;
mod controller;
pub mod crossover;
mod faults;
mod handles;
mod internet;
mod invariants;
mod kernel;
mod machine;
mod modes;
mod observe;
mod packet;
mod packet_counts;
mod queue;
mod seeds;
mod sim;
pub mod survey;
pub mod topology;
mod wifi;

use std::time::Duration;

pub use calls::{CallReport, Traffic};
pub use channel::{LinkSpec, Signal};
pub use client::{ClientSpec, Stack};
pub use handles::{CallRef, ClientRef, NodeRef};
pub use internet::{Provider, UplinkState};
pub use invariants::{Cases, Coverage};
pub use kernel::FlowLimits;
pub use machine::NodeSpec;
pub use modes::{HandoffMode, RoutingMode};
pub use observe::{Recording, Usage};
pub use packet_counts::Direction;
pub use seeds::for_seeds;
pub use sim::Sim;
pub use wifi::community;

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
