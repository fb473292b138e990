//! What an operator sees: starting, failing to start, inspecting and removing a node.

use baton_lab::*;

/// Everything that Baton could leave on a machine. A TCX attachment lasts only as long as its pin or its process.
fn footprint(host: &Host) -> String {
    let kernel = host.run("ip -o link; ip -o -4 address; ip -4 route show table all; tc qdisc; nft list ruleset");
    kernel + &host.run("find /sys/fs/bpf -mindepth 1; find /run -type s")
}

/// A gateway that is installed but not running, and its footprint before Baton ever ran.
fn lone_gateway(lab: &Lab, internet: &Internet) -> (Node, String) {
    let node = lab.node("gate").backbone(&lab.radio("mesh0")).access(&lab.cable("eth0")).uplink(&internet.uplink());
    let node = node.install();
    wait_until("the links are up", || node.run("ip -o link").matches("state UP").count() == 3);
    let clean = footprint(&node);
    (node, clean)
}

#[test]
fn one_command_line_starts_a_node() {
    let lab = Lab::new();
    let (backbone, access, internet) = (lab.cable("eth0"), lab.cable("eth1"), lab.internet());
    let gate = lab.node("gate").backbone(&backbone).uplink(&internet.uplink()).install();
    let edge = lab.node("edge").backbone(&backbone).access(&access).install();
    gate.start_with(&["--backbone", "eth0", "--uplink", "wan0", "--key-file", KEY_FILE]);
    edge.start_with(&["--backbone", "eth0", "--access", "eth1", "--key-file", KEY_FILE]);
    wait_for_mesh(&[&gate, &edge]);

    let laptop = lab.client("laptop").on(&access).lease(Dhcp::Dhclient);
    Connection::open(&laptop, internet.server()).exchange(100_000);

    let address = laptop.address().to_string();
    for (command, word) in [("status", "gate"), ("nodes", "edge"), ("clients", &address), ("flows", &address)] {
        let table = String::from_utf8(gate.baton(&[command]).stdout).unwrap();
        assert!(table.contains(word), "`baton {command}` does not mention {word}:\n{table}");
    }
}

#[test]
fn a_node_with_another_key_stays_out_and_is_named() {
    let lab = Lab::new();
    let cable = lab.cable("eth0");
    let (ours, theirs) = (lab.node("ours").backbone(&cable).start(), lab.node("theirs").backbone(&cable).install());
    theirs.run(&format!("rm {KEY_FILE}"));
    assert!(theirs.baton(&["keygen", KEY_FILE]).status.success());
    theirs.start();
    wait_until("its messages are refused", || ours.dropped("bad_signature") > 0);
    wait_until("the log gives its address", || ours.log().contains(&cable.mac(&theirs).to_string()));
    assert_eq!((ours.status().nodes, theirs.status().nodes), (1, 1));
}

#[test]
fn bpftool_shows_the_pinned_maps_by_field_name() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let connection = Connection::open(&phone, mesh.server());

    let dump = |map: &str| mesh["gate"].run(&format!("bpftool map dump pinned $(find {PIN_DIR} -iname {map})"));
    for (map, field) in [("settings", "nearest_gateway"), ("clients", "servers"), ("links", "destination_mac")] {
        assert!(dump(map).contains(&format!("\"{field}\"")), "{map}: {}", dump(map));
    }
    assert!(dump("flows").contains(&format!("\"public_port\": {}", connection.source().port())), "{}", dump("flows"));
}

fn a_stopped_or_unloaded_node_leaves_nothing(attach: Attach) {
    let lab = Lab::attached(attach);
    let internet = lab.internet();
    let (node, clean) = lone_gateway(&lab, &internet);

    node.start();
    assert_eq!(node.run("ip link show mesh0").contains(" xdp "), attach == Attach::Xdp);
    assert!(node.stop().success());
    assert_eq!(footprint(&node), clean);

    node.start();
    node.kill();
    assert_ne!(footprint(&node), clean);
    for _ in 0..2 {
        let output = node.baton(&["unload", "--config", CONFIG_FILE]);
        assert!(output.status.success(), "{output:?}");
        assert_eq!(footprint(&node), clean);
    }
}
on_both_hooks!(a_stopped_or_unloaded_node_leaves_nothing);

#[test]
fn a_failed_start_says_why_and_leaves_nothing() {
    let lab = Lab::attached(Attach::Xdp);
    let internet = lab.internet();
    let (node, _) = lone_gateway(&lab, &internet);
    // A bridge has no native XDP. As the uplink it comes last, when the other interfaces are already attached.
    node.ip("link add br0 type bridge");
    let (clean, good, baton) = (footprint(&node), node.read(CONFIG_FILE), baton_binary());
    let fails = |config: &str, wrapper: &[&str], status: i32, words: &[&str]| {
        node.write(CONFIG_FILE, config);
        let output = node.try_run(&[&["timeout", "20"], wrapper, &[&baton, "run", "--config", CONFIG_FILE]].concat());
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{message}");
        assert!(words.iter().all(|word| message.contains(word)), "expected {words:?} in: {message}");
        assert_eq!(footprint(&node), clean, "after: {message}");
    };

    fails(&good.replace("key_file", "keyfile"), &[], 2, &["keyfile", "key_file", "line"]);
    fails(&good.replace("mesh.key", "absent.key"), &[], 2, &["absent.key", "baton keygen"]);
    fails(&good.replace("wan0", "br0"), &[], 1, &["br0", "tc"]);
    fails(&good, &["setpriv", "--bounding-set=-all", "--inh-caps=-all"], 1, &["CAP_"]);
}

#[test]
fn a_second_controller_is_refused_and_harms_nothing() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let call = Call::start(&phone, mesh.server());
    for command in ["run", "unload"] {
        let output = mesh["edge"].try_run(&["timeout", "20", &baton_binary(), command, "--config", CONFIG_FILE]);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
    }
    call.talk(10);
    assert_eq!((call.hang_up().lost(), mesh["edge"].status().clients), (0, 1));
}
