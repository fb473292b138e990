//! Maps that are changed behind the controller's back, or have no room, and that become right again.

use std::collections::BTreeMap;

use baton_lab::*;
use serde_json::Value;

/// Keys and values, each as the bytes that `bpftool` takes.
fn entries(node: &Node, map: &str) -> BTreeMap<String, String> {
    let dump: Vec<Value> = serde_json::from_str(&node.run(&format!("bpftool --json map dump pinned {PIN_DIR}/{map}")))
        .expect("bpftool's JSON");
    let bytes =
        |part: &Value| part.as_array().unwrap().iter().map(|byte| format!("{} ", byte.as_str().unwrap())).collect();
    dump.iter().map(|entry| (bytes(&entry["key"]), bytes(&entry["value"]))).collect()
}

/// Gives an address that no client has to a MAC that none has.
fn stray_address(number: u8) -> String {
    format!("bpftool map update pinned {PIN_DIR}/addresses key {}{number} value 6 0 0 0 0 1", "1 ".repeat(15))
}

/// The entries that the node's log says it has repaired.
fn repairs(node: &Node) -> usize {
    node.log().split("repaired ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse::<usize>().unwrap()).sum()
}

#[test]
fn entries_that_are_deleted_changed_or_added_are_put_right() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let (gate, phone) = (&mesh["gate"], mesh.client("phone", "edge", Dhcp::Udhcpc));
    let connection = Connection::open(&phone, mesh.server());
    let (routes, ports) = (entries(gate, "routes"), entries(gate, "ports"));
    let (route, port) = (routes.keys().next().unwrap(), ports.keys().next().unwrap());

    gate.run(&format!("bpftool map delete pinned {PIN_DIR}/routes key {route}"));
    gate.run(&format!("bpftool map update pinned {PIN_DIR}/ports key {port} value {}", "255 ".repeat(12)));
    gate.run(&stray_address(1));
    wait_until("the gateway has repaired all three", || repairs(gate) >= 3);

    assert_eq!((entries(gate, "routes"), entries(gate, "ports")), (routes, ports));
    assert!(!entries(gate, "addresses").keys().any(|key| key.starts_with("0x01 0x01")));
    // The flow that the programs claimed is in no table, and must have stayed.
    connection.exchange(10_000);
    assert_eq!((repairs(gate), repairs(&mesh["edge"])), (3, 0));
}

#[test]
fn an_entry_that_found_its_map_full_is_written_when_there_is_room() {
    let lab = Lab::new();
    lab.set("limits.clients", 4);
    let mesh = Mesh::new(&lab, Handoff::Association, "gate* - edge");
    let gate = &mesh["gate"];
    // Right after one audit, there is the most time until the next one empties the map.
    gate.run(&stray_address(0));
    wait_until("an audit has ended", || repairs(gate) == 1);
    let fill: String = (1..=16).map(|number| format!("{} || true\n", stray_address(number))).collect();
    gate.run(&fill);

    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    wait_until("the phone's address is refused", || gate.dropped("table_full") > 0);
    wait_until("the stray addresses have gone", || repairs(gate) > 1);
    Connection::open(&phone, mesh.server()).exchange(10_000);
}
