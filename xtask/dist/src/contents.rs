//! What goes into the package and the tarball, and where.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use clap_complete::Shell;

pub const PLAIN: u32 = 0o644;
pub const PROGRAM: u32 = 0o755;

/// The one file of the package that the operator edits, and that an upgrade therefore leaves alone.
pub const CONFIG: &str = "etc/baton/baton.toml";

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const DOCUMENTS: &str = "usr/share/doc/baton";

/// They keep their places relative to each other, so that the manual's links work.
const MANUAL: [&str; 5] = ["README.md", "LICENSE-MIT", "LICENSE-APACHE", "docs", "deploy"];

/// Each shell, its name for the file, and where Debian's build of it looks.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "baton", "usr/share/bash-completion/completions"),
    (Shell::Zsh, "_baton", "usr/share/zsh/vendor-completions"),
    (Shell::Fish, "baton.fish", "usr/share/fish/vendor_completions.d"),
];

pub struct Item {
    pub bytes: Vec<u8>,
    pub mode: u32,
    pub in_package: Option<String>,
    pub in_tarball: Option<String>,
}

impl Item {
    fn in_both(bytes: Vec<u8>, in_package: String, in_tarball: String) -> Self {
        Self { bytes, mode: PLAIN, in_package: Some(in_package), in_tarball: Some(in_tarball) }
    }
}

pub fn all(binary: &Path) -> Result<Vec<Item>> {
    let bytes = fs::read(binary).with_context(|| format!("cannot read {}", binary.display()))?;
    let mut items = vec![Item { mode: PROGRAM, ..Item::in_both(bytes, "usr/bin/baton".into(), "baton".into()) }];
    for (source, path) in
        [("deploy/baton.toml", CONFIG), ("deploy/systemd/baton.service", "usr/lib/systemd/system/baton.service")]
    {
        items.push(Item { bytes: read(source)?, mode: PLAIN, in_package: Some(path.into()), in_tarball: None });
    }
    items.push(Item::in_both(read("deploy/debian/copyright")?, format!("{DOCUMENTS}/copyright"), "copyright".into()));
    MANUAL.iter().try_for_each(|path| add_documents(path, &mut items))?;
    add_man_pages(&mut items)?;
    for (shell, name, directory) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut baton::command(), "baton", &mut script);
        items.push(Item::in_both(script, format!("{directory}/{name}"), format!("completions/{name}")));
    }
    Ok(items)
}

/// A file of the checkout.
pub fn read(path: impl AsRef<Path>) -> Result<Vec<u8>> {
    fs::read(Path::new(CHECKOUT).join(&path)).with_context(|| format!("cannot read {}", path.as_ref().display()))
}

fn add_documents(path: &str, items: &mut Vec<Item>) -> Result<()> {
    let source = Path::new(CHECKOUT).join(path);
    if source.is_file() {
        let mode = if source.metadata()?.permissions().mode() & 0o100 == 0 { PLAIN } else { PROGRAM };
        items.push(Item { mode, ..Item::in_both(read(path)?, format!("{DOCUMENTS}/{path}"), path.into()) });
    } else if path != "deploy/debian" {
        for entry in fs::read_dir(source).with_context(|| format!("cannot list {path}"))? {
            add_documents(&format!("{path}/{}", entry?.file_name().display()), items)?;
        }
    }
    Ok(())
}

/// One page for the program, and one for each command.
fn add_man_pages(items: &mut Vec<Item>) -> Result<()> {
    let pages = tempfile::tempdir()?;
    clap_mangen::generate_to(baton::command(), pages.path())?;
    for page in fs::read_dir(pages.path())? {
        let page = page?;
        let name = page.file_name().display().to_string();
        items.push(Item::in_both(fs::read(page.path())?, format!("usr/share/man/man1/{name}"), format!("man/{name}")));
    }
    Ok(())
}
