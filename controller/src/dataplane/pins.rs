//! The pin directory, which holds everything that outlives the process.
//!
//! ```text
//! settings, links, flows, ...     the maps
//! attached/INDEX/                 what was done to the interface with that index: see `attach`
//! ```

use std::{
    ffi::CString,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use super::load::PINNED;
use crate::{host::system::checked, lock::Lock};

const STANDARD_MOUNT: &str = "/sys/fs/bpf";
const BPF_FS_MAGIC: u32 = 0xcafe_4a11;

pub struct Pins(Lock);

impl Pins {
    pub fn open(dir: &Path) -> Result<Self> {
        if dir.starts_with(STANDARD_MOUNT) && !is_on_bpffs(Path::new(STANDARD_MOUNT)) {
            let (bpf, target) = (c"bpf".as_ptr(), CString::new(STANDARD_MOUNT)?);
            let flags = libc::MS_NOSUID | libc::MS_NODEV | libc::MS_NOEXEC;
            // SAFETY: every string ends in NUL.
            checked(unsafe { libc::mount(bpf, target.as_ptr(), bpf, flags, c"mode=0700".as_ptr().cast()) })
                .with_context(|| format!("cannot mount bpffs; run `mount -t bpf bpf {STANDARD_MOUNT}` as root"))?;
        }
        ensure!(
            is_on_bpffs(dir),
            "{} is not on a BPF file system; set node.pin_dir to a folder under {STANDARD_MOUNT}, or mount one with: \
             mount -t bpf bpf DIR",
            dir.display()
        );
        let has_dot = |part: &Path| !part.exists() && part.file_name().is_some_and(|it| it.as_bytes().contains(&b'.'));
        ensure!(!dir.ancestors().any(has_dot), "a BPF file system allows no dot in a name; change node.pin_dir");
        Lock::take(dir, "pin_dir").map(Self)
    }

    pub fn map(&self, name: &str) -> PathBuf {
        self.0.dir().join(name.to_lowercase())
    }

    /// Where a map is pinned just before it replaces another.
    pub fn draft(&self) -> PathBuf {
        self.map("draft")
    }

    pub fn interface(&self, index: u32) -> PathBuf {
        self.attached().join(index.to_string())
    }

    /// The indexes of the interfaces that this run or an earlier one has attached to.
    pub fn interfaces(&self) -> Vec<u32> {
        let entries = fs::read_dir(self.attached()).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    /// Removes the maps, and the directory unless it holds something of another program's.
    pub fn remove(&self) -> Result<()> {
        for pin in PINNED.iter().map(|name| self.map(name)).chain([self.draft()]) {
            match fs::remove_file(&pin) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => result.with_context(|| format!("cannot remove {}", pin.display()))?,
            }
        }
        let _ = fs::remove_dir(self.attached());
        let _ = fs::remove_dir(self.0.dir());
        Ok(())
    }

    fn attached(&self) -> PathBuf {
        self.0.dir().join("attached")
    }
}

/// Whether `path` is on a BPF file system, or would be if it were made.
pub fn is_on_bpffs(path: &Path) -> bool {
    let existing = path.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let Ok(existing) = CString::new(existing.as_os_str().as_bytes()) else { return false };
    // SAFETY: all zeroes is a valid `statfs`, the path ends in NUL, and the call writes only that struct.
    unsafe {
        let mut status: libc::statfs = std::mem::zeroed();
        libc::statfs(existing.as_ptr(), &mut status) == 0 && status.f_type as u32 == BPF_FS_MAGIC
    }
}
