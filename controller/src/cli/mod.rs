//! The command line: what each command does, where its output goes, and its exit status.

mod names;
mod ping;
mod reports;
mod trace;
mod watch;

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Error, Result, anyhow};
use clap::{CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use self::reports::Report;
use crate::{
    config::Source,
    daemon,
    operator::{
        doctor,
        report::{self, table::plain},
    },
    os::state::KeyFile,
};

/// A wireless mesh for Linux that acts as one big access point
#[derive(Parser)]
#[command(name = "baton", version, after_help = EXAMPLE)]
struct Arguments {
    /// Where the node's control socket is [default: /run/baton]
    #[arg(long, global = true, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    run_dir: Option<PathBuf>,
    /// Ask another node of the mesh: its name, id or address
    #[arg(long, global = true)]
    node: Option<String>,
    /// Print a report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "A first node:
  baton keygen /etc/baton/mesh.key
  baton run --backbone mesh0 --access wlan0 --uplink eth0";

#[derive(Subcommand)]
enum Command {
    /// Write the key of a new mesh
    Keygen { file: PathBuf },
    /// Rotate the key of a live mesh, in three steps
    #[command(subcommand)]
    Key(Rotation),
    /// Run a node, in the foreground
    Run {
        #[command(flatten)]
        source: Source,
        /// Stop after reading the settings: an upgrade asks this of the new program.
        #[arg(long, hide = true)]
        check_only: bool,
    },
    /// Validate the settings, and print those in force
    Check(Source),
    /// Examine this machine and the settings, and say how to fix what is wrong
    Doctor(Source),
    /// Remove whatever a killed node left behind
    Unload(Source),
    /// Make the running node switch to the program that is now installed, without losing a packet
    Upgrade,
    #[command(flatten)]
    Report(Report),
}

#[derive(Subcommand)]
enum Rotation {
    /// Step 1: add a new key, which nodes accept but do not use yet
    Add { file: PathBuf },
    /// Step 2: sign with the new key, and still accept the old one
    Switch { file: PathBuf },
    /// Step 3: stop accepting the old key
    Retire { file: PathBuf },
}

enum Failure {
    /// A wrong call or config.
    Usage(Error),
    Other(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// The command line's grammar, for man pages and completions.
pub fn command() -> clap::Command {
    Arguments::command()
}

pub fn main() -> ExitCode {
    // Styles reach only a terminal, and only without `NO_COLOR`.
    let mut out = BufWriter::new(anstream::stdout());
    let (error, status) = match execute(Arguments::parse(), &mut out).and_then(|()| Ok(out.flush()?)) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Usage(error)) => (error, 2),
        Err(Failure::Other(error)) => (error, 1),
    };
    // A reader such as `head` has seen enough.
    if error.chain().count() == 1 && error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "baton: {}", format!("{error:#}").lines().map(plain).collect::<Vec<_>>().join("\n"));
    ExitCode::from(status)
}

fn execute(Arguments { run_dir, node, json, command }: Arguments, out: &mut impl Write) -> Result<(), Failure> {
    let located = |source| Source { run_dir: run_dir.clone(), ..source };
    let socket_dir = run_dir.clone().unwrap_or(crate::config::DEFAULT_RUN_DIR.into());
    match command {
        Command::Report(report) => Ok(reports::run(report, &socket_dir, node, json, out)?),
        _ if node.is_some() => {
            Err(Failure::Usage(anyhow!("--node goes with the commands that ask a node, such as status")))
        }
        Command::Doctor(source) => {
            let findings = block_on(doctor::examine(located(source)))?;
            doctor::print(&findings, json, out)?;
            out.flush()?;
            Ok(doctor::verdict(&findings)?)
        }
        _ if json => Err(Failure::Usage(anyhow!("--json goes with the commands that print a report, such as status"))),
        Command::Upgrade => {
            let status = report::upgrade(&socket_dir)?;
            Ok(writeln!(out, "{} now runs Baton {}", status.name, status.version)?)
        }
        Command::Keygen { file } => {
            KeyFile::generate()?.create(&file)?;
            Ok(writeln!(out, "wrote {}; copy it to every node of the mesh, and keep it secret", file.display())?)
        }
        Command::Key(step) => rotate(step, out),
        Command::Check(source) => {
            let (config, _) = located(source).read_with_keys().map_err(Failure::Usage)?;
            for warning in config.warnings() {
                let _ = writeln!(io::stderr(), "baton: warning: {warning}");
            }
            Ok(write!(out, "{config}")?)
        }
        Command::Run { source, check_only } => {
            let source = located(source);
            let (config, keys) = source.read_with_keys().map_err(Failure::Usage)?;
            start_logging().map_err(Failure::Usage)?;
            if check_only { Ok(()) } else { Ok(block_on(daemon::run(&source, config, keys))?) }
        }
        Command::Unload(source) => {
            let config = located(source).read().map_err(Failure::Usage)?;
            match block_on(daemon::unload(&config))? {
                Some(interfaces) => {
                    Ok(writeln!(out, "removed the maps, and left {interfaces} interface(s) as before")?)
                }
                None => Ok(writeln!(out, "nothing is pinned in {}", config.pin_dir.display())?),
            }
        }
    }
}

fn rotate(step: Rotation, out: &mut impl Write) -> Result<(), Failure> {
    let (file, change, next): (_, fn(&mut KeyFile) -> Result<()>, _) = match step {
        Rotation::Add { file } => (file, KeyFile::add, "then run `baton key switch`"),
        Rotation::Switch { file } => (file, KeyFile::switch, "then run `baton key retire`"),
        Rotation::Retire { file } => (file, KeyFile::retire, "that ends the rotation"),
    };
    let mut keys = KeyFile::read(&file).map_err(Failure::Usage)?;
    change(&mut keys).map_err(Failure::Usage)?;
    keys.replace(&file)?;
    Ok(writeln!(out, "changed {}; copy it to every node and send each SIGHUP; {next}", file.display())?)
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

fn start_logging() -> Result<()> {
    let level = match std::env::var("BATON_LOG") {
        Ok(text) if !text.is_empty() => {
            text.trim().parse().map_err(|_| anyhow!("BATON_LOG is {text:?}; use error, warn, info, debug or trace"))?
        }
        _ => LevelFilter::INFO,
    };
    // The netlink crates warn of every attribute that is newer than they are.
    let filter = Targets::new().with_default(level.min(LevelFilter::ERROR)).with_target("baton", level);
    let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    // The journal adds its own time.
    let lines = if std::env::var_os("JOURNAL_STREAM").is_some() { lines.without_time().boxed() } else { lines.boxed() };
    Ok(tracing_subscriber::registry().with(filter).with(lines).try_init()?)
}
