//! Controllers that start over the maps of another release.
//!
//! That release is made up here: its maps are copies of the real ones in another layout, pinned in their place. The
//! programs that are attached go on with the real ones, and the new programs see only what was converted.

use baton_lab::*;
use serde_json::{Value, json};

use crate::restarts::Busy;

/// A key and its value.
type Entry = [Vec<u8>; 2];

fn bpftool(node: &Node, command: &str) -> Value {
    serde_json::from_str(&node.run(&format!("bpftool --json map {command}"))).expect("JSON")
}

fn entries(node: &Node, pin: &str) -> Vec<Entry> {
    let byte = |hex: &Value| u8::from_str_radix(&hex.as_str().unwrap()[2..], 16).unwrap();
    let entry = |entry: &Value| ["key", "value"].map(|part| entry[part].as_array().unwrap().iter().map(byte).collect());
    bpftool(node, &format!("dump pinned {PIN_DIR}/{pin}")).as_array().unwrap().iter().map(entry).collect()
}

fn layout_pin(node: &Node, map: &str) -> String {
    format!("layouts/{}", bpftool(node, &format!("show pinned {PIN_DIR}/{map}"))["id"])
}

pub fn layout_of(node: &Node, map: &str) -> Value {
    serde_json::from_slice(&entries(node, &layout_pin(node, map))[0][1]).expect("a layout")
}

fn pin_new_map(node: &Node, pin: &str, kind: &str, entries: &[Entry]) {
    let [key, value] = entries[0].each_ref().map(Vec::len);
    let (path, count) = (format!("{PIN_DIR}/{pin}"), entries.len());
    let mut script = format!("rm -f {path}\n");
    script += &format!("bpftool map create {path} type {kind} key {key} value {value} entries {count} name other\n");
    for entry in entries {
        let [key, value] = entry.each_ref().map(|bytes| bytes.iter().map(|it| format!(" {it}")).collect::<String>());
        script += &format!("bpftool map update pinned {path} key{key} value{value}\n");
    }
    node.run(&script);
}

fn set_layout(node: &Node, map: &str, layout: &Value) {
    pin_new_map(node, &layout_pin(node, map), "array", &[[vec![0; 4], layout.to_string().into_bytes()]]);
}

/// Puts the fields of keys and of values in the order of their names, leaves out the padding and `value.heard`, and
/// ends each value with a field that this release does not have.
fn rearrange(node: &Node, map: &str, kind: &str) {
    let (mut layout, old) = (layout_of(node, map), entries(node, map));
    let mut new = vec![Entry::default(); old.len()];
    let fields = layout["fields"].as_object_mut().unwrap();
    fields.remove("value.heard");
    fields.sort_keys();
    let mut end = 0;
    for (name, field) in fields.iter_mut() {
        let [offset, bytes] = ["offset", "bytes"].map(|member| field[member].as_u64().unwrap() as usize);
        for (old, new) in old.iter().zip(&mut new) {
            new[usize::from(name.starts_with("value"))].extend(&old.concat()[offset..][..bytes]);
        }
        field["offset"] = end.into();
        end += bytes;
    }
    fields.insert("value.retired".into(), json!({ "offset": end, "bytes": 1, "is_number": true }));
    for [_, value] in &mut new {
        value.push(0xff);
    }
    [layout["key_bytes"], layout["value_bytes"]] = new[0].each_ref().map(|bytes| bytes.len().into());
    layout["version"] = 0.into();
    pin_new_map(node, map, kind, &new);
    set_layout(node, map, &layout);
}

#[test]
fn maps_of_another_layout_are_migrated_without_loss() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - edge");
    let busy = Busy::at(&mesh, "edge");
    for (node, own_maps) in [(&mesh["gate"], &["flows", "returns"][..]), (&mesh["edge"], &[])] {
        node.kill();
        let layouts = node.run(&format!("ls {PIN_DIR}/layouts")).lines().count();
        let tables = [&["ports", "links", "routes", "addresses", "clients"], own_maps].concat();
        for map in &tables {
            rearrange(node, map, "hash");
        }
        for map in ["uplink", "settings"] {
            rearrange(node, map, "array");
        }
        let mut retired = layout_of(node, "routes");
        retired["map"] = "RETIRED".into();
        pin_new_map(node, "retired", "hash", &entries(node, "routes"));
        set_layout(node, "retired", &retired);

        node.start();
        wait_until("its graceful restart has ended", || node.log().contains("the graceful restart has ended"));
        let log = node.log();
        assert!(tables.iter().all(|map| log.contains(&format!("migrated map {map} "))), "{log}");
        assert!(!log.contains("did not fit"), "{log}");
        assert!(!node.run(&format!("ls {PIN_DIR}")).contains("retired"));
        assert_eq!(node.run(&format!("ls {PIN_DIR}/layouts")).lines().count(), layouts);
    }
    assert_eq!(mesh["edge"].serving_set(&busy.phone), ["edge"]);
    busy.assert_undisturbed();
}

#[test]
fn maps_of_a_later_release_or_of_none_are_named_and_replaced() {
    let lab = Lab::new();
    let internet = lab.internet();
    let uplink = internet.uplink();
    let node = lab.node("gate").uplink(&uplink).start();
    let id = || bpftool(&node, &format!("show pinned {PIN_DIR}/clients"))["id"].clone();

    node.kill();
    let (first, mut layout) = (id(), layout_of(&node, "flows"));
    layout["version"] = 99.into();
    set_layout(&node, "flows", &layout);
    node.start();
    assert!(node.log().contains("the pinned maps have layout 99, from a later release"), "{}", node.log());
    let second = id();
    assert_ne!(second, first);

    node.kill();
    pin_new_map(&node, "flows", "hash", &[[vec![1], vec![2]]]);
    node.start();
    assert!(node.log().contains("one of no known layout, flows; starting with empty ones"), "{}", node.log());
    assert_ne!(id(), second);
    assert!(!node.log().contains("adopted"), "{}", node.log());
}
