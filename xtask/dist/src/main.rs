//! Packs a built `baton` into a Debian package and a tarball. `cargo xtask dist` builds the binaries and runs this.
//!
//! It is a crate of its own because man pages and completions are made from the controller's command line: xtask stays
//! quick to build, and the generators stay out of the product.

mod contents;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use contents::{CONFIG, Item, PLAIN, PROGRAM};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Parser)]
struct Arguments {
    /// Debian's name for the binary's architecture
    architecture: String,
    binary: PathBuf,
    /// Where the package and the tarball go
    directory: PathBuf,
}

fn main() -> Result<()> {
    let Arguments { architecture, binary, directory } = Arguments::parse();
    let items = contents::all(&binary)?;
    let (name, bench) = (format!("baton_{VERSION}_{architecture}"), tempfile::tempdir()?);
    fs::create_dir_all(&directory)?;
    let [package, tarball] = ["deb", "tar.gz"].map(|ending| directory.join(format!("{name}.{ending}")));
    write_package(&items, &architecture, &bench.path().join("package"), &package)?;
    write_tarball(&items, bench.path(), &name, &tarball)?;
    println!("{}\n{}", package.display(), tarball.display());
    Ok(())
}

fn write_package(items: &[Item], architecture: &str, tree: &Path, package: &Path) -> Result<()> {
    let mut kilobytes = 0;
    for item in items {
        let Some(path) = &item.in_package else { continue };
        put(&tree.join(path), &item.bytes, item.mode)?;
        kilobytes += item.bytes.len().div_ceil(1024);
    }
    let control = String::from_utf8(contents::read("deploy/debian/control")?)?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", architecture)
        .replace("@KILOBYTES@", &kilobytes.to_string());
    put(&tree.join("DEBIAN/control"), control.as_bytes(), PLAIN)?;
    put(&tree.join("DEBIAN/conffiles"), format!("/{CONFIG}\n").as_bytes(), PLAIN)?;
    for script in ["postinst", "prerm", "postrm"] {
        put(&tree.join("DEBIAN").join(script), &contents::read(format!("deploy/debian/{script}"))?, PROGRAM)?;
    }
    let finish = "gzip -9n usr/share/man/man1/*
        find usr -type f -exec md5sum {} + | sort -k 2 > DEBIAN/md5sums
        chmod -R u=rwX,go=rX .";
    run(Command::new("sh").args(["-ec", finish]).current_dir(tree))?;
    // Every dpkg can read gzip, and a router unpacks it with little memory.
    run(Command::new("dpkg-deb").args(["--root-owner-group", "-Zgzip", "-z6", "--build"]).arg(tree).arg(package))
}

fn write_tarball(items: &[Item], bench: &Path, name: &str, tarball: &Path) -> Result<()> {
    for item in items {
        let Some(path) = &item.in_tarball else { continue };
        put(&bench.join(name).join(path), &item.bytes, item.mode)?;
    }
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sort=name", "--owner=0", "--group=0", "--mode=u=rwX,go=rX", "--file"]);
    run(tar.arg(tarball).arg("--directory").arg(bench).arg(name))
}

fn put(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    fs::create_dir_all(path.parent().context("a file is in a directory")?)?;
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}; `cargo xtask dist` installs it"))?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
