//! What Baton needs of the machine, whatever its interfaces: the kernel's parts, privileges, and a place for pins.

use std::{
    fs::{self, File},
    io::ErrorKind,
    path::Path,
};

use aya::{programs::ProgramType, sys::is_program_supported, util::KernelVersion};

use super::{Findings, Verdict};
use crate::{
    config::Config,
    kernel::pins::is_on_bpffs,
    operator::report::{ControlClient, Question},
    os::host::system,
};

const STANDARD_MOUNT: &str = "/sys/fs/bpf";
const OPTIONS: &str = "use a kernel with the options of deploy/kernel.config";

/// A module, and OpenWrt's package of it.
type Module = (&'static str, &'static str);
const VETH: Module = ("veth", "kmod-veth");
/// Not needed where the kernel has tcx.
const CLSACT: [Module; 2] = [("sch_ingress", "kmod-sched-core"), ("cls_bpf", "kmod-sched-bpf")];

pub fn kernel() -> Findings {
    let mut findings = Findings::default();
    let setting = |path: &str| Some(fs::read_to_string(Path::new("/proc/sys").join(path)).ok()?.trim().to_owned());
    let release = setting("kernel/osrelease").unwrap_or_default();
    if let Err(error) = system::check_kernel() {
        findings.problem(error, "install a newer kernel");
    }
    // Without the privileges, the refusal would say nothing about the kernel.
    if system::check_privileges().is_ok() {
        match is_program_supported(ProgramType::SchedClassifier) {
            Ok(true) => {}
            Ok(false) => findings.problem("the kernel cannot run BPF programs on packets", OPTIONS),
            Err(error) => findings.problem(
                format_args!("the kernel refuses to load a BPF program: {:#}", anyhow::Error::from(error)),
                format_args!("in a container, allow the bpf system call; elsewhere, {OPTIONS}"),
            ),
        }
    }
    // The programs' loops are callbacks, which the kernel runs only when it has compiled them.
    if setting("net/core/bpf_jit_enable").is_some_and(|value| value == "0") {
        findings.problem("the kernel's BPF compiler is off", "sysctl -w net.core.bpf_jit_enable=1");
    }
    if let Some(processor) = setting("kernel/arch").filter(|name| name.starts_with("armv") || name.ends_with("86")) {
        let fix = "boot a 64-bit kernel, which runs this same program";
        findings
            .problem(format_args!("the 32-bit kernel for {processor} cannot compile calls between BPF functions"), fix);
    }
    if let Err(error) = File::open("/dev/net/tun")
        && error.kind() != ErrorKind::PermissionDenied
    {
        let fix = "run `modprobe tun`; on OpenWrt, install kmod-tun; in a container, pass the device through";
        findings.problem(format_args!("cannot open /dev/net/tun: {error}"), fix);
    }
    if !Path::new("/proc/net/if_inet6").exists() {
        findings.warning("IPv6 is off, so this node has no IPv6 address or uplink", "boot without ipv6.disable=1");
    }
    let has_tcx = KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0));
    for (module, package) in [VETH].into_iter().chain(CLSACT.into_iter().filter(|_| !has_tcx)) {
        if !Path::new("/sys/module").join(module).exists() && lacks(&Path::new("/lib/modules").join(&release), module) {
            let fix = format_args!("on OpenWrt, install {package}; elsewhere, {OPTIONS}");
            findings.problem(format_args!("the kernel has no {module} module"), fix);
        }
    }
    findings.or_ok(format_args!("Linux {release} has what Baton needs"))
}

/// Whether the kernel whose modules are in `directory` is known to have none of that name, not even built in.
fn lacks(directory: &Path, module: &str) -> bool {
    let Ok(built_in) = fs::read_to_string(directory.join("modules.builtin")) else { return false };
    let loadable = fs::read_to_string(directory.join("modules.dep")).unwrap_or_default();
    let file = format!("{module}.ko");
    let is_listed =
        built_in.lines().chain(loadable.lines()).flat_map(|line| line.split('/')).any(|it| it.starts_with(&file));
    // OpenWrt keeps no list of its loadable modules.
    !is_listed && !directory.join(&file).exists()
}

pub fn privileges() -> Findings {
    let mut findings = Findings::default();
    if let Err(error) = system::check_privileges() {
        findings.quote(Verdict::Problem, error);
    }
    findings.or_ok("this user may run a node")
}

pub fn bpffs(config: &Config) -> Findings {
    let (mut findings, shown) = (Findings::default(), config.pin_dir.display());
    if !is_on_bpffs(&config.pin_dir) {
        let finding = format_args!("{shown} is not on a BPF file system");
        if config.pin_dir.starts_with(STANDARD_MOUNT) {
            let fix = format_args!(
                "mount -t bpf bpf {STANDARD_MOUNT}, or leave that to a node that has all of root's powers"
            );
            findings.warning(finding, fix);
        } else {
            findings.problem(finding, format_args!("set node.pin_dir to a folder under {STANDARD_MOUNT}"));
        }
    } else if config.pin_dir.join("attached").exists()
        && let Err(error) = (ControlClient { run_dir: &config.run_dir, node: None }).ask(Question::Status)
    {
        let why = error.to_string();
        findings.warning(
            format_args!("a node's programs are still forwarding, but {}", why.split("; ").next().unwrap_or_default()),
            "start the node again, which adopts them, or run `baton unload`",
        );
    }
    findings.or_ok(format_args!("{shown} is on a BPF file system"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_is_missing_only_if_the_kernels_lists_say_so() {
        let directory = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| fs::write(directory.path().join(name), text).unwrap();
        let missing = || ["veth", "sch_ingress", "cls_bpf"].map(|module| lacks(directory.path(), module));
        assert_eq!(missing(), [false; 3]);
        write("modules.builtin", "kernel/net/sched/sch_ingress.ko\nkernel/drivers/net/ibmveth.ko\n");
        assert_eq!(missing(), [true, false, true]);
        write("modules.dep", "kernel/drivers/net/veth.ko.xz:\n");
        write("cls_bpf.ko", "");
        assert_eq!(missing(), [false; 3]);
    }
}
