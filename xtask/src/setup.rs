//! Installing what a task needs on Debian or Ubuntu: look first, say what is missing, ask, and only then install.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::ebpf::{self, Route};
use crate::shell::{Run, as_root, cargo, find, target_directory};

/// A program, and the Debian packages that make it work.
pub type Tool = (&'static str, &'static str);

pub const LAB_TOOLS: &[Tool] =
    &[("ip", "iproute2"), ("nft", "nftables"), ("ethtool", "ethtool"), ("dhclient", "isc-dhcp-client")];

pub const BENCH_TOOLS: &[Tool] = &[("udhcpc", "udhcpc"), ("babeld", "babeld")];

/// The virtual machine runs these from this machine's files.
pub const WIFI_TOOLS: &[Tool] = &[
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("depmod", "kmod"),
    ("busybox", "busybox"),
    ("hostapd", "hostapd"),
    ("wpa_supplicant", "wpasupplicant"),
    ("iw", "iw"),
    ("batctl", "batctl"),
    ("wg-quick", "wireguard-tools"),
    ("udhcpc", "udhcpc"),
];

pub const TEST_TOOLS: &[Tool] = &[
    ("dhcpcd", "dhcpcd-base"),
    ("udhcpc", "udhcpc"),
    ("ping", "iputils-ping"),
    ("bpftool", "bpftool"),
    ("shellcheck", "shellcheck"),
    ("systemd-analyze", "systemd"),
    ("tcpdump", "tcpdump"),
    ("curl", "curl"),
    ("chromium-headless-shell", "chromium-headless-shell"),
    ("dot", "graphviz"),
    ("tsc", "node-typescript"),
    ("eslint", "eslint"),
];

/// Installing this package would start a server, so the tests get a copy of their own; see [`unpacked_programs`].
const UNPACKED_TOOL: Tool = ("promtool", "prometheus");

