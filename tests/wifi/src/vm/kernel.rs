//! Debian's kernel and a static BusyBox, fetched by apt and unpacked in the build directory. Neither is installed.

use std::env;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::run;

/// Names another kernel package than the distribution's usual one.
const CHOICE: &str = "BATON_WIFI_KERNEL";
const USUAL_PACKAGE: &str = "linux-image-amd64";

/// What it takes to mount this machine's files. Every other module is loaded from there.
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];

pub struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    pub fn cached_in(cache: &Path) -> Result<Self> {
        let package = env::var(CHOICE).unwrap_or(USUAL_PACKAGE.to_owned());
        let root = cache.join(&package);
        fs::create_dir_all(cache)?;
        let turn = File::create(cache.join("lock"))?;
        turn.lock()?;
        if !root.exists() {
            let partial = cache.join("partial");
            fetch(&package, &partial).with_context(|| {
                format!("cannot fetch {package}; run `apt-get update`, or name a Debian kernel package in ${CHOICE}")
            })?;
            fs::rename(partial, &root)?;
        }
        Ok(Self { release: release_in(&root)?, root })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// Writes the first file system of the machine into `directory`.
    pub fn initramfs(&self, directory: &Path) -> Result<PathBuf> {
        let tree = directory.join("initramfs");
        fs::create_dir_all(tree.join("modules"))?;
        fs::copy(self.root.join("bin/busybox"), tree.join("busybox"))?;
        for (name, script) in [("init", include_str!("boot.sh")), ("init.sh", include_str!("init.sh"))] {
            fs::write(tree.join(name), script)?;
            fs::set_permissions(tree.join(name), fs::Permissions::from_mode(0o755))?;
        }

        let mut modprobe = Command::new("modprobe");
        modprobe.args(["--show-depends", "--all", "--set-version", &self.release, "--dirname"]).arg(&self.root);
        let plan = run(modprobe.args(BOOT_MODULES))?;
        let mut modules: Vec<&str> = Vec::new();
        for module in plan.lines().filter_map(|line| line.trim().strip_prefix("insmod ")) {
            if !modules.contains(&module) {
                fs::copy(module, tree.join(format!("modules/{:02}", modules.len())))?;
                modules.push(module);
            }
        }
        run(Command::new("sh")
            .args(["-c", "find . | ./busybox cpio -o -H newc > ../initramfs.cpio"])
            .current_dir(tree))?;
        Ok(directory.join("initramfs.cpio"))
    }
}

fn fetch(package: &str, into: &Path) -> Result<()> {
    // The usual package is empty, and depends on the current kernel.
    let needs = run(Command::new("apt-cache").args(["depends", package]))?;
    let mut current = needs.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
    let package = current.find(|name| name.starts_with("linux-image-")).unwrap_or(package);
    eprintln!("Fetching {package} and busybox-static for the virtual machine, which unpack to about 400 MB");

    fs::remove_dir_all(into).ok();
    fs::create_dir_all(into.join("usr/bin"))?;
    fs::create_dir_all(into.join("usr/lib"))?;
    run(Command::new("apt-get").args(["download", package, "busybox-static"]).current_dir(into))?;
    // Newer packages have under /usr what older ones have at the top.
    let unpack = "ln -s usr/bin usr/lib .
        for deb in *.deb; do dpkg-deb --fsys-tarfile $deb | tar -x --keep-directory-symlink; rm $deb; done";
    run(Command::new("sh").args(["-ec", unpack]).current_dir(into))?;
    run(Command::new("depmod").arg("--basedir").arg(into).arg(release_in(into)?)).map(drop)
}

fn release_in(root: &Path) -> Result<String> {
    let first = fs::read_dir(root.join("lib/modules")).ok().and_then(|mut releases| releases.next());
    let entry = first.with_context(|| format!("{} holds no kernel; delete it, and try again", root.display()))??;
    Ok(entry.file_name().to_string_lossy().into_owned())
}
