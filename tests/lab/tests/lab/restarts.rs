//! Controllers that are killed, upgraded and stopped while clients talk.

use baton_lab::*;

/// A client two hops from its gateway, with a call, a download and a connection that stays idle.
pub struct Busy {
    pub phone: Client,
    pub call: Call,
    download: Download,
    idle: Connection,
}

impl Busy {
    pub fn at(mesh: &Mesh, node: &str) -> Self {
        let phone = mesh.client("phone", node, Dhcp::Udhcpc);
        let (idle, download) = (Connection::open(&phone, mesh.server()), Download::start(&phone, mesh.server()));
        Self { call: Call::start(&phone, mesh.server()), phone, download, idle }
    }

    #[track_caller]
    pub fn assert_undisturbed(self) {
        self.call.talk(25);
        let report = self.call.hang_up();
        assert_eq!((report.lost(), report.up.sources.len()), (0, 1), "{report:?}");
        self.download.finish().expect("an unbroken download");
        self.idle.exchange(10_000);
    }
}

/// Counts the times that a controller has adopted pinned maps and ended its graceful restart.
pub fn adoptions(node: &Node) -> usize {
    node.log().matches("the graceful restart has ended").count()
}

fn program_on(node: &Node, interface: &str) -> String {
    let index = node.run(&format!("ip -o link show {interface} | cut -d: -f1"));
    node.run(&format!(
        "bpftool link show pinned {PIN_DIR}/attached/{}/tc || tc filter show dev {interface} ingress",
        index.trim()
    ))
}

pub fn restart_of_each_controller_loses_nothing(handoff: Handoff, lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), handoff, "gate* - relay - edge");
    let busy = Busy::at(&mesh, "edge");
    for node in mesh.nodes() {
        node.kill();
        busy.call.talk(50);
        node.start();
        wait_until("its graceful restart has ended", || adoptions(node) == 1);
        wait_for_mesh(&mesh.nodes());
        node.wait_for_server(&busy.phone, &mesh["edge"]);
    }
    let listed = mesh["edge"].clients().remove(0);
    assert_eq!(listed.ipv4, busy.phone.current_address());
    assert!(busy.phone.current_ipv6().is_none_or(|address| listed.ipv6 == [address]), "{listed:?}");
    assert_eq!(mesh["gate"].flows().len(), 3);
    Udp::open(&busy.phone).round_trip(100, &Udp::listen(mesh.server(), 0));
    busy.assert_undisturbed();
}
variants!(restart_of_each_controller_loses_nothing {
    steered_tc(Handoff::Steered, Attach::Tc),
    association_xdp(Handoff::Association, Attach::Xdp),
});

#[test]
fn an_upgrade_with_new_table_sizes_loses_nothing() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - relay - edge");
    let busy = Busy::at(&mesh, "edge");
    for node in mesh.nodes() {
        let (config, program) = (node.read(CONFIG_FILE), program_on(node, "mesh0"));
        node.write(CONFIG_FILE, &format!("{config}\n[limits]\nflow = 1"));
        let refused = node.baton(&["upgrade"]);
        assert!(String::from_utf8_lossy(&refused.stderr).contains("limits.flows"), "{refused:?}");
        assert_eq!((refused.status.code(), &program_on(node, "mesh0")), (Some(1), &program));

        node.write(CONFIG_FILE, &format!("{config}\n[limits]\nnodes = 11\nclients = 22\nflows = 33"));
        assert!(node.baton(&["upgrade"]).status.success());
        assert_ne!(program_on(node, "mesh0"), program);
        assert!(node.run(&format!("bpftool map show pinned {PIN_DIR}/clients")).contains("max_entries 22 "));
        wait_until("its graceful restart has ended", || adoptions(node) == 1);
    }
    busy.assert_undisturbed();
}

#[test]
fn a_restart_removes_what_is_no_longer_true() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "left - right");
    let left = &mesh["left"];
    let is_empty = |map| left.run(&format!("bpftool --json map dump pinned {PIN_DIR}/{map}")).trim() == "[]";
    left.kill();
    mesh["right"].stop();
    assert!(!is_empty("links") && !is_empty("routes"));
    left.start();
    wait_until("the old neighbour is forgotten", || is_empty("links") && is_empty("routes"));
}

/// The way of kernels before 6.6.
#[test]
fn clsact_filters_are_swapped_and_unloaded() {
    let lab = Lab::new();
    let cable = lab.cable("eth0");
    let node = lab.node("old").backbone(&cable).access(&cable).install();
    let _other = lab.node("new").backbone(&cable).start();
    let footprint =
        || node.run("tc qdisc; tc filter show dev eth0 ingress; bridge fdb | sed -n /^02/p; find /sys/fs/bpf");
    let clean = footprint();
    let mut seen = Vec::new();
    for _ in 0..2 {
        let controller = node.spawn(&["env", "BATON_CLSACT=1", &baton_binary(), "run", "--config", CONFIG_FILE]);
        wait_until("the link is up", || controller.log().contains("link to new is up"));
        assert_eq!(footprint().matches("direct-action").count(), 1, "{}", footprint());
        assert!(!seen.contains(&footprint()) && footprint().contains("dev eth0 self permanent"), "{}", footprint());
        seen.push(footprint());
        controller.signal(nix::sys::signal::SIGKILL);
        controller.wait();
    }
    assert!(node.baton(&["unload"]).status.success());
    assert_eq!(footprint(), clean);
}

#[test]
fn a_stopping_relay_and_a_stopping_server_hand_over_first() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Steered, "gate* - left - edge, gate - right - edge, gate - spare");
    let busy = Busy::at(&mesh, "edge");
    let relay = mesh["edge"].route_to(&mesh["gate"]).and_then(|route| route.next_hop).expect("a route");
    assert!(mesh[&relay].stop().success());
    busy.call.talk(25);

    mesh.access.link(&busy.phone, &mesh["spare"]);
    assert!(mesh["edge"].stop().success());
    mesh["gate"].wait_for_server(&busy.phone, &mesh["spare"]);
    busy.assert_undisturbed();
}

fn late_radio_is_awaited_and_comes_back_with_a_new_index(attach: Attach) {
    let lab = Lab::attached(attach);
    let (cable, radio) = (lab.cable("eth0"), lab.cable("wlan0"));
    let other = lab.node("other").backbone(&radio).start();
    let node = lab.node("late").access(&cable).interface("backbone", "wlan0", &[]).start();
    for round in 1..=2 {
        wait_until("it says what it waits for", || {
            node.log().matches("waiting for backbone interface \"wlan0\"").count() == round
        });
        wait_for_mesh(&[&node]);
        radio.join(&node);
        wait_for_mesh(&[&node, &other]);
        // The cable, the radio, and the port of the node's own host.
        assert_eq!(node.run(&format!("ls {PIN_DIR}/attached")).lines().count(), 3);
        radio.leave(&node);
    }
}
on_both_hooks!(late_radio_is_awaited_and_comes_back_with_a_new_index);

#[test]
fn an_interface_that_cannot_serve_is_refused_with_the_fix() {
    let lab = Lab::new();
    let node = lab.node("node").access(&lab.cable("eth0")).install();
    node.ip("link add br0 type bridge\nlink set eth0 master br0");
    for (interface, words) in [("wlan9", "does not exist; this host has lo, eth0, br0"), ("eth0", "bridge \"br0\"")] {
        let output = node.try_run(&["timeout", "20", &baton_binary(), "run", "--access", interface]);
        assert!(
            output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
    node.start_with(&["--access", "br0"]);
    assert!(node.run("ip link show br0").contains(",UP"));
}
