//! `baton doctor` on machines with real faults. Where a fix is a command, the tests run it as it was printed.

use std::net::UdpSocket;

use baton_lab::*;
use serde::Deserialize;

#[derive(Debug, Deserialize)]
struct Finding {
    check: String,
    verdict: String,
    finding: String,
    fix: Option<String>,
}

/// What is not in order, by `WRAPPER baton doctor FLAGS`.
fn complaints_of(node: &Node, wrapper: &[&str], flags: &[&str]) -> Vec<Finding> {
    let output = node.try_run(&[wrapper, &[&baton_binary(), "doctor", "--json"], flags].concat());
    let mut findings: Vec<Finding> = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert!(findings.iter().all(|it| it.fix.is_none() == (it.verdict == "ok")), "{findings:#?}");
    assert_eq!(output.status.code(), Some(findings.iter().any(|it| it.verdict == "problem").into()), "{output:?}");
    findings.retain(|it| it.verdict != "ok");
    findings
}

fn complaints(node: &Node) -> Vec<Finding> {
    complaints_of(node, &[], &[])
}

/// Asserts that the complaints are exactly these: each a check, a verdict, and words of its finding or its fix.
#[track_caller]
fn expect(found: &[Finding], expected: &[(&str, &str, &str)]) {
    let agree = found.iter().zip(expected).all(|(it, (check, verdict, words))| {
        it.check == *check && it.verdict == *verdict && format!("{} {:?}", it.finding, it.fix).contains(words)
    });
    assert!(agree && found.len() == expected.len(), "expected {expected:?}, found {found:#?}");
}

/// Runs the `ip` command in a fix.
fn apply(node: &Node, finding: &Finding) {
    let fix = finding.fix.as_deref().unwrap();
    node.run(fix[fix.find("ip link").expect("a command")..].split('`').next().unwrap());
}

/// A gateway with nothing wrong, installed but not started.
fn healthy(lab: &Lab) -> Node {
    let node = lab.node("gate").backbone(&lab.radio("mesh0").with_mtu(1600)).access(&lab.cable("wlan0"));
    let node = node.uplink(&lab.internet().uplink()).install();
    wait_until("the links are up", || node.run("ip -o link").matches("state UP").count() == 3);
    expect(&complaints(&node), &[]);
    node
}

#[test]
fn a_sound_node_passes_and_a_killed_one_is_noticed() {
    let lab = Lab::new();
    let node = healthy(&lab);
    node.start();
    let table = node.run_args(&[&baton_binary(), "doctor"]);
    for check in ["kernel", "privileges", "bpffs", "settings", "interfaces", "mtu", "services"] {
        assert!(table.contains(&format!("\n{check:10}  ok  ")), "{table}");
    }
    node.kill();
    expect(&complaints(&node), &[("bpffs", "warning", "baton unload")]);
    node.baton(&["unload"]);
    expect(&complaints(&node), &[]);
}

#[test]
fn faults_of_the_machine_and_the_settings_are_named() {
    let lab = Lab::new();
    let node = healthy(&lab);
    let powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    expect(&complaints_of(&node, &powerless, &[]), &[("privileges", "problem", "CAP_BPF")]);
    let old_kernel = ["setarch", "--uname-2.6"];
    assert!(complaints_of(&node, &old_kernel, &[]).iter().any(|it| it.finding.contains("6.1 or later")));
    expect(&complaints_of(&node, &[], &["--pin-dir", "/run/pins"]), &[("bpffs", "problem", "node.pin_dir")]);
    expect(&complaints_of(&node, &[], &["--key-file", "/run/none"]), &[("settings", "problem", "baton keygen")]);

    node.run(&format!("mount -t tmpfs none /dev/net; umount /sys/fs/bpf; chmod 644 {KEY_FILE}"));
    let (tun, bpffs) = (("kernel", "problem", "modprobe tun"), ("bpffs", "warning", "mount -t bpf"));
    expect(&complaints(&node), &[tun, bpffs, ("settings", "warning", "chmod 600")]);
    node.write(CONFIG_FILE, "[node]\nnmae = 'gate'");
    expect(&complaints(&node), &[tun, bpffs, ("settings", "problem", "node.name")]);
}

