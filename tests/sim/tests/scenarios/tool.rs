//! `baton-sim` as its users meet it.

use std::{fs, path::Path, process::Command};

use serde_json::{Value, json};

/// The exit status, standard output and standard error.
fn run(arguments: &[&str]) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_baton-sim")).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn report(arguments: &[&str]) -> Value {
    let (status, stdout, stderr) = run(&[arguments, &["--json"]].concat());
    assert_eq!(status, 0, "{stderr}");
    serde_json::from_str(&stdout).unwrap()
}

fn file(name: &str, contents: impl ToString) -> String {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::write(&path, contents.to_string()).unwrap();
    path.to_str().unwrap().to_owned()
}

fn graph(nodes: Value, links: Value) -> Value {
    json!({"type": "NetworkGraph", "protocol": "olsr", "version": "0.8", "metric": "ETX", "nodes": nodes, "links": links})
}

#[test]
fn a_grid_of_a_hundred_nodes_and_a_thousand_clients_converges_within_ten_seconds() {
    let found = report(&["--nodes", "100", "--clients", "1000", "--roam", "5"]);
    assert_eq!(found["links"], 180);
    assert!(found["convergence_s"].as_f64().unwrap() <= 10.0, "{found:#}");
    assert!(found["handoffs"].as_u64().unwrap() > 20, "{found:#}");
}

#[test]
fn steered_callers_on_a_grid_lose_nothing() {
    let found = report(&["--nodes", "9", "--clients", "10", "--handoff", "steered"]);
    assert!(found["handoffs_in_calls"].as_u64().unwrap() > 5, "{found:#}");
    assert_eq!(found["packets_lost"], 0);
}

#[test]
fn a_random_mesh_gets_a_table() {
    let (status, stdout, _) = run(&["--topology", "random", "--nodes", "12", "--clients", "5"]);
    assert_eq!(status, 0);
    assert!(stdout.contains("12 nodes") && stdout.contains("per handoff"), "{stdout}");
}

#[test]
fn a_netjson_file_gives_nodes_links_and_gateways() {
    let gateway = json!({"gateway": true});
    let nodes = json!([{"id": "a", "properties": gateway}, {"id": "b"}, {"id": "c", "properties": gateway}]);
    let links = json!([
        {"source": "a", "target": "b", "cost": 1.5},
        {"source": "b", "target": "a", "cost": 1.5},
        {"source": "b", "target": "c", "cost": 1, "properties": {"type": "ethernet"}},
    ]);
    let found = report(&["--topology", &file("three.json", graph(nodes, links)), "--clients", "3"]);
    assert_eq!([&found["nodes"], &found["links"], &found["gateways"]], [3, 2, 2]);
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let two = json!([{"id": "a"}, {"id": "b"}]);
    let files = [
        ("{", "line 1"),
        (r#"{"type": "NetworkRoutes"}"#, "export a NetworkGraph"),
        (&graph(json!([]), json!([])).to_string(), "it has 0 nodes"),
        (&graph(json!([{"id": "a"}, {"id": "a"}]), json!([])).to_string(), r#"two nodes have the id "a""#),
        (&graph(two, json!([{"source": "a", "target": "z"}])).to_string(), r#"a link names "z""#),
    ];
    let refuses = |arguments: &[&str], cause: &str| {
        let (status, _, stderr) = run(arguments);
        assert!(status == 2 && stderr.contains(cause), "{arguments:?} gave {status}: {stderr}");
    };
    for (contents, cause) in files {
        refuses(&["--topology", &file("bad.json", contents)], cause);
    }
    refuses(&["--topology", "gird"], r#""grid", "random" or a NetJSON file"#);
    refuses(&["--nodes", "1"], "2..=4096");
    refuses(&["--nodes", "4", "--gateways", "5"], "only 4 nodes");
}

#[test]
fn on_demand_routing_spends_less_on_a_roaming_crowd() {
    let [flooded, on_demand] = ["link-state", "on-demand"].map(|routing| {
        let found = report(&["--nodes", "36", "--clients", "100", "--roam", "5", "--stay", "10", "--routing", routing]);
        found["roaming_bits_per_s_per_node"].as_f64().unwrap()
    });
    assert!(on_demand < flooded, "{on_demand} against {flooded}");
}

#[test]
fn a_printed_schedule_replays_as_its_seed_runs() {
    let (_, schedule, _) = run(&["schedule", "7"]);
    let (status, replayed, stderr) = run(&["replay", &file("seven.json", schedule)]);
    assert_eq!(status, 0, "{stderr}");
    let (_, drawn, _) = run(&["faults", "--from", "7", "--seeds", "1"]);
    assert!(drawn.starts_with("1 seeds, no invariant broken\n") && drawn.contains("Excused"), "{drawn}");
    assert_eq!(replayed.lines().skip(1).collect::<Vec<_>>(), drawn.lines().skip(1).collect::<Vec<_>>());
}

#[test]
fn a_bad_schedule_is_refused_with_its_cause() {
    let mut schedule: Value = serde_json::from_str(&run(&["schedule", "0"]).1).unwrap();
    schedule["nodes"][1]["uplink"] = Value::Null;
    for (step, cause) in [
        (json!({"do": "explode"}), "unknown variant `explode`"),
        (json!({"do": "kill", "node": 99}), "node99, which is not in its list"),
        (json!({"do": "vanish", "client": 99}), "client99, which is not in its list"),
        (json!({"do": "renumber_uplink", "node": 1}), "node1, which has none"),
        (json!({"do": "set_loss", "from": 0, "to": 1, "loss": 2.0}), "from 0 to 1"),
        (json!({"do": "overhear", "client": 0, "node": 0, "loss": 0.5}), "needs steered or beacon handoff"),
    ] {
        schedule["steps"] = json!([step]);
        let (status, _, stderr) = run(&["replay", &file("bad-schedule.json", &schedule)]);
        assert!(status == 2 && stderr.contains(cause), "{step} gave {status}: {stderr}");
    }
}
