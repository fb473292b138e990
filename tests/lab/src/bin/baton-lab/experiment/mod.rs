//! The experiments of the papers that Baton follows, and the comparison of its modes.

mod light_weight;
mod modes;
mod smesh;

use clap::{Args, Subcommand};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(Subcommand)]
enum Experiment {
    /// 14 nodes, one gateway, eight handoffs
    Handoff(smesh::Options),
    /// 16 nodes, three gateways, two islands; two clients cross them, and then a gateway fails
    MultiHomed(smesh::Options),
    /// Three nodes announce the gateway in turn, and two clients follow them
    Beacons(light_weight::Options),
    /// A TCP connection through five regions, with two hard handoffs
    Regions(light_weight::Options),
    /// The same walk, jump and first packet in every mode of handoff and routing
    Modes,
}

pub fn run(Options { experiment }: Options) {
    match experiment {
        Experiment::Handoff(options) => smesh::handoff(options.into()),
        Experiment::MultiHomed(options) => smesh::multi_homed(options.into()),
        Experiment::Beacons(options) => light_weight::beacons(options),
        Experiment::Regions(options) => light_weight::regions(options),
        Experiment::Modes => modes::compare(),
    }
}
