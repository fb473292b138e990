//! The mesh key file, and the three steps that rotate its key on a live mesh.

use std::{fmt, fs, io, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_proto::Keys;

use super::{FORMAT_VERSION, Record, create_private, replace_private, to_hex};
use crate::os::{host::system::random, text};

const FORMAT: &str = "baton-key";

#[derive(Clone, PartialEq, Eq)]
pub struct KeyFile {
    mesh: [u8; 16],
    key: [u8; 32],
    /// Accepted already, and used for signing after the next step.
    next: Option<[u8; 32]>,
    /// Accepted, until every node has stopped signing with it.
    previous: Option<[u8; 32]>,
}

impl KeyFile {
    pub fn generate() -> io::Result<Self> {
        Ok(Self { mesh: random()?, key: random()?, next: None, previous: None })
    }

    pub fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let text = text::read(path).map_err(|error| match error.downcast_ref().map(io::Error::kind) {
            Some(io::ErrorKind::NotFound) => anyhow!(
                "key file {shown} does not exist; copy it from another node, or start a new mesh with: baton keygen \
                 {shown}"
            ),
            Some(io::ErrorKind::PermissionDenied) => anyhow!("this user may not read key file {shown}; use sudo"),
            _ => error.context(format!("key file {shown}")),
        })?;
        Self::parse(&text).map_err(|error| {
            anyhow!("key file {shown}: {error:#}; copy the file from another node, or make one with `baton keygen`")
        })
    }

    pub fn parse(text: &str) -> Result<Self> {
        let record = Record::parse(text, FORMAT, &["mesh", "key", "next", "previous"])?;
        Ok(Self {
            mesh: record.required("mesh")?,
            key: record.required("key")?,
            next: record.optional("next")?,
            previous: record.optional("previous")?,
        })
    }

    pub fn create(&self, path: &Path) -> Result<()> {
        let written = path.parent().map_or(Ok(()), fs::create_dir_all);
        match written.and_then(|()| create_private(path, &self.to_string())) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{} exists, and a key is never overwritten; choose another name", path.display())
            }
            Err(error) => Err(error).with_context(|| format!("cannot write {}", path.display())),
        }
    }

    pub fn replace(&self, path: &Path) -> Result<()> {
        replace_private(path, &self.to_string()).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn keys(&self) -> Keys {
        let also_accepted = self.next.into_iter().chain(self.previous).collect();
        Keys { mesh_id: self.mesh, signing: self.key, also_accepted }
    }

    pub fn add(&mut self) -> Result<()> {
        ensure!(self.next.is_none(), "the file has a new key already; the next step is `baton key switch`");
        ensure!(self.previous.is_none(), "the last rotation is not finished; the next step is `baton key retire`");
        self.next = Some(random()?);
        Ok(())
    }

    pub fn switch(&mut self) -> Result<()> {
        let next = self.next.take().context("the file has no new key; a rotation starts with `baton key add`")?;
        self.previous = Some(std::mem::replace(&mut self.key, next));
        Ok(())
    }

    pub fn retire(&mut self) -> Result<()> {
        self.previous.take().map(drop).context("the file has no old key; `baton key add` and `switch` come first")
    }
}

impl fmt::Display for KeyFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{FORMAT} {FORMAT_VERSION}\nmesh {}\nkey {}", to_hex(&self.mesh), to_hex(&self.key))?;
        for (word, key) in [("next", &self.next), ("previous", &self.previous)] {
            if let Some(key) = key {
                writeln!(f, "{word} {}", to_hex(key))?;
            }
        }
        Ok(())
    }
}
