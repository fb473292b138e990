//! SIGHUP on a live mesh: new settings, wrong settings, and a new key.

use baton_lab::*;

use crate::restarts::{Busy, adoptions};

/// Returns the log's verdict.
fn reload(node: &Node) -> String {
    let verdicts =
        || node.log().lines().filter(|line| line.contains(" settings")).map(String::from).collect::<Vec<_>>();
    let before = verdicts().len();
    node.reload();
    wait_for("a verdict on the settings", || verdicts().get(before).cloned())
}

#[test]
fn new_settings_are_applied_whole_or_not_at_all() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let (busy, gate, cable) = (Busy::at(&mesh, "edge"), &mesh["gate"], mesh.lab.cable("eth1"));
    cable.join(gate);
    gate.ip("link add br0 type bridge");
    let interfaces = || gate.run(&format!("ls {PIN_DIR}/attached")).lines().count();
    let first = gate.read(CONFIG_FILE);
    let second = first.replace("[node]", "[node]\nname = 'cellar'") + "[[access]]\ninterface = 'eth1'\n";

    for (mistake, why) in [
        ("[clients]\nlease = 60", "clients.lease_s"),
        ("[clients]\nipv4 = '10.9.0.0/16'", "clients.ipv4 cannot change"),
        ("[[backbone]]\ninterface = 'br0'\nattach = 'xdp'", "cannot attach native XDP"),
        ("[[backbone]]\ninterface = 'br0'\nattach = 'xdp'\n[limits]\nflows = 99", "cannot attach native XDP"),
    ] {
        gate.write(CONFIG_FILE, &format!("{second}{mistake}"));
        let verdict = reload(gate);
        assert!(verdict.contains("keeping the old settings") && verdict.contains(why), "{verdict}");
        assert_eq!((gate.status().name.as_str(), interfaces()), ("gate", 4), "after: {verdict}");
    }

    gate.write(CONFIG_FILE, &second);
    assert!(reload(gate).contains("reloaded"));
    wait_until("the new name has spread", || mesh["edge"].status().gateway.as_deref() == Some("cellar"));
    Connection::open(&mesh.lab.client("laptop").on(&cable).lease(Dhcp::Udhcpc), mesh.server()).exchange(1_000);

    let before = adoptions(gate);
    gate.write(CONFIG_FILE, &format!("{first}[limits]\nflows = 99"));
    assert!(reload(gate).contains("reloaded"));
    assert!(gate.run(&format!("bpftool map show pinned {PIN_DIR}/flows")).contains("max_entries 99 "));
    assert_eq!(interfaces(), 4);
    wait_until("its graceful restart has ended", || adoptions(gate) > before);
    busy.assert_undisturbed();
}

#[test]
fn the_key_is_rotated_under_a_call_and_the_old_one_stops_working() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let (busy, gate) = (Busy::at(&mesh, "edge"), &mesh["gate"]);
    for step in ["add", "switch", "retire"] {
        assert!(gate.baton(&["key", step, KEY_FILE]).status.success());
        for node in mesh.nodes() {
            node.write(KEY_FILE, &gate.read(KEY_FILE));
            assert!(reload(node).contains("reloaded"));
            // A client that comes and is heard of proves that control messages pass, each way.
            for (here, there) in [("gate", "edge"), ("edge", "gate")] {
                let visitor = mesh.client(&format!("{step}-{}-{here}", node.name()), here, Dhcp::Udhcpc);
                mesh[there].wait_for_server(&visitor, &mesh[here]);
            }
        }
    }
    assert!(mesh.nodes().iter().all(|node| node.dropped("bad_signature") == 0));

    let straggler = mesh.lab.node("straggler").backbone(&mesh.backbone).start();
    mesh.backbone.link(&straggler, gate);
    wait_until("the old key is refused", || gate.log().contains("another key"));
    assert_eq!((gate.status().nodes, straggler.status().nodes), (2, 1));
    busy.assert_undisturbed();
}
