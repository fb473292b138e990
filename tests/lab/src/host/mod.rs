//! A machine in the lab: its own network, host name and state directories, over the real machine's programs.

mod files;
mod process;

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Arc, Mutex};
use std::{fmt, panic, thread};

use nix::sched::{CloneFlags, setns, unshare};

use crate::Stack;
pub use process::Process;
pub(crate) use process::{Reaper, set_niceness};

/// An Ethernet address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A handle to one machine. The machine lasts as long as its lab.
#[derive(Clone)]
pub struct Host(Arc<Machine>);

struct Machine {
    name: String,
    stack: Stack,
    network: File,
    mounts: File,
    host_name: File,
    reaper: Arc<Reaper>,
    switch_ports: Mutex<Vec<SwitchPort>>,
}

/// The far end of one of a machine's interfaces: a port of a medium's bridge.
pub(crate) struct SwitchPort {
    pub switch: Host,
    pub name: String,
    pub bridge: String,
    pub learns: bool,
}

impl SwitchPort {
    /// The commands that put the port into its bridge, which forgets the port's settings when it leaves.
    pub fn connect(&self) -> String {
        let Self { name: port, bridge, .. } = self;
        let learning = if self.learns { "on" } else { "off" };
        let set = format!("link set {port} type bridge_slave");
        format!("link set {port} master {bridge} up\n{set} learning {learning}\n{set} fdb_flush\n")
    }
}

impl Host {
    pub(crate) fn new(name: &str, stack: Stack, reaper: Arc<Reaper>) -> Self {
        let [network, mounts, host_name] = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWUTS)
                .expect("making namespaces, which needs CAP_SYS_ADMIN");
            nix::unistd::sethostname(name).expect("setting the host name");
            files::make_private().expect("giving a lab machine its own directories");
            ["net", "mnt", "uts"].map(|kind| File::open(format!("/proc/thread-self/ns/{kind}")).expect("a namespace"))
        });
        let name = name.to_owned();
        let host =
            Self(Arc::new(Machine { name, stack, network, mounts, host_name, reaper, switch_ports: Mutex::default() }));
        host.ip("link set lo up");
        // A new namespace copies these from the real machine.
        for setting in ["ip_forward", "conf/all/rp_filter", "conf/default/rp_filter"] {
            host.sysctl(&format!("net/ipv4/{setting}"), "0");
        }
        host
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// That of its lab.
    pub fn stack(&self) -> Stack {
        self.0.stack
    }

    /// Runs `work` on this machine. Sockets and files that it opens stay there, whichever thread uses them later.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_FS).expect("detaching a thread from the process's root");
            for namespace in [&self.0.network, &self.0.mounts, &self.0.host_name] {
                setns(namespace, CloneFlags::empty()).expect("entering a namespace");
            }
            work()
        })
    }

    /// Runs a shell command line that must succeed, and returns its standard output.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.run_args(&["sh", "-ec", line])
    }

    /// Like [`Host::run`], without a shell.
    #[track_caller]
    pub fn run_args(&self, args: &[&str]) -> String {
        self.feed(args, "")
    }

    /// Runs a program to its end, whatever its exit status.
    pub fn try_run(&self, args: &[&str]) -> Output {
        self.output(args, "")
    }

    /// Runs `ip` commands, one a line.
    #[track_caller]
    pub fn ip(&self, lines: &str) -> String {
        self.feed(&["ip", "-batch", "-"], &format!("{lines}\n"))
    }

    /// Applies an nftables script as one transaction.
    #[track_caller]
    pub fn nft(&self, script: &str) {
        self.feed(&["nft", "-f", "-"], &format!("{script}\n"));
    }

    /// Sets a kernel parameter, named by its path under `/proc/sys`.
    pub fn sysctl(&self, path: &str, value: &str) {
        self.write(&format!("/proc/sys/{path}"), value);
    }

    /// Starts a program in the background.
    pub fn spawn(&self, args: &[&str]) -> Process {
        Process::start(self, args)
    }

    pub fn read(&self, path: &str) -> String {
        self.enter(|| fs::read_to_string(path)).unwrap_or_else(|error| panic!("{}: {path}: {error}", self.name()))
    }

    /// Writes a file, making its directory. Only the paths listed in `host/files.rs` are this machine's own.
    pub fn write(&self, path: &str, contents: &str) {
        let directory = Path::new(path).parent().expect("a file is in a directory");
        self.enter(|| fs::create_dir_all(directory).and_then(|()| fs::write(path, contents)))
            .unwrap_or_else(|error| panic!("{}: {path}: {error}", self.name()));
    }

    /// Cuts the machine off from every medium at once. Nobody loses carrier, so nobody is told.
    pub fn silence(&self) {
        self.on_each_switch_port(|port| format!("link set {} nomaster\n", port.name));
    }

    /// Undoes [`Host::silence`].
    pub fn unsilence(&self) {
        self.on_each_switch_port(SwitchPort::connect);
    }

    fn on_each_switch_port(&self, command: impl Fn(&SwitchPort) -> String) {
        let switch_ports = self.0.switch_ports.lock().unwrap();
        let first = switch_ports.first().unwrap_or_else(|| panic!("{} has joined no medium", self.name()));
        first.switch.ip(&switch_ports.iter().map(command).collect::<String>());
    }

    pub(crate) fn switch_ports(&self) -> &Mutex<Vec<SwitchPort>> {
        &self.0.switch_ports
    }

    /// A path by which programs such as `ip` can name this machine's network namespace.
    pub fn network_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.network.as_raw_fd())
    }

    #[track_caller]
    fn feed(&self, args: &[&str], input: &str) -> String {
        let Output { status, stdout, stderr } = self.output(args, input);
        let complaint = String::from_utf8_lossy(&stderr);
        assert!(status.success(), "{}: `{}` ended with {status}\n{input}{complaint}", self.name(), args.join(" "));
        String::from_utf8_lossy(&stdout).into_owned()
    }

    fn output(&self, args: &[&str], input: &str) -> Output {
        let mut child = self.start(args, [Stdio::piped(), Stdio::piped(), Stdio::piped()]);
        // A program that ends without reading its input explains itself by its status.
        child.stdin.take().expect("a pipe").write_all(input.as_bytes()).ok();
        child.wait_with_output().expect("waiting for a child")
    }

    fn start(&self, args: &[&str], [stdin, stdout, stderr]: [Stdio; 3]) -> Child {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        self.enter(|| {
            self.0.reaper.adopt_children();
            Command::new(args[0]).args(&args[1..]).env("PATH", path).stdin(stdin).stdout(stdout).stderr(stderr).spawn()
        })
        .unwrap_or_else(|error| panic!("cannot run {}: {error}; `cargo xtask test` installs the lab's tools", args[0]))
    }
}

/// Namespaces belong to a thread, so work that changes them gets a thread that ends with it.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
