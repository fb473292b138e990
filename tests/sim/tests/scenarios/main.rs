//! The scenarios. `BATON_SEEDS=500` runs each on more seeds, and `BATON_SEED=7 BATON_TRACE=1` replays one.

mod addresses;
mod association;
mod beacon;
mod campaign;
mod geographic;
mod ipv6;
mod limits;
mod on_demand;
mod ownership;
mod restarts;
mod routing;
mod steered;
mod tool;
mod trust;
mod uplinks;
mod wifi;

use std::time::Duration;

use baton_proto::Routing;
use baton_sim::{Sim, for_seeds, seconds};

/// By then a mesh without anchors has its coordinates, and its hash table can be asked.
const WARM_UP: Duration = seconds(6);

/// Runs a scenario on so many seeds under each mode of routing.
fn under_every_routing(seeds: u64, scenario: impl Fn(Sim)) {
    under(&[Routing::LinkState, Routing::OnDemand, Routing::Geographic], seeds, scenario);
}

fn under(routings: &[Routing], seeds: u64, scenario: impl Fn(Sim)) {
    for &routing in routings {
        println!("under {routing} routing");
        for_seeds(seeds, |seed| scenario(Sim::routing(seed, routing)));
    }
}
