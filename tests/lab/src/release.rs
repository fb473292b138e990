//! Earlier releases of Baton: the program of each, and the record of what it promised in `tests/releases`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::lab::profile_directory;

#[derive(Debug)]
pub struct Release {
    pub version: String,
    /// Its folder in `tests/releases`.
    pub folder: PathBuf,
}

impl Release {
    /// Every release that today's program must work with. There is at least one.
    pub fn all() -> Vec<Self> {
        let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../releases"));
        let folders = entries.expect("tests/releases").flatten().filter(|entry| entry.path().join("commit").exists());
        let mut releases: Vec<_> = folders
            .map(|entry| Self { version: entry.file_name().to_string_lossy().into_owned(), folder: entry.path() })
            .collect();
        assert!(!releases.is_empty(), "tests/releases lists no release");
        releases.sort_by(|a, b| a.version.cmp(&b.version));
        releases
    }

    /// The path of its `baton`.
    pub fn binary(&self) -> String {
        let path = profile_directory().with_file_name("releases").join(&self.version).join("debug/baton");
        assert!(path.exists(), "{} is missing; `cargo xtask releases` builds it", path.display());
        path.display().to_string()
    }
}
