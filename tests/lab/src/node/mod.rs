//! Nodes: machines that run the real `baton` binary with its default paths.

mod builder;
mod queries;
mod start_permit;

use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::process::{ExitStatus, Output};
use std::sync::Mutex;
use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::Signal::{self, SIGCONT, SIGHUP, SIGKILL, SIGSTOP, SIGTERM};

use crate::lab::NICENESS;
use crate::{Host, Process, baton_binary, wait_within};
pub use builder::NodeBuilder;
pub use queries::{ClientRow, FlowRow, NodeRow, Status, wait_for_mesh};
use start_permit::StartPermit;

pub const CONFIG_FILE: &str = "/etc/baton/baton.toml";
pub const KEY_FILE: &str = "/etc/baton/mesh.key";
pub const PIN_DIR: &str = "/sys/fs/bpf/baton";

/// Where a node has a `baton` of its own.
const OWN_BINARY: &str = "/run/bin/baton";

/// The verifier keeps a core busy while a node starts, which must not delay the packets of labs next door.
const STARTING_NICENESS: i32 = -5;

/// A start is all computation, so it can take long on a busy machine.
const START_LIMIT: Duration = Duration::from_secs(120);

/// A node of the mesh. It is also a [`Host`]. If the test fails, it shows its drops and the end of its log.
pub struct Node {
    /// Every controller started so far; the last is the current one.
    controllers: Mutex<Vec<Process>>,
    /// The `baton` that the node runs, by a path on the node.
    binary: Mutex<String>,
    host: Host,
}

impl Node {
    fn new(host: Host) -> Self {
        Self { controllers: Mutex::default(), binary: Mutex::new(baton_binary()), host }
    }

    /// Makes the program at `path` this node's `baton`. As with a package, each takes the place of the last, and a
    /// controller that is running goes on until `baton upgrade` or a restart.
    pub fn install_binary(&self, path: &str) {
        self.run(&format!("test -e {OWN_BINARY} || install -D /dev/null {OWN_BINARY}"));
        self.run_args(&["mount", "--bind", path, OWN_BINARY]);
        *self.binary.lock().unwrap() = OWN_BINARY.to_owned();
    }

    /// Whether the controller is a process of the program at `path`.
    pub fn runs(&self, path: &str) -> bool {
        let file = |path: &str| fs::metadata(path).map(|it| (it.dev(), it.ino())).expect("a program's file");
        file(&format!("/proc/{}/exe", self.pid())) == file(path)
    }

    /// Starts a controller with the node's config file, and waits until it answers.
    #[track_caller]
    pub fn start(&self) {
        self.start_with(&["--config", CONFIG_FILE]);
    }

    /// Starts `baton run ARGS`, and waits until it answers.
    #[track_caller]
    pub fn start_with(&self, args: &[&str]) {
        // A restart cannot wait: the neighbours give up on a controller that stays dead.
        let is_first = self.controllers.lock().unwrap().is_empty();
        let _permit = is_first.then(StartPermit::take);
        let controller = self.spawn(&[&[self.binary().as_str(), "run"], args].concat());
        controller.set_niceness(STARTING_NICENESS);
        self.controllers.lock().unwrap().push(controller);
        wait_within(START_LIMIT, &format!("{} answers", self.name()), || {
            assert_eq!(self.controller(Process::ended), None, "{} did not start", self.name());
            self.baton(&["status"]).status.success().then_some(())
        });
        self.controller(|controller| controller.set_niceness(NICENESS));
    }

    /// Runs `baton ARGS` on this node to its end.
    pub fn baton(&self, args: &[&str]) -> Output {
        self.try_run(&[&[self.binary().as_str()], args].concat())
    }

    /// Freezes the controller. The kernel goes on forwarding.
    pub fn pause(&self) {
        self.signal(SIGSTOP);
    }

    pub fn resume(&self) {
        self.signal(SIGCONT);
    }

    pub fn reload(&self) {
        self.signal(SIGHUP);
    }

    /// Asks the controller to end, and waits until it has.
    pub fn stop(&self) -> ExitStatus {
        self.signal(SIGTERM);
        self.controller(Process::wait)
    }

    /// Kills the controller. The kernel goes on forwarding.
    pub fn kill(&self) {
        self.signal(SIGKILL);
        self.controller(Process::wait);
    }

    /// Pulls the plug: from one instant to the next the node sends and forwards nothing.
    pub fn lose_power(&self) {
        self.silence();
        self.kill();
    }

    pub fn signal(&self, signal: Signal) {
        self.controller(|controller| controller.signal(signal));
    }

    /// The process id of the controller on the real machine.
    pub fn pid(&self) -> u32 {
        self.controller(Process::id)
    }

    /// The controller's resident memory.
    pub fn resident_kb(&self) -> u64 {
        self.memory_kb("VmRSS:")
    }

    /// The part of that which it has written to, and so without its code.
    pub fn written_kb(&self) -> u64 {
        self.memory_kb("RssAnon:")
    }

    fn memory_kb(&self, label: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("a running controller");
        let figure = status.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok());
        figure.expect("a process has a resident size")
    }

    /// What this node's controllers have logged. `$BATON_LOG` reaches them.
    pub fn log(&self) -> String {
        self.controllers.lock().unwrap().iter().map(Process::log).collect()
    }

    fn binary(&self) -> String {
        self.binary.lock().unwrap().clone()
    }

    fn has_uplink(&self) -> bool {
        self.read(CONFIG_FILE).contains("[uplink]")
    }

    fn controller<T>(&self, act: impl FnOnce(&Process) -> T) -> T {
        act(self.controllers.lock().unwrap().last().expect("a node that was started"))
    }
}

impl Deref for Node {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let started = self.controllers.get_mut().is_ok_and(|controllers| !controllers.is_empty());
        if thread::panicking() && started {
            // The time-out is for a controller that is paused or stuck.
            let answer = self.try_run(&["timeout", "1", &self.binary(), "drops", "--json"]).stdout;
            let mut drops: serde_json::Map<_, _> = serde_json::from_slice(&answer).unwrap_or_default();
            drops.retain(|_, count| count != 0);
            eprintln!("---- drops on {}: {}", self.name(), serde_json::Value::from(drops));
        }
    }
}
