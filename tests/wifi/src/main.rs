//! The lab with real Wi-Fi: Debian's kernel with simulated radios, stock hostapd and wpa_supplicant, and the files of
//! `deploy/`. This program boots a [virtual machine](vm) and runs itself there, with the same arguments.

mod air;
mod batman;
mod checks;
mod compare;
mod house;
mod phone;
mod stock;
mod vm;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use checks::Check;
use stock::Security;

/// Takes Baton and batman-adv through the same Wi-Fi roams, during a call and a download.
#[derive(Parser)]
#[command(bin_name = "cargo xtask wifi", args_conflicts_with_subcommands = true)]
struct Arguments {
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// How often the phone roams
    #[arg(long, default_value_t = 24, value_parser = clap::value_parser!(u16).range(1..=1000))]
    roams: u16,
    /// Which file of deploy/hostapd the access points use
    #[arg(long, value_enum, default_value_t = Security::Wpa2)]
    security: Security,
    #[command(subcommand)]
    task: Option<Task>,
}

#[derive(Subcommand)]
enum Task {
    /// Run the named scenarios of the test suite instead, or all of them
    Check { names: Vec<Check> },
    /// Only fetch the virtual machine's kernel
    Fetch,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments.task {
        Some(Task::Fetch) => vm::fetch().map(|_| ExitCode::SUCCESS),
        _ if !vm::is_inside() => vm::run_self(),
        Some(Task::Check { names }) => Ok(checks::run(&names)),
        None => {
            let comparison = compare::both(arguments.security, arguments.roams.into());
            if arguments.json {
                println!("{}", serde_json::to_string(&comparison).expect("figures are valid JSON"));
            } else {
                println!("{comparison}");
            }
            Ok(ExitCode::SUCCESS)
        }
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
