//! What an ordinary gateway with default limits takes from its machine.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{fs, thread};

use baton_lab::{Attach, Node};

use super::chain::{Chain, System};
use super::flows::Caller;
use super::report::{Report, Target};

const IDLE: Duration = Duration::from_secs(20);

pub fn measure(report: &mut Report) {
    report.section("A gateway with default limits");
    let chain = Chain::new(System::Baton(Attach::Tc));
    let gateway = chain.gateway();
    let (start, before) = (Instant::now(), cpu_time(gateway));
    thread::sleep(IDLE);
    let share = (cpu_time(gateway) - before).div_duration_f64(start.elapsed());
    report.figure("Controller, idle", share * 100.0, "% core", Some(Target::AtMost(1.0)));
    let resident = number_after("VmRSS:", &read(gateway, "status")).expect("the resident size") * 1024;
    report.figure("Controller, resident", resident as f64 / 1e6, "MB", Some(Target::AtMost(15.0)));
    report.figure("Maps, near-empty", map_megabytes(gateway), "MB", None);

    let settings = gateway.baton(&["check", "--config", baton_lab::CONFIG_FILE]).stdout;
    let settings: toml::Table = String::from_utf8_lossy(&settings).parse().expect("`baton check` prints TOML");
    // The real client and its one flow are there already.
    let [clients, flows] =
        ["clients", "flows"].map(|key| settings["limits"][key].as_integer().expect("a limit") as u32);
    Caller::with_crowd(&chain, clients - 1, flows - 1);
    let name = format!("Maps, with {clients} clients and {flows} flows");
    report.figure(&name, map_megabytes(gateway), "MB", Some(Target::AtMost(16.0)));
}

pub fn cpu_time(node: &Node) -> Duration {
    let of_thread = |thread: String| number_after("", &read(node, &format!("task/{thread}/schedstat")));
    Duration::from_nanos(list(node, "task").filter_map(of_thread).sum())
}

/// By the kernel's own account, of every map that the controller has open.
pub fn map_megabytes(node: &Node) -> f64 {
    let descriptors = list(node, "fdinfo").map(|descriptor| read(node, &format!("fdinfo/{descriptor}")));
    let maps = descriptors.filter_map(|info| number_after("map_id:", &info).zip(number_after("memlock:", &info)));
    maps.collect::<BTreeMap<_, _>>().values().sum::<u64>() as f64 / 1e6
}

/// Empty if the thread or descriptor has just gone.
fn read(node: &Node, file: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{file}", node.pid())).unwrap_or_default()
}

fn list(node: &Node, directory: &str) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(format!("/proc/{}/{directory}", node.pid())).expect("a running controller");
    entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok())
}

fn number_after(label: &str, text: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}
