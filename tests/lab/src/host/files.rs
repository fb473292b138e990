//! The directories that a lab machine has to itself, so that Baton and the stock DHCP scripts run with their default
//! paths and still touch nothing real: `/run`, `/sys` with a bpffs, and whatever is new or listed in `/etc` and
//! `/var/lib`. The rest of those two is read-only.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;

use nix::mount::{MsFlags, mount};

const DHCLIENT_CONFIG: &str = "/etc/dhcp/dhclient.conf";

const NONE: Option<&str> = None;

/// Where a directory's replacement is put together.
const STAGING: &str = "/run/staging";

/// Rearranges the calling thread's mount namespace, which must be a new one.
pub fn make_private() -> io::Result<()> {
    // First of all, or the mounts below would spread to the real machine.
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
    mount_new("tmpfs", "/run")?;
    mount_new("sysfs", "/sys")?;
    mount_new("bpf", "/sys/fs/bpf")?;
    shadow("/etc", &["resolv.conf", "baton"])?;
    shadow("/var/lib", &["baton", "dhcp", "dhcpcd"])?;
    File::create("/etc/resolv.conf")?;
    if let Ok(stock) = fs::read(DHCLIENT_CONFIG) {
        shadow("/etc/dhcp", &["dhclient.conf"])?;
        fs::write(DHCLIENT_CONFIG, stock)?;
    }
    fs::create_dir("/var/lib/dhcp")?;
    fs::create_dir("/var/lib/dhcpcd")
}

fn mount_new(kind: &str, at: &str) -> io::Result<()> {
    let options = (kind == "tmpfs").then_some("mode=755");
    Ok(mount(Some(kind), at, Some(kind), MsFlags::empty(), options)?)
}

/// Replaces `directory` by one in memory that shows the same entries, except those in `hidden`.
fn shadow(directory: &str, hidden: &[&str]) -> io::Result<()> {
    fs::create_dir(STAGING)?;
    mount_new("tmpfs", STAGING)?;
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if hidden.iter().any(|name| entry.file_name() == *name) {
            continue;
        }
        let (real, copy) = (entry.path(), Path::new(STAGING).join(entry.file_name()));
        match entry.file_type()? {
            kind if kind.is_symlink() => {
                symlink(fs::read_link(real)?, copy)?;
                continue;
            }
            kind if kind.is_dir() => fs::create_dir(&copy)?,
            _ => drop(File::create(&copy)?),
        }
        mount(Some(&real), &copy, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?;
        mount(NONE, &copy, NONE, MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, NONE)?;
    }
    mount(Some(STAGING), directory, NONE, MsFlags::MS_MOVE, NONE)?;
    fs::remove_dir(STAGING)
}
