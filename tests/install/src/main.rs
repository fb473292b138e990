//! Trials of what users install. In each, a phone walks between a gateway and another node during a call.
//! `cargo xtask dist check` runs them, with `$BATON_BIN` naming the program of the nodes that run natively.

mod guest;
mod platform;
mod scenario;
mod systemd;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;

use guest::Guest;
use platform::Platform;
use scenario::Scenario;

#[derive(Parser)]
enum Trial {
    /// Both nodes run natively
    Native,
    /// The gateway is a virtual Debian, where systemd runs this package through its whole life
    Systemd { package: PathBuf },
    /// The gateway is a virtual machine with nothing but an arm64 kernel, BusyBox and this tarball
    Arm64 { tarball: PathBuf },
    /// The same with a 32-bit kernel, on which no node can run
    Armv7 { tarball: PathBuf },
    /// Only fetch what a virtual machine needs, which takes no root
    Fetch { platform: Platform },
}

fn main() -> Result<()> {
    match Trial::parse() {
        Trial::Native => {
            let scenario = Scenario::new();
            scenario.gate.start();
            scenario.call().roam();
            Ok(())
        }
        Trial::Systemd { package } => systemd::life_of(&package),
        Trial::Arm64 { tarball } => from_tarball(&tarball),
        Trial::Armv7 { tarball } => on_a_32_bit_kernel(&tarball),
        Trial::Fetch { platform: Platform::Amd64 } => Platform::Amd64.kernel().and(systemd::debian()).map(drop),
        Trial::Fetch { platform } => platform.kernel().map(drop),
    }
}

/// Boots a machine, and installs Baton there.
fn unpack(scenario: &Scenario, platform: Platform, tarball: &Path) -> Result<Guest> {
    let guest = Guest::boot(scenario, platform, None, &[("baton.tar.gz", &fs::read(tarball)?)])?;
    guest.run("tar -xzf /given/baton.tar.gz; cp baton_*/baton /bin");
    guest.run("mkdir -p /etc/baton; cp /given/mesh.key /given/baton.toml /etc/baton; chmod 600 /etc/baton/*");
    assert!(guest.run("baton check --config /etc/baton/baton.toml").contains(r#"interface = "wan0""#));
    println!("`baton check` passes on {}", guest.run("uname -srm"));
    Ok(guest)
}

fn from_tarball(tarball: &Path) -> Result<()> {
    let scenario = Scenario::new();
    let guest = unpack(&scenario, Platform::Arm64, tarball)?;
    println!("{}", guest.run("baton doctor"));
    guest.run("baton run --config /etc/baton/baton.toml >/dev/console 2>&1 &");
    guest.run("until baton status; do pidof baton; sleep 1; done");
    scenario.call().roam();
    println!("{}", guest.run("baton flows; grep VmRSS /proc/$(pidof baton)/status"));
    Ok(())
}

/// If a later kernel takes the programs, this fails, and the doctor and the manual have to learn of it.
fn on_a_32_bit_kernel(tarball: &Path) -> Result<()> {
    let scenario = Scenario::new();
    let guest = unpack(&scenario, Platform::Armhf, tarball)?;
    assert!(guest.run("! baton doctor").contains("boot a 64-bit kernel"));
    let refusal = guest.run("! baton run --config /etc/baton/baton.toml");
    assert!(refusal.contains("callbacks are not allowed"), "{refusal}");
    println!("that kernel refuses the programs, as `baton doctor` foretold");
    Ok(())
}
