//! Background programs, and the guarantee that none outlives its lab.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::{env, thread};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Host, on_own_thread};
use crate::wait_for;

/// How much of each log a failure shows. `$BATON_LAB_LOGS` names a directory that gets all of it.
const SHOWN_LINES: usize = 30;

/// The first process of a lab's PID namespace: a `cat` that reads a pipe from us. The pipe closes when the lab is
/// dropped or this process dies, even by SIGKILL. Then `cat` ends, and the kernel kills the rest of the namespace.
pub(crate) struct Reaper {
    init: Child,
    namespace: File,
}

impl Reaper {
    pub fn start() -> Self {
        let init = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWPID).expect("making a PID namespace, which needs CAP_SYS_ADMIN");
            Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::null()).spawn()
        });
        let init = init.expect("starting cat");
        let namespace = File::open(format!("/proc/{}/ns/pid", init.id())).expect("the lab's PID namespace");
        Self { init, namespace }
    }

    /// Puts the calling thread's future children in the lab.
    pub fn adopt_children(&self) {
        setns(&self.namespace, CloneFlags::CLONE_NEWPID).expect("entering the lab's PID namespace");
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.init.wait().ok();
    }
}

/// A program running on a lab machine. Dropping it kills it, and shows its log if the test is failing.
pub struct Process {
    host: Host,
    program: String,
    child: Mutex<Child>,
    log: File,
}

impl Process {
    pub(super) fn start(host: &Host, args: &[&str]) -> Self {
        let log = File::from(memfd_create(c"log", MFdFlags::MFD_CLOEXEC).expect("a file in memory"));
        let to_log = || Stdio::from(log.try_clone().expect("a spare file descriptor"));
        let child = Mutex::new(host.start(args, [Stdio::null(), to_log(), to_log()]));
        let program = args[0].rsplit('/').next().unwrap_or_default().to_owned();
        Self { host: host.clone(), program, child, log }
    }

    /// The process id as the real machine sees it.
    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    /// Everything written to standard output and standard error so far.
    pub fn log(&self) -> String {
        let bytes = fs::read(format!("/proc/self/fd/{}", self.log.as_raw_fd())).expect("reading a log");
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The exit status, if the program has ended.
    pub fn ended(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().expect("asking after a child")
    }

    pub(crate) fn set_niceness(&self, niceness: i32) {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).into_iter().flatten().flatten();
        for id in threads.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
            set_niceness(id, niceness);
        }
    }

    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        wait_for(&format!("{} on {} ends", self.program, self.host.name()), || self.ended())
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        assert_eq!(self.ended(), None, "{} on {} has already ended", self.program, self.host.name());
        kill(Pid::from_raw(self.id() as i32), signal).expect("signalling a child");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(child) = self.child.get_mut() {
            child.kill().and_then(|()| child.wait()).ok();
        }
        if let Some(directory) = env::var_os("BATON_LAB_LOGS") {
            let test = thread::current().name().unwrap_or("lab").replace("::", "-");
            let file = format!("{test}.{}.{}.{}.log", self.host.name(), self.program, self.id());
            fs::create_dir_all(&directory).and_then(|()| fs::write(Path::new(&directory).join(file), self.log())).ok();
        }
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(SHOWN_LINES)..].join("\n");
            eprintln!("---- {} on {} ----\n{tail}", self.program, self.host.name());
        }
    }
}

/// Sets the priority of one thread; 0 is the calling one. Where that is refused, the lab runs at normal priority.
pub(crate) fn set_niceness(thread: u32, niceness: i32) {
    // SAFETY: a system call without pointers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, thread, niceness) };
}
