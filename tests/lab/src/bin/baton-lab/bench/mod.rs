//! `baton-lab bench`: Baton beside its peers, on the same chain of namespaces, in the same run.

mod caller;
mod chain;
mod chart;
mod detours;
mod expiry;
mod flows;
mod footprint;
mod forwarding;
mod grid;
mod kernel;
mod maps;
mod programs;
mod pump;
mod report;
mod rounds;
mod system;

use std::fs;
use std::path::PathBuf;

use clap::ValueEnum;

use report::Report;

#[derive(clap::Args)]
pub struct Options {
    /// The parts to run; all of them by default
    parts: Vec<Part>,
    /// How often each system has its turn
    #[arg(long, default_value_t = 101, value_parser = clap::value_parser!(u16).range(3..=1001))]
    rounds: u16,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Draw the cost per packet into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Measure another build of `baton` beside this one, in the part `forwarding`, over IPv4. `cargo xtask` also
    /// takes the version of a release, and builds that
    #[arg(long, value_name = "BINARY")]
    against: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// CPU per packet, one TCP stream, and two cores
    Forwarding,
    /// Relayed, redirected and bi-cast packets
    Detours,
    /// New flows, and a million of them
    Flows,
    /// A million flows that end at once, and how long the protocols wait meanwhile
    Expiry,
    /// Each program alone
    Programs,
    /// An ordinary node's memory and idle CPU
    Footprint,
    /// Idle control traffic on 100 nodes, beside babeld
    Grid,
}

pub fn run(options: Options) {
    let wants = |part| options.parts.is_empty() || options.parts.contains(&part);
    assert!(options.svg.is_none() || wants(Part::Forwarding), "--svg draws the part `forwarding`; add it");
    assert!(options.against.is_none() || wants(Part::Forwarding), "--against is for the part `forwarding`; add it");
    let other_build = options.against.as_ref().map(|path| {
        path.canonicalize().unwrap_or_else(|error| panic!("{}: {error}", path.display())).display().to_string()
    });
    let mut report = Report::new(!options.json);
    let rounds = options.rounds.into();
    for &part in Part::value_variants().iter().filter(|&&part| wants(part)) {
        match part {
            Part::Forwarding => {
                let costs = forwarding::measure(&mut report, rounds, other_build.as_deref());
                if let Some(path) = &options.svg {
                    fs::write(path, chart::draw(&costs)).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
                }
            }
            Part::Detours => detours::measure(&mut report, rounds),
            Part::Flows => flows::measure(&mut report, rounds),
            Part::Expiry => expiry::measure(&mut report),
            Part::Programs => programs::measure(&mut report, rounds),
            Part::Footprint => footprint::measure(&mut report),
            Part::Grid => grid::measure(&mut report),
        }
    }
    if options.json {
        println!("{}", serde_json::to_string_pretty(&report).expect("figures are plain data"));
    }
}
