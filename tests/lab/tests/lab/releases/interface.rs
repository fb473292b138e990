//! Everything of an earlier release that a script, a dashboard or a later release may rely on is still there.
//!
//! A program's interface is observed from outside, as lines of text that each state one fact. Those of a release are
//! in its folder. Today's program may have more, and must have all of them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::time::Instant;

use baton_lab::*;
use serde_json::Value;

use crate::diagnostics::output_of;
use crate::migration::layout_of;
use crate::monitor::{LISTEN, get, send};

type Facts = BTreeSet<String>;

/// The paths that no page links to.
const ENTRY_PATHS: [&str; 5] = ["/", "/index.html", "/metrics", "/topology.json", "/topology.dot"];

#[test]
fn no_command_flag_json_field_metric_path_or_map_field_is_lost() {
    let today = Sample::new(&baton_binary());
    for release in Release::all() {
        let path = release.folder.join("interface.txt");
        let Ok(recorded) = fs::read_to_string(&path) else {
            let facts = Sample::new(&release.binary()).observe();
            fs::write(&path, facts.into_iter().map(|fact| fact + "\n").collect::<String>()).expect("a writable folder");
            panic!("{} was missing, and has been recorded from the release; review and commit it", path.display());
        };
        let promised: Facts = recorded.lines().map(String::from).collect();
        assert!(!promised.is_empty(), "{} is empty", path.display());
        today.assert_shows(promised.clone(), Sample::observe);

        // Until a node is upgraded, scripts on it may run either version's commands against either version's daemon.
        today.gate().install_binary(&release.binary());
        today.assert_shows(promised.into_iter().filter(|fact| fact.starts_with("json ")).collect(), Sample::json);
        today.gate().install_binary(&baton_binary());
    }
}

/// A mesh in which every report has something to say: a client has roamed, and its flows have two owners.
struct Sample {
    mesh: Mesh,
    phone: Client,
    connections: [Connection; 2],
}

impl Sample {
    fn new(binary: &str) -> Self {
        let lab = Lab::with(Attach::Tc, Stack::Dual);
        lab.set("monitor.listen", LISTEN);
        let mesh = Mesh::adjusted(&lab, Handoff::Association, "first* - gate*", |_, node| node.binary(binary));
        let phone = mesh.client("phone", "first", Dhcp::Dhclient);
        let redirected = Connection::open(&phone, mesh.server());
        mesh.walk(&phone, "first", "gate");
        redirected.upload(1).expect("a redirected connection");
        mesh["gate"].wait_for_server(&phone, &mesh["gate"]);
        let connections = [redirected, Connection::open(&phone, mesh.server())];
        Self { mesh, phone, connections }
    }

    fn gate(&self) -> &Node {
        &self.mesh["gate"]
    }

    /// Some fields appear only once the mesh has settled, so it looks until it has seen them all.
    #[track_caller]
    fn assert_shows(&self, mut missing: Facts, observe: fn(&Self) -> Facts) {
        let start = Instant::now();
        while !missing.is_empty() {
            assert!(start.elapsed() < TIMEOUT, "an earlier release had these, and they are gone: {missing:#?}");
            missing = &missing - &observe(self);
        }
    }

    fn observe(&self) -> Facts {
        let gate = self.gate();
        [commands(gate, &[]), self.json(), http(gate), metrics(gate), maps(gate)].into_iter().flatten().collect()
    }

    fn json(&self) -> Facts {
        let (phone, server) = (self.phone.mac(), self.connections[0].near.peer_addr().unwrap());
        let mut facts = Facts::new();
        for line in [
            "status",
            "nodes",
            "neighbours",
            "neighbors",
            "clients",
            "handoffs",
            "flows",
            "drops",
            "topology",
            "ping first --count 1",
            "watch handoff --history --count 1",
            &format!("trace [{phone}]:{} {server}", self.connections[0].near.local_addr().unwrap().port()),
            &format!("trace {phone} 192.168.77.1:9 --protocol udp"),
            &format!("doctor --config {CONFIG_FILE}"),
        ] {
            let args: Vec<_> = line.split(' ').chain(["--json"]).collect();
            // The doctor's exit status depends on the machine.
            let output = self.gate().baton(&args);
            let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("baton {line}: {output:?}"));
            add_fields(&mut facts, format!("json {} ", args[0]), &report);
        }
        // Only a finding that is not in order has a fix, and a machine may have none.
        facts.remove("json doctor [].fix: string");
        facts
    }
}

