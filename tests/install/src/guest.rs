//! A virtual machine that takes the place of the scenario's gateway. QEMU runs on the gateway's lab machine, whose
//! interfaces are bridged to the guest's, so the guest can reach nothing but the lab.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use baton_lab::{CONFIG_FILE, KEY_FILE, Process, wait_for};
use tempfile::TempDir;

use crate::{platform::Platform, scenario::Scenario};

/// The machine's devices, and what `deploy/kernel.config` lists as modules.
const MODULES: [&str; 8] =
    ["virtio_pci", "virtio_blk", "virtio_console", "virtio_net", "tun", "veth", "sch_ingress", "cls_bpf"];

/// For one command, the boot before the first included. Emulation is slow, and only a failure waits this long.
const TIMEOUT: Duration = Duration::from_secs(600);

/// Starts the line with a command's exit status; see `agent.sh`.
const STATUS: &str = "exit status: ";

pub struct Guest {
    agent: UnixStream,
    _qemu: Process,
    _files: TempDir,
}

impl Guest {
    /// Boots into BusyBox, or into the system in the tar file `root`. The `given` files appear in `/given`, with the
    /// gateway's `baton.toml` and `mesh.key`.
    pub fn boot(scenario: &Scenario, platform: Platform, root: Option<&Path>, given: &[(&str, &[u8])]) -> Result<Self> {
        let (gate, kernel, directory) = (&scenario.gate, platform.kernel()?, tempfile::tempdir()?);
        let mut qemu = format!(
            "{} -nodefaults -no-reboot -display none -serial file:/dev/stdout -accel tcg -m 1024 \
             -chardev socket,id=agent,path=/run/agent -device virtio-serial-pci -device virtserialport,chardev=agent",
            platform.emulator()
        );
        let route = gate.run("ip -4 route show default");
        let mut network = String::new();
        for (number, medium) in [&scenario.air, scenario.uplink.cable()].into_iter().enumerate() {
            let (name, mac) = (medium.interface(), medium.mac(gate));
            gate.sysctl("net/ipv6/conf/all/disable_ipv6", "1");
            // The guest takes over the name and the addresses.
            gate.ip(&format!(
                "address flush dev {name}
                link add bridge{number} up type bridge mcast_snooping 0
                tuntap add tap{number} mode tap
                link set tap{number} master bridge{number} up
                link set {name} address 02:00:00:00:00:0{number} master bridge{number}"
            ));
            qemu += &format!(" -netdev tap,id={name},ifname=tap{number},script=no,downscript=no");
            qemu += &format!(" -device virtio-net-pci,netdev={name},mac={mac},romfile=");
            network += &format!("ip link set eth{number} name {name}\nip link set {name} up\n");
        }
        network += &format!("ip address add {}/29 dev wan0\nip route add {route}", scenario.uplink.address());

        let (config, key) = (gate.read(CONFIG_FILE), gate.read(KEY_FILE));
        let own = [
            ("init", include_str!("init.sh")),
            ("agent", include_str!("agent.sh")),
            ("network", &network),
            ("baton.toml", &config),
            ("mesh.key", &key),
        ];
        let files = [&own.map(|(name, text)| (name, text.as_bytes())), given].concat();
        let initramfs = kernel.initramfs(directory.path(), &MODULES, &files)?.display().to_string();
        let image = kernel.image().display().to_string();
        let options = format!("console={} loglevel=3 panic=-1 mitigations=off cryptomgr.notests", platform.console());
        let drive = root.map(|root| format!("if=virtio,format=raw,readonly=on,file={}", root.display()));
        let mut words: Vec<_> = qemu.split_whitespace().collect();
        words.extend(["-kernel", &image, "-initrd", &initramfs, "-append", &options]);
        words.extend(drive.iter().flat_map(|drive| ["-drive", drive]));

        let listener = gate.enter(|| UnixListener::bind("/run/agent"))?;
        listener.set_nonblocking(true)?;
        let qemu = gate.spawn(&words);
        let (agent, _) = wait_for("QEMU starts", || listener.accept().ok());
        agent.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self { agent, _qemu: qemu, _files: directory })
    }

    /// Runs a line of shell commands that must all succeed, and returns what they printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        writeln!(&self.agent, "{line}").expect("the virtual machine has ended");
        let mut output = String::new();
        for printed in BufReader::new(&self.agent).lines().map_while(Result::ok) {
            if let Some(status) = printed.strip_prefix(STATUS) {
                assert_eq!(status, "0", "`{line}` failed:\n{output}");
                return output.trim_end().to_owned();
            }
            output += &format!("{printed}\n");
        }
        panic!("the virtual machine did not finish `{line}`:\n{output}");
    }
}
