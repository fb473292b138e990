//! The pin directory, which holds everything that outlives the process.
//!
//! ```text
//! settings, links, flows, ...     the maps
//! layouts/ID                      the layout of the map with that id, as JSON in an array of one
//! attached/INDEX/                 what was done to the interface with that index: see `attach`
//! ```
//!
//! A map carries BTF too, but reading that back takes `CAP_SYS_ADMIN`.

use std::{
    ffi::CString,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapInfo, MapType};

use super::{layout::Layout, syscall};
use crate::os::{host::system::checked, lock::Lock};

/// The maps that outlive the process. `SETTINGS` vouches for the others, so it is pinned last.
#[rustfmt::skip]
pub const PINNED: [&str; 14] = [
    "UPLINK", "PORTS", "LINKS", "ROUTES", "ADDRESSES", "CLIENTS", "NEIGHBOURS", "FLOWS", "RETURNS", "HOMES",
    "FLOW_COUNTS", "OUTCOMES", "DROPS", "SETTINGS",
];

const STANDARD_MOUNT: &str = "/sys/fs/bpf";
const BPF_FS_MAGIC: u32 = 0xcafe_4a11;
/// Where a map is pinned just before it replaces another.
const DRAFT: &str = "draft";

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

    /// What the entries of the pinned map with this id are made of.
    pub fn layout_of(&self, id: u32) -> Option<Layout> {
        let record = MapData::from_pin(self.layouts().join(id.to_string())).ok()?;
        serde_json::from_slice(syscall::lookup_batch(&record, None, 1).ok()?.entries().next()?.1).ok()
    }

    /// There is no moment at which the name has no map, or the map no layout.
    pub fn replace(&self, map: &MapData, layout: &Layout) -> Result<()> {
        let text = serde_json::to_vec(layout)?;
        let array = aya_obj::Map::new_from_params(MapType::Array as u32, 4, text.len() as u32, 1, 0);
        let record = MapData::create(array, "baton_layout", None)?;
        syscall::update_all(&record, [[&[0; 4], &text[..]].concat()], syscall::ANY)?;
        fs::create_dir_all(self.layouts())?;
        for (map, path) in [(&record, self.layouts().join(map.info()?.id().to_string())), (map, self.map(&layout.map))]
        {
            remove_pin(&self.map(DRAFT))?;
            map.pin(self.map(DRAFT))?;
            fs::rename(self.map(DRAFT), path)?;
        }
        Ok(())
    }

    /// Removes the maps that only another release has, and the layouts of maps that have been replaced.
    pub fn prune(&self) -> Result<()> {
        for id in numbers_in(&self.layouts()) {
            let is_pinned = |name: &String| MapInfo::from_pin(self.map(name)).is_ok_and(|info| info.id() == id);
            match self.layout_of(id).map(|layout| layout.map).filter(is_pinned) {
                Some(name) if PINNED.contains(&name.as_str()) => continue,
                Some(name) => remove_pin(&self.map(&name))?,
                None => {}
            }
            remove_pin(&self.layouts().join(id.to_string()))?;
        }
        Ok(())
    }

    pub fn interface(&self, index: u32) -> PathBuf {
        self.attached().join(index.to_string())
    }

    /// The indexes of the interfaces that this run or an earlier one has attached to.
    pub fn interfaces(&self) -> Vec<u32> {
        numbers_in(&self.attached())
    }

    /// Removes the maps, and the directory unless it holds something of another program's.
    pub fn remove(&self) -> Result<()> {
        PINNED.iter().chain(&[DRAFT]).try_for_each(|name| remove_pin(&self.map(name)))?;
        self.prune()?;
        for folder in [&self.layouts(), &self.attached(), self.0.dir()] {
            let _ = fs::remove_dir(folder);
        }
        Ok(())
    }

    fn layouts(&self) -> PathBuf {
        self.0.dir().join("layouts")
    }

    fn attached(&self) -> PathBuf {
        self.0.dir().join("attached")
    }
}

fn numbers_in(folder: &Path) -> Vec<u32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

fn remove_pin(pin: &Path) -> Result<()> {
    match fs::remove_file(pin) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", pin.display())),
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
