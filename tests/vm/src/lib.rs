//! What the tests' virtual machines boot: Debian's kernel and a static BusyBox, fetched by apt and unpacked in the build
//! directory. Neither is installed.

use std::env;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub struct Kernel {
    root: PathBuf,
    release: String,
}

/// Where what is fetched stays, in the build directory.
pub fn cache() -> Result<PathBuf> {
    Ok(env::current_exe()?.ancestors().nth(2).context("this program is not in a build directory")?.join("vm"))
}

impl Kernel {
    /// The kernel in `package`, which is fetched the first time. `architecture` is Debian's name for it.
    pub fn cached(package: &str, architecture: &str) -> Result<Self> {
        let (cache, root) = (cache()?, cache()?.join(package));
        fs::create_dir_all(&cache)?;
        let turn = File::create(cache.join("lock"))?;
        turn.lock()?;
        if !root.exists() {
            let partial = cache.join("partial");
            fetch(package, architecture, &partial)
                .with_context(|| format!("cannot fetch Debian's {package}; try `apt-get update`"))?;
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

    /// Writes the first file system of a machine into `directory`. It has `/busybox`, the executable `files`, and in
    /// `/modules` the named ones and those that they need, numbered in the order of loading.
    pub fn initramfs(&self, directory: &Path, modules: &[&str], files: &[(&str, &[u8])]) -> Result<PathBuf> {
        let tree = directory.join("initramfs");
        fs::create_dir_all(tree.join("modules"))?;
        fs::copy(self.root.join("bin/busybox"), tree.join("busybox"))?;
        for (name, contents) in files {
            fs::write(tree.join(name), contents)?;
            fs::set_permissions(tree.join(name), fs::Permissions::from_mode(0o755))?;
        }

        let mut modprobe = Command::new("modprobe");
        modprobe.args(["--show-depends", "--all", "--set-version", &self.release, "--dirname"]).arg(&self.root);
        let plan = run(modprobe.args(modules))?;
        let mut copied: Vec<&str> = Vec::new();
        for module in plan.lines().filter_map(|line| line.trim().strip_prefix("insmod ")) {
            if !copied.contains(&module) {
                fs::copy(module, tree.join(format!("modules/{:02}", copied.len())))?;
                copied.push(module);
            }
        }
        let pack = "find . | busybox cpio -o -H newc > ../initramfs.cpio";
        run(Command::new("sh").args(["-c", pack]).current_dir(tree))?;
        Ok(directory.join("initramfs.cpio"))
    }
}

fn fetch(package: &str, architecture: &str, into: &Path) -> Result<()> {
    fs::remove_dir_all(into).ok();
    for directory in ["usr/bin", "usr/lib", "apt/partial"] {
        fs::create_dir_all(into.join(directory))?;
    }
    let is_foreign = run(Command::new("dpkg").arg("--print-architecture"))?.trim() != architecture;
    let apt = |program: &str| {
        let mut apt = Command::new(program);
        apt.current_dir(into);
        if is_foreign {
            // Lists of its own, so that this machine's apt does not learn of another architecture.
            apt.args(["Dir::State::Lists", "Dir::Cache"].map(|key| format!("-o{key}={}/apt", into.display())));
            apt.args(["APT::Architecture", "APT::Architectures"].map(|key| format!("-o{key}={architecture}")));
            apt.arg("-oDir::State::Status=/dev/null");
        }
        apt
    };
    if is_foreign {
        run(apt("apt-get").arg("update"))?;
    }
    // The usual package is empty, and depends on the current kernel.
    let needs = run(apt("apt-cache").args(["depends", package]))?;
    let mut current = needs.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
    let package = current.find(|name| name.starts_with("linux-image-")).unwrap_or(package);
    eprintln!("Fetching {package} and busybox-static for a virtual machine, which unpack to up to 400 MB");

    run(apt("apt-get").args(["download", package, "busybox-static"]))?;
    // Newer packages have under /usr what older ones have at the top.
    let unpack = "rm -r apt; ln -s usr/bin usr/lib .
        for deb in *.deb; do dpkg-deb --fsys-tarfile $deb | tar -x --keep-directory-symlink; rm $deb; done";
    run(Command::new("sh").args(["-ec", unpack]).current_dir(into))?;
    run(Command::new("depmod").arg("--basedir").arg(into).arg(release_in(into)?)).map(drop)
}

fn release_in(root: &Path) -> Result<String> {
    let first = fs::read_dir(root.join("lib/modules")).ok().and_then(|mut releases| releases.next());
    let entry = first.with_context(|| format!("{} holds no kernel; delete it, and try again", root.display()))??;
    Ok(entry.file_name().to_string_lossy().into_owned())
}

/// Runs a command that must succeed, and returns its standard output.
pub fn run(command: &mut Command) -> Result<String> {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    let output = command.env("PATH", path).output();
    let words: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).collect();
    let line = words.join(" ".as_ref()).to_string_lossy().into_owned();
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(output.status.success(), "`{line}` failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
