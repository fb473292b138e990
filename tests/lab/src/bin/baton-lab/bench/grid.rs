//! Idle control traffic on a grid of real nodes: Baton, and babeld with its defaults, side by side.

use std::thread;
use std::time::{Duration, Instant};

use baton_lab::{Host, Lab, Node, wait_within};

use super::report::{Report, Target};

const SIDE: usize = 10;
const NODES: usize = SIDE * SIDE;
const CONVERGENCE: Duration = Duration::from_secs(300);
/// Lets both finish what their start set off.
const SETTLING: Duration = Duration::from_secs(30);
/// Four of babeld's full updates.
const WINDOW: Duration = Duration::from_secs(64);

pub fn measure(report: &mut Report) {
    report.section(&format!("Idle control traffic sent per node, on a grid of {SIDE} by {SIDE}"));
    let lab = Lab::new();
    let builders: Vec<_> = (0..NODES).map(|index| lab.node(&format!("baton{index}"))).collect();
    let batons: Vec<_> = builders.iter().map(|builder| builder.host().clone()).collect();
    let start = |(builder, interfaces): (baton_lab::NodeBuilder, Vec<&str>)| {
        interfaces.iter().fold(builder, |node, name| node.interface("backbone", name, &[("kind", "wireless")])).start()
    };
    let nodes: Vec<Node> = builders.into_iter().zip(connect_grid(&lab, &batons)).map(start).collect();

    let babels: Vec<_> = (0..NODES).map(|index| lab.host(&format!("babel{index}"))).collect();
    let mut daemons = Vec::new();
    for (index, (host, interfaces)) in babels.iter().zip(connect_grid(&lab, &babels)).enumerate() {
        // One route for each node, as Baton has.
        host.ip(&format!("address add 2001:db8::{}/128 dev lo", index + 1));
        daemons.push(host.spawn(
            &[&["babeld", "-w", "-c", "/dev/null", "-I", "", "-S", "/run/babel-state"], &interfaces[..]].concat(),
        ));
    }

    for (node, babel) in nodes.iter().zip(&babels) {
        wait_within(CONVERGENCE, "Baton has every route", || (node.status().nodes == NODES).then_some(()));
        let routes =
            || babel.run("ip -6 route show proto babel").lines().filter(|route| route.contains(" via ")).count();
        wait_within(CONVERGENCE, "babeld has every route", || (routes() == NODES - 1).then_some(()));
    }
    thread::sleep(SETTLING);
    let before = [&batons, &babels].map(|hosts| (Instant::now(), bytes_sent(hosts)));
    thread::sleep(WINDOW);
    let [baton, babeld] = [(&batons, before[0]), (&babels, before[1])].map(|(hosts, (start, bytes))| {
        let seconds = start.elapsed().as_secs_f64();
        (bytes_sent(hosts) - bytes) as f64 * 8.0 / 1000.0 / seconds / NODES as f64
    });
    assert!(nodes.iter().all(|node| node.status().nodes == NODES), "the grid fell apart while it was measured");
    report.figure("babeld", babeld, "kbit/s", None);
    report.figure("Baton", baton, "kbit/s", None);
    report.figure("Baton, against babeld", baton / babeld, "times", Some(Target::AtMost(1.0)));
}

/// Joins each host to its neighbours, and gives each one's interfaces.
fn connect_grid(lab: &Lab, hosts: &[Host]) -> Vec<Vec<&'static str>> {
    let mut interfaces = vec![Vec::new(); NODES];
    for index in 0..NODES {
        let east = (index % SIDE + 1 < SIDE).then_some((index + 1, "east", "west"));
        let south = (index + SIDE < NODES).then_some((index + SIDE, "south", "north"));
        for (other, near, far) in east.into_iter().chain(south) {
            lab.veth((&hosts[index], near), (&hosts[other], far));
            interfaces[index].push(near);
            interfaces[other].push(far);
        }
    }
    interfaces
}

/// Whole frames, on the grid's links.
fn bytes_sent(hosts: &[Host]) -> u64 {
    let of_interface = |line: &str| {
        let (name, counters) = line.trim().split_once(':')?;
        let bytes = counters.split_whitespace().nth(8)?.parse::<u64>().ok()?;
        ["east", "west", "south", "north"].contains(&name).then_some(bytes)
    };
    hosts.iter().map(|host| host.read("/proc/thread-self/net/dev").lines().filter_map(of_interface).sum::<u64>()).sum()
}