#[test]
fn the_fixes_for_interfaces_work() {
    let lab = Lab::new();
    let node = healthy(&lab);
    expect(&complaints_of(&node, &[], &["--access", "wlan9"]), &[("interfaces", "problem", "mesh0, wlan0")]);
    node.ip("link add br0 type bridge");
    for (fault, complaint) in [
        ("link set wlan0 master br0", ("interfaces", "problem", "br0")),
        ("link set mesh0 master br0", ("interfaces", "warning", "br0")),
        ("link set mesh0 mtu 1500", ("mtu", "warning", "1500")),
        ("link set mesh0 down", ("interfaces", "warning", "is down")),
    ] {
        node.ip(fault);
        let found = complaints(&node);
        expect(&found, &[complaint]);
        apply(&node, &found[0]);
        wait_until(&format!("the fix has undone `{fault}`"), || complaints(&node).is_empty());
    }
    node.run("ip -4 route flush default; ip -6 route flush default");
    expect(&complaints(&node), &[("interfaces", "problem", "no default route")]);
}

#[test]
fn the_settings_of_a_running_hostapd_are_read() {
    let lab = Lab::new();
    let node = healthy(&lab);
    node.write(CONFIG_FILE, &format!("{}\n[steering]\nask_to_move = true", node.read(CONFIG_FILE)));
    let start = |settings: &str| {
        // This driver needs no radio.
        node.write("/run/hostapd.conf", &format!("{settings}\ndriver=none\n"));
        let hostapd = node.spawn(&["stdbuf", "-oL", "hostapd", "/run/hostapd.conf"]);
        wait_until("hostapd runs", || hostapd.log().contains("AP-ENABLED"));
        hostapd
    };

    let hostapd = start("interface=wlan0\nbridge=br0\nctrl_interface=/run/elsewhere");
    let warnings = ["ap_isolate=1", "bss_transition=1", "/run/elsewhere/wlan0"].map(|fix| ("hostapd", "warning", fix));
    expect(&complaints(&node), &[&[("hostapd", "problem", "bridge=")], &warnings[..]].concat());
    drop(hostapd);

    let _hostapd = start(include_str!("../../../../deploy/hostapd/wpa2.conf"));
    assert!(node.run_args(&[&baton_binary(), "doctor"]).contains("\nhostapd     ok  "));
}

#[test]
fn clashing_services_are_named_as_plain_text() {
    let lab = Lab::new();
    let node = healthy(&lab);
    // A DHCP server whose name would clear the terminal.
    node.write("/run/udhcpd.conf", "interface wan0\nstart 192.0.2.10\nend 192.0.2.20\nlease_file /run/leases\n");
    node.run("ln -s $(command -v busybox) '/run/busybox\u{1b}[2J'");
    let _server = node.spawn(&["/run/busybox\u{1b}[2J", "udhcpd", "-f", "/run/udhcpd.conf"]);
    let _client = node.spawn(&["udhcpc", "-f", "-i", "wlan0"]);
    let _port = node.enter(|| UdpSocket::bind(("0.0.0.0", OVERLAY_PORT))).unwrap();
    let index = node.read("/sys/class/net/mesh0/ifindex");
    node.write(&format!("/run/NetworkManager/devices/{}", index.trim()), "[device]\nmanaged=true\n");

    let found = wait_for("all four are seen", || Some(complaints(&node)).filter(|found| found.len() == 4));
    let warnings =
        ["serves DHCP", "stop udhcpc on wlan0", "nmcli device set mesh0"].map(|it| ("services", "warning", it));
    expect(&found, &[&[("services", "problem", "7647")], &warnings[..]].concat());
    let table = String::from_utf8(node.baton(&["doctor"]).stdout).unwrap();
    assert!(table.contains("busybox?[2J serves DHCP"), "{table}");
}

#[test]
fn the_units_capabilities_are_enough_to_run_upgrade_and_stop() {
    let unit = include_str!("../../../../deploy/systemd/baton.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let only = format!("--bounding-set=-all,{}", granted.replace("CAP_", "+").replace(' ', ",").to_lowercase());
    let lab = Lab::new();
    let node = healthy(&lab);
    expect(&complaints_of(&node, &["setpriv", &only], &[]), &[]);

    let controller = node.spawn(&["setpriv", &only, &baton_binary(), "run", "--config", CONFIG_FILE]);
    wait_within(6 * TIMEOUT, "it answers", || node.baton(&["status"]).status.success().then_some(()));
    node.run_args(&[&baton_binary(), "upgrade"]);
    controller.signal(nix::sys::signal::Signal::SIGTERM);
    assert!(controller.wait().success() && !controller.log().contains("not permitted"), "{}", controller.log());
}