/// Adds the path of each field in `value`, and its type where it is not null.
fn add_fields(facts: &mut Facts, path: String, value: &Value) {
    let kind = match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                facts.insert(format!("{path}.{name}"));
                add_fields(facts, format!("{path}.{name}"), field);
            }
            return;
        }
        Value::Array(items) => {
            for item in items {
                add_fields(facts, format!("{path}[]"), item);
            }
            return;
        }
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    facts.insert(format!("{path}: {kind}"));
}

/// The command with these words and those below it, with their flags and arguments, as the help lists them.
fn commands(node: &Node, words: &[&str]) -> Facts {
    let command = [&["command baton"], words].concat().join(" ");
    let (mut facts, mut section, mut position) = (Facts::from([command.clone()]), "", 0);
    let help = output_of(node, &[words, &["-h"]].concat(), 0);
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ") else {
            section = line;
            continue;
        };
        let syntax = entry.trim_start().split("  ").next().unwrap_or_default();
        let name = match section {
            "Commands:" if syntax != "help" => {
                facts.extend(commands(node, &[words, &[syntax]].concat()));
                continue;
            }
            "Arguments:" => {
                position += 1;
                let properties = [(syntax.starts_with('['), " may be left out"), (syntax.ends_with("..."), " repeats")];
                let properties = properties.iter().filter(|(holds, _)| *holds);
                facts.extend(properties.map(|(_, property)| format!("{command} argument {position}{property}")));
                format!("argument {position}")
            }
            "Options:" => {
                let (flags, value) = syntax.split_once(" <").map_or((syntax, ""), |(flags, _)| (flags, " VALUE"));
                facts.extend(flags.split(", ").map(|flag| format!("{command} {flag}{value}")));
                format!("{}{value}", flags.rsplit(' ').next().unwrap_or_default())
            }
            _ => continue,
        };
        facts.insert(format!("{command} {name}"));
        if let Some((_, choices)) = entry.split_once("[possible values: ") {
            let choices = choices.trim_end_matches(']').split(", ");
            facts.extend(choices.map(|choice| format!("{command} {name} may be {choice}")));
        }
    }
    facts
}

/// Each path that the monitor serves with its content type, and the fields of those that are JSON.
fn http(node: &Node) -> Facts {
    let (mut facts, mut seen) = (Facts::new(), BTreeSet::new());
    let mut pending = Vec::from(ENTRY_PATHS.map(String::from));
    while let Some(path) = pending.pop() {
        let (head, body) = get(node, &path);
        if !head.contains("200 OK") {
            continue;
        }
        let content_type = head.lines().find_map(|line| line.strip_prefix("Content-Type: ")).expect("a content type");
        facts.insert(format!("http {path} {}", content_type.split(';').next().unwrap_or_default()));
        if let Ok(value) = serde_json::from_str(&body) {
            add_fields(&mut facts, format!("http {path} "), &value);
        }
        let files = body.split('"').filter(|text| [".js", ".css", ".svg"].iter().any(|ending| text.ends_with(ending)));
        let paths = files.map(|file| format!("/{}", file.trim_start_matches(['.', '/'])));
        pending.extend(paths.filter(|path| !path.contains(char::is_whitespace) && seen.insert(path.clone())));
    }
    // The first state may come before the gateways have said what they redirect.
    let stream = BufReader::new(send(node, LISTEN, "GET /live HTTP/1.0\r\n\r\n"));
    let lines = stream.lines().map(|line| line.expect("a line of /live"));
    for state in lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok()).take(2) {
        add_fields(&mut facts, "http /live ".into(), &state);
    }
    facts
}

/// Each metric with its type and its labels, and the values of those labels that have a fixed list.
fn metrics(node: &Node) -> Facts {
    let mut facts = Facts::new();
    for line in get(node, "/metrics").1.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(format!("metric {name_and_type}"));
        } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#')) {
            let labels = labels.rsplit_once('}').expect("the end of the labels").0;
            for (label, value) in labels.split(',').filter_map(|pair| pair.split_once('=')) {
                let is_fixed = ["family", "outcome", "reason"].contains(&label);
                facts.insert(format!(
                    "metric {name} label {label}{}",
                    if is_fixed { format!("={value}") } else { "".into() }
                ));
            }
        }
    }
    facts
}

/// The fields of each pinned map, by the names under which a later release finds them.
fn maps(node: &Node) -> Facts {
    let mut facts = Facts::new();
    for map in node.run(&format!("find {PIN_DIR} -maxdepth 1 -type f -printf '%f\n'")).lines() {
        for (name, field) in layout_of(node, map)["fields"].as_object().expect("a layout's fields") {
            facts.insert(format!("map {map} {name}: {}", if field["is_number"] == true { "number" } else { "bytes" }));
        }
    }
    facts
}
