//! `cargo xtask dist`: static builds for each architecture, their packages, and the trials of those.

use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

use crate::setup::{self, LAB_TOOLS, Tool};
use crate::shell::{Run, as_root, cargo, root, target_directory};

/// The most that the amd64 binary may weigh, in bytes, so that it fits a router's flash.
const SIZE_LIMIT: u64 = 8_000_000;

const PACKING_TOOLS: &[Tool] = &[("dpkg-deb", "dpkg")];

const TRIALS: [&str; 6] = ["package", "cargo-install", "systemd", "arm64", "armhf", "armv7"];
const TRIAL_TOOLS: &[Tool] = &[
    ("git", "git"),
    ("depmod", "kmod"),
    ("busybox", "busybox"),
    ("mmdebstrap", "mmdebstrap"),
    ("newuidmap", "uidmap"),
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("qemu-system-aarch64", "qemu-system-arm"),
];

struct Architecture {
    /// Debian's name for it.
    name: &'static str,
    target: &'static str,
    /// A cross-compiler that brings the C library and links. With none, the target has musl and Rust's own linker does.
    gcc: &'static [Tool],
}

const ARCHITECTURES: [Architecture; 3] = [
    Architecture { name: "amd64", target: "x86_64-unknown-linux-musl", gcc: &[] },
    Architecture { name: "arm64", target: "aarch64-unknown-linux-musl", gcc: &[] },
    Architecture {
        name: "armhf",
        target: "armv7-unknown-linux-gnueabihf",
        gcc: &[("arm-linux-gnueabihf-gcc", "gcc-arm-linux-gnueabihf libc6-dev-armhf-cross")],
    },
];

/// Builds and packs the named architectures, or all.
pub fn pack(names: &[&str]) -> Result<()> {
    let names = chosen(names, &ARCHITECTURES.map(|it| it.name))?;
    let architectures: Vec<_> = ARCHITECTURES.iter().filter(|it| names.contains(&it.name)).collect();
    let tools: Vec<_> = architectures.iter().map(|it| it.gcc).chain([PACKING_TOOLS]).collect();
    setup::for_targets(&architectures.iter().map(|it| it.target).collect::<Vec<_>>(), &tools)?;
    let packer = tool("baton-dist")?;
    for architecture in architectures {
        let binary = architecture.build()?;
        let size = binary.metadata()?.len();
        eprintln!("The {} binary has {size} bytes", architecture.name);
        ensure!(architecture.name != "amd64" || size <= SIZE_LIMIT, "that is over its limit of {SIZE_LIMIT}");
        Command::new(&packer).arg(architecture.name).arg(binary).arg(target_directory()?.join("dist")).run()?;
    }
    Ok(())
}

impl Architecture {
    fn build(&self) -> Result<PathBuf> {
        let Self { target, gcc, .. } = self;
        let mut build = cargo("build --release --locked --package baton --target");
        build.arg(target).arg("--target-dir").arg(cross_directory()?);
        // It would replace the flag that makes the binary static.
        build.env_remove("RUSTFLAGS");
        let settings = match gcc {
            [(gcc, _), ..] => vec![format!("linker='{gcc}'"), "rustflags=['-Ctarget-feature=+crt-static']".into()],
            [] => vec!["linker='rust-lld'".into()],
        };
        build.args(settings.iter().map(|setting| format!("--config=target.{target}.{setting}"))).run()?;
        Ok(cross_directory()?.join(target).join("release/baton"))
    }
}

/// Runs the named trials, or all, on what [`pack`] has made.
pub fn check(names: &[&str]) -> Result<()> {
    let names = chosen(names, &TRIALS)?;
    setup::for_build(&[LAB_TOOLS, TRIAL_TOOLS])?;
    let (program, outside) = (tool("baton-install")?, Outside::new()?);
    for name in names {
        eprintln!("==== {name}");
        let mut trial = as_root(&program)?;
        let fetch = |architecture| Command::new(&program).args(["fetch", architecture]).run();
        match name {
            "systemd" => fetch("amd64").and(packed("amd64", "deb")).map(|deb| trial.arg("systemd").arg(deb))?,
            "arm64" | "armhf" => {
                fetch("arm64").and(packed(name, "tar.gz")).map(|tarball| trial.arg("arm64").arg(tarball))?
            }
            "armv7" => fetch("armhf").and(packed("armhf", "tar.gz")).map(|tarball| trial.arg("armv7").arg(tarball))?,
            _ => trial.arg("native"),
        };
        let baton = if name == "cargo-install" { outside.install_from_git()? } else { outside.unpack()? };
        trial.env("BATON_BIN", baton).current_dir(&outside.0).run()?;
        println!("{name}: ok");
    }
    Ok(())
}

/// A directory outside the checkout, which is removed afterwards.
struct Outside(PathBuf);

impl Outside {
    fn new() -> Result<Self> {
        let path = env::temp_dir().join(format!("baton-trial-{}", process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot make {}", path.display()))?;
        Ok(Self(path))
    }

    fn unpack(&self) -> Result<PathBuf> {
        Command::new("dpkg-deb").arg("--extract").arg(packed("amd64", "deb")?).arg(&self.0).run()?;
        Ok(self.0.join("usr/bin/baton"))
    }

    /// What is committed, as a user would install it.
    fn install_from_git(&self) -> Result<PathBuf> {
        // The dependencies are worth keeping, but Cargo can take another commit's build of these for this one's.
        let mut clean = cargo("clean --release --package baton --package baton-proto --package baton-schema");
        clean.arg("--target-dir").arg(cross_directory()?).run()?;
        let mut install = cargo("install baton --git");
        install.arg(format!("file://{}", root().display())).arg("--root").arg(&self.0);
        install.arg("--target-dir").arg(cross_directory()?).current_dir(&self.0).run()?;
        Ok(self.0.join("bin/baton"))
    }
}

impl Drop for Outside {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).ok();
    }
}

fn packed(architecture: &str, ending: &str) -> Result<PathBuf> {
    let name = format!("dist/baton_{}_{architecture}.{ending}", env!("CARGO_PKG_VERSION"));
    let path = target_directory()?.join(name);
    ensure!(path.exists(), "there is no {}; run `cargo xtask dist {architecture}` first", path.display());
    Ok(path)
}

/// Apart from the other builds, which would otherwise wait for these long ones.
fn cross_directory() -> Result<PathBuf> {
    Ok(target_directory()?.join("cross"))
}

/// Builds a program with the whole workspace's features, so that it shares its libraries with the tests.
fn tool(name: &str) -> Result<PathBuf> {
    cargo("build --locked --workspace --bin").arg(name).run()?;
    Ok(target_directory()?.join(Path::new("debug").join(name)))
}

fn chosen<'a>(names: &[&'a str], all: &[&'a str]) -> Result<Vec<&'a str>> {
    match names.iter().find(|name| !all.contains(name)) {
        Some(name) => bail!("{name:?} is not one of {}", all.join(", ")),
        None => Ok(if names.is_empty() { all } else { names }.to_vec()),
    }
}
