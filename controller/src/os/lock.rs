//! Keeps a second node out of a directory. The lock is on the directory itself, so no file is left behind.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};

use crate::os::retry;

pub struct Lock {
    dir: PathBuf,
    was_made: bool,
    _file: File,
}

impl Lock {
    /// Makes the directory if need be. `key` is the setting that names it.
    pub fn take(dir: &Path, key: &str) -> Result<Self> {
        let attempt = || {
            let was_made = !dir.exists();
            fs::create_dir_all(dir)?;
            let file = File::open(dir)?;
            file.try_lock()?;
            // The last holder may have removed the directory on its way out.
            if fs::metadata(dir).map(|found| found.ino()).ok() != Some(file.metadata()?.ino()) {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            Ok(Self { dir: dir.into(), was_made, _file: file })
        };
        match retry::while_busy(io::ErrorKind::WouldBlock, attempt) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => bail!(
                "a node is running with {} as its {key}; stop it first, or give this one another node.{key}",
                dir.display()
            ),
            result => result.with_context(|| format!("cannot use {}; check node.{key}", dir.display())),
        }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.was_made {
            // It stays if it holds anything.
            let _ = fs::remove_dir(&self.dir);
        }
    }
}
