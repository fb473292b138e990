//! Earlier releases of `baton`, built from the repository's own history, for the lab to run beside today's.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, cargo, root, target_directory};

/// It has a folder for each release, named by its version. The file `commit` in that says what was released.
const RELEASES: &str = "tests/releases";

/// One way to build a release. Cargo's selection decides the features of the dependencies, so it matches that of
/// today's build in the same profile, whose compiled dependencies then serve both.
#[derive(Clone, Copy)]
pub struct Profile {
    folder: &'static str,
    selection: &'static str,
}

const FOR_TESTS: Profile = Profile { folder: "debug", selection: "--workspace" };
pub const FOR_BENCHMARKS: Profile =
    Profile { folder: "release", selection: "--release --package baton --package baton-lab" };

pub fn versions() -> Result<Vec<String>> {
    let entries = fs::read_dir(root().join(RELEASES)).with_context(|| format!("cannot list {RELEASES}"))?;
    let folders = entries.flatten().filter(|entry| entry.path().join("commit").exists());
    Ok(folders.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect())
}

/// Builds what the lab's tests need.
pub fn build_all() -> Result<()> {
    for version in versions()? {
        build(&version, FOR_TESTS)?;
    }
    Ok(())
}

/// Builds the `baton` of a release, unless that has been done, and returns its path.
pub fn build(version: &str, profile: Profile) -> Result<PathBuf> {
    let folder = target_directory()?.join("releases").join(version);
    let binary = folder.join(profile.folder).join("baton");
    if binary.exists() {
        return Ok(binary);
    }
    eprintln!("Building Baton {version} from the repository's history");
    let scratch = folder.join("scratch");
    if scratch.exists() {
        fs::remove_dir_all(&scratch)?;
    }
    let source = scratch.join("source");
    unpack(version, &source)?;

    let build_directory = env::var_os("CARGO_BUILD_BUILD_DIR").map_or_else(target_directory, |path| Ok(path.into()))?;
    separate_ebpf_build(&build_directory, &scratch)?;
    let mut command = cargo(&format!("build --locked --bin baton {}", profile.selection));
    command.current_dir(&source).arg("--target-dir").arg(&folder).env("CARGO_BUILD_BUILD_DIR", &build_directory);
    command.env("RUSTC_WORKSPACE_WRAPPER", distinct_wrapper(&scratch)?).run()?;
    fs::remove_dir_all(&scratch)?;
    Ok(binary)
}

fn unpack(version: &str, into: &Path) -> Result<()> {
    let commit = fs::read_to_string(root().join(RELEASES).join(version).join("commit"));
    let commit = commit.with_context(|| format!("{RELEASES} has no release {version}"))?;
    let commit = commit.trim();
    let git = |verb: &str| {
        let mut command = Command::new("git");
        command.current_dir(root()).arg(verb);
        command
    };
    ensure!(
        git("cat-file").args(["-e", commit]).answer().is_some(),
        "Baton {version} is commit {commit}, which this checkout lacks; use a git clone with the whole history, or run \
         `git fetch --unshallow` in a shallow one"
    );
    fs::create_dir_all(into)?;
    let archive = into.with_extension("tar");
    git("archive").arg("--output").arg(&archive).arg(commit).run()?;
    // Cargo compares times, so these files must be newer than anything that it has built from files of the same names.
    Command::new("tar").args(["--extract", "--touch", "--file"]).arg(&archive).current_dir(into).run()
}

/// Cargo knows a workspace's crates by their relative paths, so it would take the release's for today's. It also
/// hashes the path of their compiler's wrapper, so a wrapper that does nothing keeps the two apart.
fn distinct_wrapper(scratch: &Path) -> Result<PathBuf> {
    let wrapper = scratch.join("rustc-wrapper");
    fs::write(&wrapper, "#!/bin/sh\nexec \"$@\"\n")?;
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755))?;
    Ok(wrapper)
}

/// The eBPF object has no hash in its name, so the release's would overwrite today's. The cargo that the release's
/// build script starts is sent to a copy of today's eBPF build instead, in which `core` is compiled already. Only
/// the link to the finished object is shared, and each build puts its own back before reading it.
fn separate_ebpf_build(build_directory: &Path, scratch: &Path) -> Result<()> {
    let todays = build_directory.join("ebpf");
    if todays.exists() {
        Command::new("cp").arg("--archive").args([&todays, scratch]).run()?;
    }
    fs::create_dir(scratch.join(".cargo"))?;
    Ok(fs::write(scratch.join(".cargo/config.toml"), "build.build-dir = \"ebpf\"\n")?)
}
