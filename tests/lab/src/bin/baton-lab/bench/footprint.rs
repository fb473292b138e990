//! What an ordinary gateway with default limits takes from its machine.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{fs, thread};

use baton_lab::{Attach, Node};
use baton_schema::{Client, Flow, FlowKey, Ip, Mac, NodeId, Return, ReturnKey, Route};

use super::chain::Chain;
use super::maps;
use super::report::{Report, Target};
use super::system::System;

const IDLE: Duration = Duration::from_secs(20);

pub fn measure(report: &mut Report) {
    report.section("A gateway with default limits");
    let chain = Chain::new(System::Baton(Attach::Tc));
    let gateway = chain.gateway();
    let (start, before) = (Instant::now(), cpu_time(gateway));
    thread::sleep(IDLE);
    let share = (cpu_time(gateway) - before).div_duration_f64(start.elapsed());
    report.figure("Controller, idle", share * 100.0, "% core", Some(Target::AtMost(1.0)));
    report.figure("Controller, resident", resident_megabytes(gateway), "MB", Some(Target::AtMost(15.0)));
    report.figure("Maps, near-empty", map_megabytes(gateway), "MB", None);

    let settings = gateway.baton(&["check", "--config", baton_lab::CONFIG_FILE]).stdout;
    let settings: toml::Table = String::from_utf8_lossy(&settings).parse().expect("`baton check` prints TOML");
    let [clients, flows] = ["clients", "flows"].map(|key| settings["limits"][key].as_integer().expect("a limit"));
    chain.pause();
    fill_tables(gateway);
    let name = format!("Maps, full with {clients} clients and {flows} flows");
    report.figure(&name, map_megabytes(gateway), "MB", Some(Target::AtMost(16.0)));
}

/// Every table whose size is a setting.
fn fill_tables(node: &Node) {
    let address = |number: u32| Ip::v4(number.to_be_bytes());
    maps::fill::<_, Route>(node, "ROUTES", NodeId);
    maps::fill::<_, Client>(node, "CLIENTS", |number| Mac(std::array::from_fn(|at| address(number).0[10 + at])));
    maps::fill::<_, Mac>(node, "ADDRESSES", address);
    maps::fill::<_, u8>(node, "HOMES", address);
    maps::fill::<_, u32>(node, "FLOW_COUNTS", address);
    maps::fill::<_, Flow>(node, "FLOWS", |number| FlowKey { remote: address(number), ..FlowKey::default() });
    maps::fill::<_, Return>(node, "RETURNS", |number| ReturnKey { remote: address(number), ..ReturnKey::default() });
}

pub fn cpu_time(node: &Node) -> Duration {
    let of_thread = |thread: String| number_after("", &read(node, &format!("task/{thread}/schedstat")));
    Duration::from_nanos(list(node, "task").filter_map(of_thread).sum())
}

pub fn resident_megabytes(node: &Node) -> f64 {
    node.resident_kb() as f64 * 1024.0 / 1e6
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
