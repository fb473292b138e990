//! The virtual machine. It sees this machine's files, read-only, and has no network device. It needs neither root nor
//! KVM.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use baton_vm::{Kernel, run};

const INSIDE: &str = "BATON_WIFI_INSIDE";

/// Names another kernel package than the distribution's usual one.
const CHOICE: &str = "BATON_WIFI_KERNEL";
const USUAL_PACKAGE: &str = "linux-image-amd64";

/// What it takes to mount this machine's files. Every other module is loaded from there.
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];
const BOOT_SCRIPTS: [(&str, &[u8]); 2] = [("init", include_bytes!("boot.sh")), ("init.sh", include_bytes!("init.sh"))];

/// While the machine works, its clock counts instructions, one for each nanosecond. So timing is that of a small
/// router, however slow the emulation is and whatever else runs beside it.
const CLOCK: &str = "shift=0,sleep=on";

pub fn is_inside() -> bool {
    env::var_os(INSIDE).is_some()
}

/// The kernel, which is fetched the first time.
pub fn fetch() -> Result<Kernel> {
    ensure!(env::consts::ARCH == "x86_64", "the virtual machine runs this machine's programs, which must be x86-64");
    Kernel::cached(&env::var(CHOICE).unwrap_or(USUAL_PACKAGE.to_owned()), "amd64")
        .with_context(|| format!("the virtual machine has no kernel; ${CHOICE} can name another Debian package"))
}

/// Runs this program in the machine, and passes on its output and its success.
pub fn run_self() -> Result<ExitCode> {
    let kernel = fetch()?;
    let exchange = Exchange(kernel.root().with_file_name(format!("run-{}", std::process::id())));
    fs::create_dir_all(exchange.0.join("logs"))?;
    fs::copy(env::current_exe()?, exchange.0.join("baton-wifi"))?;
    fs::copy(baton_lab::baton_binary(), exchange.0.join("baton"))?;
    fs::write(exchange.0.join("job"), job(&kernel))?;
    boot(&kernel, &kernel.initramfs(&exchange.0, &BOOT_MODULES, &BOOT_SCRIPTS)?, &exchange.0)?;

    if let Some(logs) = env::var_os("BATON_LAB_LOGS") {
        fs::create_dir_all(&logs)?;
        run(Command::new("cp").arg("-rT").arg(exchange.0.join("logs")).arg(logs))?;
    }
    let read = |name| fs::read_to_string(exchange.0.join(name)).context("the virtual machine ended before its job did");
    let status = read("status")?;
    print!("{}", read("output")?);
    Ok(if status.trim() == "0" { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The one directory that the machine can write to.
struct Exchange(PathBuf);

impl Drop for Exchange {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).ok();
    }
}

/// The shell commands that `init.sh` ends with.
fn job(kernel: &Kernel) -> String {
    let quoted = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let passed_on = ["BATON_LOG", "RUST_BACKTRACE"]
        .into_iter()
        .filter_map(|name| Some(format!("export {name}={}\n", quoted(&env::var(name).ok()?))));
    let arguments: Vec<_> = env::args().skip(1).map(|word| quoted(&word)).collect();
    format!(
        "{}export {INSIDE}=1\nunpacked={}\nset -- {}\n",
        passed_on.collect::<String>(),
        quoted(&kernel.root().to_string_lossy()),
        arguments.join(" ")
    )
}

fn boot(kernel: &Kernel, initramfs: &Path, exchange: &Path) -> Result<()> {
    let share = |tag: &str, path: &Path, options: &str| {
        let path = path.to_string_lossy().replace(',', ",,");
        ["-virtfs".to_owned(), format!("local,path={path},mount_tag={tag},security_model=none,{options}")]
    };
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none", "-serial", "stdio"])
        .args(["-accel", "tcg", "-cpu", "qemu64,+rdrand", "-smp", "1", "-m", "1024", "-icount", CLOCK])
        .args(share("host", Path::new("/"), "multidevs=remap,readonly=on"))
        .args(share("exchange", exchange, "multidevs=remap"))
        .args(["-append", "console=ttyS0 loglevel=3 panic=-1 mitigations=off cryptomgr.notests"])
        .arg("-kernel")
        .arg(kernel.image())
        .arg("-initrd")
        .arg(initramfs)
        .stdin(Stdio::null())
        .stdout(io::stderr());
    // SAFETY: the closure makes one system call without pointers. It ends the machine if this process is killed.
    unsafe {
        qemu.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        })
    };
    let status = qemu.status().context("cannot run qemu-system-x86_64; `cargo xtask wifi` installs it")?;
    ensure!(status.success(), "qemu ended with {status}");
    Ok(())
}
