//! What a node keeps on disk: the mesh key and its own identity. Both are short lines of a word and a hex number,
//! under a line that names the format and its version.

pub mod identity;
mod key_file;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, fchown},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
pub use key_file::KeyFile;

const FORMAT_VERSION: &str = "1";

/// Whether every user of the machine may read this file.
pub fn is_exposed(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & 0o004 != 0)
}

/// The lines of a file, in lower case. No error quotes a value, since values are secret.
struct Record(Vec<(usize, String, String)>);

impl Record {
    fn parse(text: &str, format: &str, words: &[&str]) -> Result<Self> {
        let mut lines = text.lines().zip(1..).filter_map(|(line, number)| {
            let line = line.split('#').next().unwrap_or_default().trim().to_lowercase();
            let (word, value) = line.split_once(char::is_whitespace).unwrap_or((&line, ""));
            (!word.is_empty()).then(|| (number, word.to_owned(), value.trim().to_owned()))
        });
        match lines.next() {
            Some((_, word, version)) if word == format && version == FORMAT_VERSION => {}
            Some((line, word, _)) if word == format => {
                bail!("line {line}: this Baton reads version {FORMAT_VERSION} of the format only")
            }
            Some((line, ..)) => bail!("line {line}: expected \"{format} {FORMAT_VERSION}\""),
            None => bail!("it is empty"),
        }
        let mut record = Self(Vec::new());
        for (line, word, value) in lines {
            ensure!(words.contains(&word.as_str()), "line {line}: expected one of: {}", words.join(", "));
            ensure!(record.0.iter().all(|(_, other, _)| *other != word), "line {line}: a second {word:?} line");
            record.0.push((line, word, value));
        }
        Ok(record)
    }

    fn optional<const N: usize>(&self, word: &str) -> Result<Option<[u8; N]>> {
        let Some((line, _, value)) = self.0.iter().find(|(_, other, _)| other == word) else { return Ok(None) };
        let bytes = from_hex(value).with_context(|| format!("line {line}: {word:?} needs {} hex digits", 2 * N))?;
        Ok(Some(bytes))
    }

    fn required<const N: usize>(&self, word: &str) -> Result<[u8; N]> {
        self.optional(word)?.with_context(|| format!("it has no {word:?} line"))
    }
}

pub fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let digits: Vec<u32> = text.chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    (digits.len() == 2 * N).then(|| std::array::from_fn(|i| (digits[2 * i] << 4 | digits[2 * i + 1]) as u8))
}

fn create_private(path: &Path, text: &str) -> io::Result<File> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).inspect_err(|_| drop(fs::remove_file(path)))?;
    Ok(file)
}

/// After a power cut, the file is either the old one or the new one.
fn replace_private(path: &Path, text: &str) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let draft = path.with_added_extension("new");
    let _ = fs::remove_file(&draft);
    let file = create_private(&draft, text)?;
    if let Ok(old) = fs::metadata(&path) {
        // Only root can give a file away, and only root needs to.
        let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
    }
    fs::rename(&draft, &path)?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
