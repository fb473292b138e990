//! The toolchain of the eBPF crate. `controller/build.rs` builds that crate; this module provides for it and lints it.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::shell::{Run, cargo, root, target_directory};

pub const DEBIAN_PACKAGES: [&str; 2] = ["rustc-web", "libstd-rust-web-dev-bpf"];

const TARGET: &str = "bpfel-unknown-none";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CLIPPY: &str = "/usr/bin/clippy-driver";

/// Where `core` for the BPF target comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// Built from rustup's `rust-src`.
    Source,
    /// Prebuilt, with Debian's compiler.
    Debian,
}

impl Route {
    pub fn installed() -> Result<Self> {
        let has = |rustc: &str, path: &str| {
            let sysroot = Command::new(rustc).args(["--print", "sysroot"]).answer();
            sysroot.is_some_and(|sysroot| Path::new(&sysroot).join("lib/rustlib").join(path).exists())
        };
        if has("rustc", "src/rust/library/core") {
            Ok(Self::Source)
        } else if has(DEBIAN_RUSTC, TARGET) {
            Ok(Self::Debian)
        } else {
            bail!("no compiler here can build for BPF; run `rustup component add rust-src`")
        }
    }

    /// The package that has the Clippy for this route, unless it is installed.
    pub fn missing_linter(self) -> Option<&'static str> {
        (self == Self::Debian && !Path::new(DEBIAN_CLIPPY).exists()).then_some("rust-web-clippy")
    }

    pub fn lint(self) -> Result<()> {
        let mut command = match self {
            Self::Source => cargo("clippy -Zbuild-std=core"),
            Self::Debian => {
                // Debian's cargo-clippy runs the clippy-driver that lies beside it.
                let mut command = Command::new("/usr/bin/cargo-clippy");
                command.arg("clippy").env("RUSTC", DEBIAN_RUSTC);
                command
            }
        };
        command.current_dir(root().join("ebpf")).env("RUSTC_BOOTSTRAP", "1");
        // The target and its flags are in ebpf/.cargo/config.toml, which RUSTFLAGS would override.
        command.env_remove("RUSTFLAGS").arg("--target-dir").arg(target_directory()?.join("ebpf"));
        command.args(["--release", "--locked", "--", "--deny", "warnings"]).run()
    }
}

/// bpf-linker reads the compiler's bitcode with the compiler's own LLVM library, so it must be built for that version.
pub fn install_linker() -> Result<()> {
    let version = Command::new("rustc").arg("-vV").answer().context("cannot run rustc")?;
    let package = if version.contains("LLVM version: 22.") { "bpf-linker@0.10.4" } else { "bpf-linker" };
    let advice = "cannot build bpf-linker; `cargo binstall bpf-linker` fetches a prebuilt one";
    cargo("install --locked").arg(package).run().context(advice)
}
