//! `cargo xtask`: each task sets the machine up for itself, builds, and leaves the work to another crate.

mod checks;
mod dist;
mod ebpf;
mod releases;
mod setup;
mod shell;

use std::env;
use std::process::{Command, ExitCode};

use anyhow::Result;

use setup::{BENCH_TOOLS, LAB_TOOLS, WIFI_TOOLS};
use shell::{Run, as_root, cargo, executable};

const USAGE: &str = "\
Usage: cargo xtask TASK

  setup              Install what the build needs
  build              Build target/release/baton, with its eBPF programs inside
  load -- ARGS       Build, then run `baton run ARGS` as root
  dist [ARCH]...     Write a Debian package and a tarball to target/dist, for amd64, arm64 and armhf
  dist check [NAME]  Carry a roaming call over those, natively and in virtual machines
  demo [ARGS]        Walk a client across a mesh of namespaces during a call
  test [FILTER]      Check format and lints, and run all tests; or run only the tests that match
  structure          Check the modules' layers, imports and names
  releases           Build the earlier releases that the lab runs beside this one
  bench [ARGS]       Measure Baton beside its peers
  experiment ARGS    Repeat an experiment of the SMesh papers
  soak [ARGS]        Run a mesh for a long time under faults
  sim [ARGS]         Run the simulator
  wifi [ARGS]        Roam on real Wi-Fi in a virtual machine, beside batman-adv";

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    let (task, args) = match args.as_slice() {
        [task, "--", args @ ..] | [task, args @ ..] => (*task, args),
        [] => ("", &[][..]),
    };
    let outcome = match (task, args) {
        ("setup", []) => setup::for_build(&[]),
        ("build", []) => setup::for_build(&[]).and_then(|()| build(&["baton"])),
        ("load", _) => load(args),
        ("dist", ["check", names @ ..]) => dist::check(names),
        ("dist", _) => dist::pack(args),
        ("demo" | "experiment" | "soak", _) => lab(task, args),
        ("bench", _) => bench(args),
        ("test", _) => checks::test(args),
        ("structure", []) => checks::structure(),
        ("releases", []) => setup::for_build(&[]).and_then(|()| releases::build_all()),
        ("sim", _) => cargo("run --profile sim --package baton-sim --").args(args).take_over(),
        ("wifi", _) => wifi(args),
        ("help" | "--help" | "-h", _) => {
            println!("{USAGE}");
            Ok(())
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn build(packages: &[&str]) -> Result<()> {
    cargo("build --release").args(packages.iter().flat_map(|package| ["--package", package])).run()
}

fn load(args: &[&str]) -> Result<()> {
    setup::for_build(&[])?;
    build(&["baton"])?;
    as_root(executable("baton")?)?.arg("run").args(args).take_over()
}

fn lab(task: &str, args: &[&str]) -> Result<()> {
    setup::for_build(&[LAB_TOOLS])?;
    build(&["baton", "baton-lab"])?;
    as_root(executable("baton-lab")?)?.arg(task).args(args).take_over()
}

/// `--against` takes a release's version here, as well as the path that the lab wants.
fn bench(args: &[&str]) -> Result<()> {
    setup::for_build(&[LAB_TOOLS, BENCH_TOOLS])?;
    build(&["baton", "baton-lab"])?;
    let versions = releases::versions()?;
    let mut command = as_root(executable("baton-lab")?)?;
    command.arg("bench");
    let mut args = args.iter().copied().peekable();
    while let Some(arg) = args.next() {
        let other = match arg.strip_prefix("--against=") {
            None if arg == "--against" && args.peek().is_some() => args.next(),
            other => other,
        };
        match other {
            Some(version) if versions.iter().any(|it| it == version) => {
                command.arg("--against").arg(releases::build(version, releases::FOR_BENCHMARKS)?)
            }
            Some(path) => command.args(["--against", path]),
            None => command.arg(arg),
        };
    }
    command.take_over()
}

fn wifi(args: &[&str]) -> Result<()> {
    setup::for_build(&[LAB_TOOLS, WIFI_TOOLS])?;
    build(&["baton", "baton-wifi"])?;
    Command::new(executable("baton-wifi")?).args(args).take_over()
}
