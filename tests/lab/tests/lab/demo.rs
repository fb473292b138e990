//! The demo, run as a user runs it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use baton_lab::wait_until;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

fn demo() -> Command {
    let mut command = Command::new("env");
    // A test run in the background inherits an ignored SIGINT.
    command.args(["--default-signal=INT", env!("CARGO_BIN_EXE_baton-lab"), "demo"]);
    command
}

#[test]
fn the_demo_shows_handoffs_a_change_of_gateway_and_a_table() {
    let output = demo().output().unwrap();
    let [story, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{story}{errors}");
    let line = |words: &str| story.lines().find(|line| line.contains(words)).unwrap_or_else(|| panic!("{story}"));

    line("handoff: cafe -> station");
    assert!(
        line("change of gateway").ends_with("(station)") && line("the call from").ends_with("(library)"),
        "{story}"
    );
    for direction in ["to the client", "from the client"] {
        assert_eq!(line(direction).split_whitespace().nth(4), Some("0"), "packets were lost:\n{story}");
    }
}

#[test]
fn an_interrupted_demo_leaves_nothing_running() {
    let mut demo = demo().stdout(Stdio::piped()).spawn().unwrap();
    let mut story = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(story.any(|line| line.unwrap().contains("a call and a download begin")));
    let parent = format!("PPid:\t{}\n", demo.id());
    let is_child = |path: &PathBuf| fs::read_to_string(path.join("status")).is_ok_and(|text| text.contains(&parent));
    let children: Vec<_> = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path()).filter(is_child).collect();
    assert!(children.len() > 5, "{children:?}");

    kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
    demo.wait().unwrap();

    // A process that has ended has no namespaces, even while it waits to be reaped.
    wait_until("every process of the lab has ended", || !children.iter().any(|child| child.join("ns/net").exists()));
}