enum Step {
    /// A way to compile for BPF.
    Compiler,
    Packages(Vec<String>),
    Unpacked(&'static str),
    Component(&'static str),
    Target(&'static str),
    Linker,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Rustup,
    Apt,
    Cargo,
}

/// Installs what the build needs, and `tools`.
pub fn for_build(tools: &[&[Tool]]) -> Result<()> {
    carry_out(missing(tools))
}

/// The same, and Rust's library for each of `targets`.
pub fn for_targets(targets: &[&'static str], tools: &[&[Tool]]) -> Result<()> {
    let is_missing = |target: &&str| {
        let library = Command::new("rustc").args(["--print", "target-libdir", "--target", target]).answer();
        !library.is_some_and(|path| Path::new(&path).exists())
    };
    carry_out(missing(tools).into_iter().chain(targets.iter().copied().filter(is_missing).map(Step::Target)).collect())
}

/// The directory that the tests need in their `$PATH`.
pub fn unpacked_programs() -> Result<PathBuf> {
    Ok(target_directory()?.join("tools/usr/bin"))
}

/// Installs what the build, the lints and the tests need.
pub fn for_tests() -> Result<()> {
    let mut steps = missing(&[LAB_TOOLS, WIFI_TOOLS, TEST_TOOLS]);
    for (command, component) in [("fmt --version", "rustfmt"), ("clippy --version", "clippy")] {
        if cargo(command).answer().is_none() {
            steps.push(Step::Component(component));
        }
    }
    let (program, package) = UNPACKED_TOOL;
    if find(program).is_none() && !unpacked_programs()?.join(program).exists() {
        steps.push(Step::Unpacked(package));
    }
    carry_out(steps)?;
    // Only now is it known which compiler builds the eBPF crate, and so which Clippy can check it.
    carry_out(Route::installed()?.missing_linter().map(|name| Step::Packages(vec![name.into()])).into_iter().collect())
}

fn missing(tools: &[&[Tool]]) -> Vec<Step> {
    let absent = tools.iter().copied().flatten().filter(|(program, _)| !works(program));
    let mut packages: Vec<_> = absent.flat_map(|(_, packages)| packages.split(' ')).flat_map(on_this_system).collect();
    packages.sort();
    packages.dedup();
    let steps = [
        Route::installed().is_err().then_some(Step::Compiler),
        (!packages.is_empty()).then_some(Step::Packages(packages)),
        find("bpf-linker").is_none().then_some(Step::Linker),
    ];
    steps.into_iter().flatten().collect()
}

fn works(program: &str) -> bool {
    // Ubuntu's bpftool is a wrapper that fails unless the running kernel's tools are installed.
    find(program).is_some_and(|path| program != "bpftool" || Command::new(path).arg("version").answer().is_some())
}

fn on_this_system(package: &str) -> Vec<String> {
    let is_ubuntu = fs::read_to_string("/etc/os-release").is_ok_and(|release| release.contains("UBUNTU_CODENAME"));
    match Command::new("uname").arg("-r").answer() {
        Some(kernel) if is_ubuntu && package == "bpftool" => {
            vec!["linux-tools-common".to_owned(), format!("linux-tools-{kernel}")]
        }
        _ => vec![package.to_owned()],
    }
}

fn carry_out(steps: Vec<Step>) -> Result<()> {
    if steps.is_empty() {
        return Ok(());
    }
    eprintln!("About to install:");
    for step in &steps {
        eprintln!("  - {}", step.describe());
    }
    if io::stdin().is_terminal() {
        eprint!("Go ahead? [Y/n] ");
        io::stderr().flush()?;
        let answer = io::stdin().lines().next().transpose()?.map(|line| line.trim().to_lowercase());
        ensure!(matches!(answer.as_deref(), Some("" | "y" | "yes")), "nothing was installed");
    }
    // The linker's build and apt are the slow steps, and need nothing of each other. rustup changes the compiler.
    let install = |phase| steps.iter().filter(|step| step.phase() == phase).try_for_each(Step::install);
    install(Phase::Rustup)?;
    thread::scope(|scope| {
        let linker = scope.spawn(|| install(Phase::Cargo));
        install(Phase::Apt).and(linker.join().expect("installing does not panic"))
    })
}

impl Step {
    fn phase(&self) -> Phase {
        match self {
            Self::Compiler | Self::Component(_) | Self::Target(_) => Phase::Rustup,
            Self::Packages(_) | Self::Unpacked(_) => Phase::Apt,
            Self::Linker => Phase::Cargo,
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Compiler => {
                format!("rust-src with rustup; failing that, with apt as root: {}", ebpf::DEBIAN_PACKAGES.join(" "))
            }
            Self::Packages(packages) => format!("with apt, as root: {}", packages.join(" ")),
            Self::Unpacked(package) => format!("{package}, only unpacked in the build directory"),
            Self::Component(name) | Self::Target(name) => format!("{name} with rustup"),
            Self::Linker => "bpf-linker with `cargo install`, which takes a few minutes".to_owned(),
        }
    }

    fn install(&self) -> Result<()> {
        match self {
            Self::Compiler => {
                if let Err(error) = Self::Component("rust-src").install() {
                    eprintln!("{error:#}; using Debian's Rust for the eBPF programs instead");
                    apt(&ebpf::DEBIAN_PACKAGES.map(String::from))?;
                }
                Route::installed().map(drop)
            }
            Self::Packages(packages) => apt(packages),
            Self::Component(name) => Command::new("rustup").args(["component", "add", name]).run(),
            Self::Target(name) => Command::new("rustup").args(["target", "add", name]).run(),
            Self::Unpacked(package) => {
                let tools = target_directory()?.join("tools");
                fs::create_dir_all(&tools)?;
                let unpack = format!("apt-get download {package}; dpkg-deb --extract {package}_*.deb .; rm *.deb");
                Command::new("sh").args(["-ec", &unpack]).current_dir(tools).run()
            }
            Self::Linker => {
                ebpf::install_linker()?;
                find("bpf-linker").map(drop).context("bpf-linker is installed but not in PATH; add ~/.cargo/bin to it")
            }
        }
    }
}

fn apt(packages: &[String]) -> Result<()> {
    if find("apt-get").is_none() {
        bail!("this system has no apt; install its equivalents of {}, and try again", packages.join(", "));
    }
    let apt_get = || {
        let mut command = as_root("env")?;
        command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet", "--yes"]);
        anyhow::Ok(command)
    };
    // One broken source fails the update, and may have nothing to do with these packages.
    if let Err(error) = apt_get()?.arg("update").run() {
        eprintln!("warning: {error:#}");
    }
    apt_get()?.args(["install", "--no-install-recommends"]).args(packages).run()
}
