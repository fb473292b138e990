//! `baton-lab`: the demo and the experiments. `cargo xtask` builds it and runs it as root.

mod demo;
mod experiment;

use std::panic;
use std::process::ExitCode;

use clap::Parser;

/// Baton in a lab of namespaces. It changes nothing on this machine, and leaves nothing behind.
#[derive(Parser)]
enum Task {
    /// Walk a client across a mesh during a call and a download
    Demo(demo::Options),
    /// Repeat an experiment of the SMesh papers
    Experiment(experiment::Options),
}

fn main() -> ExitCode {
    // The lab panics when a step fails. Its message is all that a user needs.
    panic::set_hook(Box::new(|panic| eprintln!("error: {}", panic.payload_as_str().unwrap_or("the lab failed"))));
    let task = Task::parse();
    let outcome = panic::catch_unwind(|| match task {
        Task::Demo(options) => demo::run(options),
        Task::Experiment(options) => experiment::run(options),
    });
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
