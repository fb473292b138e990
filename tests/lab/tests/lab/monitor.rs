//! The monitor: its limits, and its output as Prometheus, Graphviz and a browser take it.

mod browser;
mod map;

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use baton_lab::*;
use serde_json::Value;

use crate::diagnostics::output_of;

pub const LISTEN: &str = "127.0.0.1:9477";
const PROMETHEUS: &str = "127.0.0.1:9090";
const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/monitoring");

/// A node's name, with what is special to labels, to Graphviz and to HTML.
const ODD_NAME: &str = r#"<b>"\N&lt;"#;

pub fn send(host: &Host, address: &str, request: &str) -> TcpStream {
    let mut stream = wait_for("the port is open", || host.enter(|| TcpStream::connect(address)).ok());
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// The head and the body of the response.
fn exchange(host: &Host, address: &str, request: &str) -> (String, String) {
    let response = std::io::read_to_string(send(host, address, request)).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.into(), body.into())
}

pub fn get(host: &Host, path: &str) -> (String, String) {
    exchange(host, LISTEN, &format!("GET {path} HTTP/1.1\r\nHost: {LISTEN}\r\n\r\n"))
}

#[test]
fn prometheus_and_graphviz_take_what_a_node_serves() {
    let lab = Lab::new();
    let (radio, access, internet) = (lab.radio("mesh0"), lab.cable("eth0"), lab.internet());
    let gate = lab.node("gate").backbone(&radio).uplink(&internet.uplink()).set("monitor.listen", LISTEN).start();
    let edge = lab.node("edge").backbone(&radio).access(&access).set("node.name", ODD_NAME).start();
    let config = std::fs::read_to_string(format!("{DEPLOY}/prometheus.yml")).unwrap();
    gate.write(
        "/run/prometheus.yml",
        &config.replace("15s", "200ms").replace("- baton-", &format!("- {DEPLOY}/baton-")),
    );
    let listen = format!("--web.listen-address={PROMETHEUS}");
    let _server =
        gate.spawn(&["prometheus", "--config.file=/run/prometheus.yml", "--storage.tsdb.path=/run/tsdb", &listen]);
    radio.link(&gate, &edge);
    wait_for_mesh(&[&gate, &edge]);
    let laptop = lab.client("laptop").on(&access).lease(Dhcp::Udhcpc);
    let connection = Connection::open(&laptop, internet.server());
    connection.exchange(100_000);

    let metrics = wait_for("the flow is counted", || {
        Some(get(&gate, "/metrics").1).filter(|it| it.contains("\nbaton_flows 1\n"))
    });
    gate.write("/run/metrics", &metrics);
    gate.run(&format!("promtool check metrics < /run/metrics; cd {DEPLOY}; promtool test rules baton-rules.test.yml"));
    assert!(!metrics.contains("laptop") && !metrics.contains(&laptop.address().to_string()), "{metrics}");
    every_name_exists_and_is_documented(&metrics);

    let query = |expression: &str| {
        let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let (_, body) = exchange(&gate, PROMETHEUS, &format!("GET /api/v1/query?query={encoded} HTTP/1.0\r\n\r\n"));
        serde_json::from_str::<Value>(&body).unwrap_or_default()["data"]["result"][0].clone()
    };
    let dashboard: Value = serde_json::from_str(&gate.read(&format!("{DEPLOY}/baton-dashboard.json"))).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let panels = targets.map(|target| target["expr"].as_str().unwrap().replace("$instance", ".*"));
    let traffic = r#"baton_bytes_total{outcome="sent_out"} > 1e5 and on (outcome) baton_packets_total > 1"#;
    for expression in panels.chain([traffic.into(), r#"up{job="baton"} == 1"#.into()]) {
        let expression = expression.replace("$__rate_interval", "1m").replace("$__range", "1h");
        wait_until(&format!("Prometheus has a value for {expression}"), || !query(&expression).is_null());
    }
    wait_until("the link is scraped", || query("baton_link_etx")["metric"]["neighbour"] == ODD_NAME);

    let dot = get(&gate, "/topology.dot").1;
    assert_eq!(dot, output_of(&edge, &["topology", "dot"], 0));
    gate.write("/run/mesh.dot", &dot);
    let drawing = gate.run("dot -Tsvg /run/mesh.dot");
    assert!(drawing.contains(r">&lt;b&gt;&quot;\N&amp;lt;</text>") && drawing.contains("class=\"edge\""), "{drawing}");
    let graph: Value = serde_json::from_str(&get(&gate, "/topology.json").1).unwrap();
    let (nodes, link) = (&graph["nodes"], &graph["links"][0]);
    assert!(graph["type"] == "NetworkGraph" && nodes[0]["label"] == ODD_NAME, "{graph:#}");
    assert!(link["source"] == nodes[0]["id"] && link["target"] == nodes[1]["id"] && link["cost"] == 1.0, "{graph:#}");
}

fn every_name_exists_and_is_documented(metrics: &str) {
    let read = |path: &str| std::fs::read_to_string(format!("{DEPLOY}/{path}")).unwrap();
    let words = |text: &str| -> BTreeSet<String> {
        text.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_').map(String::from).collect()
    };
    let names = |text: &str| words(text).into_iter().filter(|word| word.starts_with("baton_")).collect::<BTreeSet<_>>();
    let queries = read("baton-rules.yml") + &read("baton-dashboard.json").replace("\\\"", "\"");
    assert_eq!(&names(&queries) - &names(metrics), BTreeSet::new());
    assert_eq!(names(&read("../../docs/reference/metrics.md")), names(metrics));
    for matcher in ["reason=~\"", "outcome=~\""] {
        let choices = queries.split(matcher).skip(1).map(|rest| words(rest.split('"').next().unwrap()));
        let unknown: Vec<_> = choices.flatten().filter(|value| !words(metrics).contains(value)).collect();
        assert_eq!(unknown, [""; 0]);
    }
}

#[test]
fn the_monitor_follows_its_setting_keeps_its_limits_and_draws_a_large_mesh() {
    let lab = Lab::new();
    let node = lab.node("roof").backbone(&lab.radio("mesh0")).set("monitor.listen", LISTEN).install();
    let squatter = node.enter(|| std::net::TcpListener::bind(LISTEN)).unwrap();
    node.start();
    wait_until("it says that the port is taken", || node.log().contains("check monitor.listen"));
    drop(squatter);

    let long = format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(20_000));
    for (request, status) in [
        ("GET /metrics?x=1 HTTP/1.0\r\n\r\n", "200"),
        ("GET /../../etc/baton/mesh.key HTTP/1.0\r\n\r\n", "404"),
        ("POST / HTTP/1.0\r\nContent-Length: 2\r\n\r\nhi", "405"),
        ("GET /live HTTP/1.1\r\nHost: rebound.example:9477\r\n\r\n", "421"),
        ("\0\0\0", "400"),
        (&long, "431"),
    ] {
        assert_eq!(&exchange(&node, LISTEN, request).0[9..12], status, "{request:.40}");
    }
    assert_eq!(exchange(&node, LISTEN, "HEAD /live HTTP/1.0\r\n\r\n").1, "");

    let mut idler = send(&node, LISTEN, "GET /");
    map::two_hundred_nodes_stay_legible(&node);
    let viewer = || {
        let (mut stream, mut status) = (send(&node, LISTEN, "GET /live HTTP/1.0\r\n\r\n"), [0; 12]);
        stream.read_exact(&mut status).unwrap();
        status.ends_with(b"200").then_some(stream)
    };
    let viewers: Vec<_> = (0..9).map_while(|_| viewer()).collect();
    assert_eq!(viewers.len(), 8);
    assert!(get(&node, "/metrics").0.contains("200 OK"));
    drop(viewers);
    wait_for("a place is free again", viewer);
    assert_eq!(idler.read(&mut [0]).unwrap(), 0, "a request that never ends is hung up on");

    node.write(CONFIG_FILE, &node.read(CONFIG_FILE).replace(LISTEN, "127.0.0.1:9478"));
    node.reload();
    assert!(exchange(&node, "127.0.0.1:9478", "GET / HTTP/1.0\r\n\r\n").1.contains("<title>Baton"));
    assert!(node.enter(|| TcpStream::connect(LISTEN)).is_err());
}
