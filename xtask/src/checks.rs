//! `cargo xtask test`: the quick checks first, then every test.

use std::env;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::ebpf::Route;
use crate::shell::{Run, cargo, root, sudo, target_directory};
use crate::{releases, setup};

/// Lab tests mostly wait, so more of them can run at once than a small machine has cores.
const TEST_THREADS: &str = "6";

/// The live map's scripts.
const PAGE: &str = "controller/src/operator/monitor/page";

/// With arguments, which go to the test harness, it skips the checks.
pub fn test(args: &[&str]) -> Result<()> {
    setup::for_tests()?;
    if args.is_empty() {
        cargo("fmt --all --check").run()?;
        cargo("fmt --check").current_dir(root().join("ebpf")).run()?;
        Command::new("shellcheck").args(scripts(root())?).run()?;
        Command::new("tsc").arg("--project").arg(root().join(PAGE).join("jsconfig.json")).run()?;
        // Debian's ESLint finds its own modules only by this path, unless Node.js is Debian's too.
        let mut eslint = Command::new("eslint");
        eslint.env("NODE_PATH", "/usr/share/nodejs").current_dir(root());
        eslint.args(["--format", "unix", "--max-warnings", "0", PAGE]).run()?;
        Route::installed()?.lint()?;
        cargo("clippy --locked --workspace --all-targets --features baton-fuzz/targets -- --deny warnings").run()?;
        structure()?;
    }
    // The lab runs the binaries, which `cargo test` alone would not build.
    cargo("build --locked --workspace --all-targets").run()?;
    releases::build_all()?;

    // Only the tests run as root, so that the build directory stays the user's.
    Command::new(target_directory()?.join("debug/baton-wifi")).arg("fetch").run()?;
    let path = format!("PATH={}:{}", env::var("PATH")?, setup::unpacked_programs()?.display());
    let runner = [sudo()?, &["env", &path]].concat();
    let mut command = cargo("test --locked --workspace --no-fail-fast --config");
    command.arg(format!("target.'cfg(unix)'.runner={runner:?}")).arg("--").args(args);
    if !args.iter().any(|arg| arg.starts_with("--test-threads")) {
        command.args(["--test-threads", TEST_THREADS]);
    }
    command.run()
}

pub fn structure() -> Result<()> {
    cargo("run --locked --quiet --package baton-structure").run()
}

/// The shell scripts under `directory`, known by their first line.
fn scripts(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let (path, kind) = (entry.path(), entry.file_type()?);
        if kind.is_dir() && !path.ends_with(".git") && !path.ends_with("target") {
            found.extend(scripts(&path)?);
        } else if kind.is_file() {
            let mut start = Vec::new();
            File::open(&path)?.take(32).read_to_end(&mut start)?;
            if ["#!/bin/sh", "#!/bin/bash", "#!/usr/bin/env bash"].iter().any(|line| start.starts_with(line.as_bytes()))
            {
                found.push(path);
            }
        }
    }
    Ok(found)
}
