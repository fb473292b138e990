//! What the targets share. Each fails on a panic, an overflow, a hang or a broken assertion.

pub mod mesh;
pub mod packets;

use std::{os::unix::fs::FileExt, path::Path, sync::LazyLock};

use tempfile::NamedTempFile;

/// Reads an input from its start. Past the end it gives zeros.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.take(1).first().copied().unwrap_or(0)
    }

    pub fn word(&mut self) -> u16 {
        u16::from_le_bytes([self.byte(), self.byte()])
    }

    /// A length, and that many bytes.
    pub fn string(&mut self) -> &'a [u8] {
        let length = self.byte();
        self.take(length.into())
    }

    fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length.min(self.0.len())).unwrap_or_default()
    }
}

/// A file that holds these bytes until the next call.
pub fn file_with(bytes: &[u8]) -> &'static Path {
    static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().expect("a temporary file"));
    // Emptying the file first would make some file systems flush it.
    let file = FILE.as_file();
    file.write_all_at(bytes, 0).and(file.set_len(bytes.len() as u64)).expect("writing a temporary file");
    FILE.path()
}
