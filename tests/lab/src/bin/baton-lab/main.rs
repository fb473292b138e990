//! `baton-lab`: the demo, the experiments and the benchmark. `cargo xtask` builds it and runs it as root.

mod bench;
mod demo;
mod experiment;
mod soak;

use std::panic;
use std::process::ExitCode;

use clap::Parser;

/// Baton in a lab of namespaces. It changes nothing on this machine, and leaves nothing behind.
#[derive(Parser)]
enum Task {
    /// Walk a client across a mesh during a call and a download
    Demo(demo::Options),
    /// Repeat an experiment of a paper, or compare the modes
    Experiment(experiment::Options),
    /// Measure Baton beside its peers
    Bench(bench::Options),
    /// Run twenty nodes under random roams and faults
    Soak(soak::Options),
}

fn main() -> ExitCode {
    // The lab panics when a step fails. Its message is all that a user needs.
    panic::set_hook(Box::new(|panic| eprintln!("error: {}", panic.payload_as_str().unwrap_or("the lab failed"))));
    let task = Task::parse();
    let outcome = panic::catch_unwind(|| match task {
        Task::Demo(options) => demo::run(options),
        Task::Experiment(options) => experiment::run(options),
        Task::Bench(options) => bench::run(options),
        Task::Soak(options) => soak::run(options),
    });
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
