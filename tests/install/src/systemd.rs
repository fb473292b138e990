//! The Debian package under systemd, from its installation to its removal.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use baton_lab::wait_until;
use baton_vm::run;

use crate::{guest::Guest, platform::Platform, scenario::Scenario};

/// A tar file of this machine's Debian release with little but systemd, which is made the first time.
pub fn debian() -> Result<PathBuf> {
    let root = baton_vm::cache()?.join("debian.tar");
    if !root.exists() {
        eprintln!("Making a small Debian for a virtual machine");
        let make = ". /etc/os-release
            mmdebstrap --quiet --variant=essential --include=systemd \"$VERSION_CODENAME\" partial.tar
            mv partial.tar debian.tar";
        run(Command::new("sh").args(["-ec", make]).current_dir(baton_vm::cache()?))?;
    }
    Ok(root)
}

pub fn life_of(package: &Path) -> Result<()> {
    let scenario = Scenario::new();
    let given = [("baton.deb", &fs::read(package)?[..]), ("baton-next.deb", &next_version(package)?)];
    let guest = Guest::boot(&scenario, Platform::Amd64, Some(&debian()?), &given)?;
    let run = |line: &str| guest.run(&format!("trap '[ $? = 0 ] || journalctl -n 30 -u baton' EXIT; {line}"));
    let property = |name: &str| run(&format!("systemctl show --value --property {name} baton"));

    run("dpkg --install /given/baton.deb");
    assert_eq!(property("ActiveState"), "inactive");
    run("install -m 600 /given/mesh.key /given/baton.toml /etc/baton");
    // A node that systemd calls ready answers at once.
    run("systemctl enable --now baton; baton status");
    println!("{}", run("uname -srm; systemctl --version | head -n 1; baton doctor"));
    println!("{}", run("systemd-analyze security baton | tail -n 1"));
    let (first, conversation) = (property("MainPID"), scenario.call());
    let program = || run(&format!("stat --dereference --format %i /proc/{first}/exe"));

    conversation.survive("a reload, and one that is refused", || {
        run(
            "cd /etc/baton; cp baton.toml good; echo nonsense >> baton.toml; if systemctl reload baton; then false; fi",
        );
        run(
            "cd /etc/baton; (cat good; printf '[limits]\\nflows = 1000') > baton.toml; rm good; systemctl reload baton",
        );
        run("until journalctl -u baton | grep 'reloaded the settings'; do systemctl is-active baton; sleep 1; done");
    });
    conversation.survive("an upgrade", || {
        let old = program();
        assert!(run("dpkg --install /given/baton-next.deb").contains("gate now runs Baton"));
        assert_ne!(program(), old);
        assert_eq!(program(), run("stat --format %i /usr/bin/baton"));
        let fed = property("WatchdogTimestampMonotonic");
        wait_until("the new program feeds the watchdog", || property("WatchdogTimestampMonotonic") != fed);
        assert_eq!([property("MainPID"), property("NRestarts")], [&first, "0"]);
    });
    conversation.survive("a hang that the watchdog ends", || {
        run(&format!("kill -STOP {first}; while [ -d /proc/{first} ]; do sleep 1; done"));
        run("journalctl -u baton | grep 'Watchdog timeout'; until systemctl is-active baton; do sleep 1; done");
        assert_eq!(property("NRestarts"), "1");
    });
    conversation.roam();

    run("dpkg --purge baton");
    let left = "find /sys/fs/bpf /sys/class/net /run /var/lib /etc /usr -path '*baton*' -not -path '/run/systemd/*'";
    assert_eq!(run(left), "/etc/baton\n/etc/baton/mesh.key");
    println!("purging the package left only the key");
    Ok(())
}

/// The same package under a higher version number.
fn next_version(package: &Path) -> Result<Vec<u8>> {
    let bench = tempfile::tempdir()?;
    let repack = "dpkg-deb --raw-extract \"$0\" tree
        sed -i '/^Version:/s/$/+next/' tree/DEBIAN/control
        dpkg-deb -Zgzip -z1 --build tree next.deb";
    run(Command::new("sh").args(["-ec", repack]).arg(package.canonicalize()?).current_dir(&bench))?;
    Ok(fs::read(bench.path().join("next.deb"))?)
}
