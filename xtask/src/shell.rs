//! Running other programs: finding them, becoming root for them, and saying which one failed.

use std::env;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// What sudo must let through to Baton and to the lab.
const KEPT_VARIABLES: &str = "--preserve-env=BATON_LOG,RUST_BACKTRACE,BATON_BIN,BATON_LAB_LOGS";

pub trait Run {
    /// Runs the command, which must succeed.
    fn run(&mut self) -> Result<()>;
    /// The command's standard output, if it succeeds.
    fn answer(&mut self) -> Option<String>;
    /// Replaces this process, so that signals and the exit status are the command's own.
    fn take_over(&mut self) -> Result<()>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot run `{}`", line(self)))?;
        ensure!(status.success(), "`{}` failed with {status}", line(self));
        Ok(())
    }

    fn answer(&mut self) -> Option<String> {
        let output = self.stderr(Stdio::null()).output().ok().filter(|output| output.status.success())?;
        Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    fn take_over(&mut self) -> Result<()> {
        Err(self.exec()).with_context(|| format!("cannot run `{}`", line(self)))
    }
}

fn line(command: &Command) -> String {
    let words: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).collect();
    words.join(OsStr::new(" ")).to_string_lossy().into_owned()
}

/// The top of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}

/// Cargo, at the top of the checkout.
pub fn cargo(words: &str) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(root()).args(words.split(' '));
    // `cargo run` describes xtask in these. Build scripts that watch them would rebuild after every plain `cargo`.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            command.env_remove(name);
        }
    }
    command
}

/// Cargo's build directory, wherever it is configured to be: xtask itself was built into it.
pub fn target_directory() -> Result<PathBuf> {
    Ok(env::current_exe()?.ancestors().nth(2).context("xtask is not in a build directory")?.to_owned())
}

/// A program of the release build.
pub fn executable(name: &str) -> Result<PathBuf> {
    Ok(target_directory()?.join("release").join(name))
}

/// Looks in `$PATH`, and where Debian keeps the programs that only root has in it.
pub fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    directories.map(|directory| directory.join(program)).find(|candidate| candidate.is_file())
}

/// The words that make a command run as root: none for root.
pub fn sudo() -> Result<&'static [&'static str]> {
    if Path::new("/proc/self").metadata()?.uid() == 0 {
        return Ok(&[]);
    }
    ensure!(find("sudo").is_some(), "this step needs root, and there is no sudo; run the task as root");
    Ok(&["sudo", KEPT_VARIABLES])
}

pub fn as_root(program: impl AsRef<OsStr>) -> Result<Command> {
    let Some((sudo, options)) = sudo()?.split_first() else { return Ok(Command::new(program)) };
    let mut command = Command::new(sudo);
    command.args(options).arg(program);
    Ok(command)
}
