//! The answers to "why": trace, ping, watch and handoffs, checked against what the packets really do.

use std::process::{Command, Stdio};

use baton_lab::*;
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use serde_json::{Value, json};

/// One way of a trace, as "node action" pairs. A search is no part of the path.
fn steps(trace: &Value, way: &str) -> String {
    let steps = trace[way].as_array().unwrap().iter().filter(|step| step["action"] != "searches");
    let words = steps.map(|step| format!("{} {}", step["node"], step["action"]).replace('"', ""));
    words.collect::<Vec<_>>().join(", ")
}

/// What a command says on both outputs, which must end with `status`.
#[track_caller]
pub fn output_of(node: &Node, args: &[&str], status: i32) -> String {
    let output = node.baton(args);
    assert_eq!(output.status.code(), Some(status), "baton {args:?}: {output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

pub fn watch(node: &Node, args: &[&str]) -> Process {
    let watch = node.spawn(&[&[baton_binary().as_str(), "watch"], args].concat());
    wait_until("the watch has begun", || watch.log().contains("watching"));
    watch
}

#[track_caller]
pub fn wait_for_line(watch: &Process, words: &str) {
    wait_until(&format!("the watch says {words:?}"), || watch.log().contains(words));
}

fn a_roam_to_another_gateway_is_explained(routing: &str, stack: Stack) {
    let lab = Lab::with(Attach::Tc, stack);
    lab.set("mesh.routing", routing);
    // The one who asks is on none of the paths.
    let mesh = Mesh::new(&lab, Handoff::Association, "one* - hall - two*, one - office");
    let (office, phone) = (&mesh["office"], mesh.client("phone", "one", Dhcp::Udhcpc));
    let (connection, mac) = (Connection::open(&phone, mesh.server()), phone.mac().to_string());
    let server = connection.near.peer_addr().unwrap().to_string();
    let (here, afar, stopped) = (watch(office, &[]), watch(office, &["--node", "two", "--json"]), watch(office, &[]));
    stopped.signal(SIGSTOP);
    // It has had time to learn where the phone was.
    output_of(office, &["handoffs"], 0);

    mesh.walk(&phone, "one", "two");
    // Without Wi-Fi, only a frame of its own shows where the phone is.
    connection.upload(1).unwrap();
    connection.exchange(1_000);
    wait_for_line(&here, "moved from one to two");
    wait_for_line(&afar, "two redirects 1 flow of");
    let events: Vec<Value> = afar.log().lines().skip(1).filter_map(|line| serde_json::from_str(line).ok()).collect();
    assert!(events.iter().any(|it| it["kind"] == "ownership" && it["client"] == mac && it["to"][0]["name"] == "one"));
    stopped.signal(SIGCONT);
    wait_for_line(&stopped, "moved from one to two");
    let handoffs: Vec<Value> = office.query(&["handoffs", &mac.to_uppercase()]);
    let last = handoffs.last().unwrap();
    assert!(last["from"] == "one" && last["to"] == "two" && last["reason"].as_str().unwrap().starts_with("it "));

    let source = phone.own_address().to_string();
    let trace = wait_for("the serving set has settled", || {
        Some(office.query::<Value>(&["trace", &source, &server])).filter(|trace| trace["serving_set"] == json!(["two"]))
    });
    assert_eq!(steps(&trace, "out"), "two accepts, two redirects, two forwards, one translates", "{trace:#}");
    assert_eq!(steps(&trace, "back"), "one addresses, one forwards, two delivers", "{trace:#}");
    let summary = ["source", "protocol", "gateway", "owner", "arrives"].map(|field| &trace[field]);
    assert_eq!(json!(summary), json!([connection.near.local_addr().unwrap(), "tcp", "two", "one", true]));
    let table = output_of(office, &["trace", &mac, &server], 0);
    assert!(table.contains(&format!("to {}, out of wan0", connection.source())), "{table}");

    // Another port is another flow, which the nearer gateway takes.
    let trace: Value = office.query(&["trace", &format!("[{mac}]:1"), &server]);
    assert_eq!(steps(&trace, "out"), "two accepts, two claims");
    assert_eq!(mesh.gateway_of(Connection::open(&phone, mesh.server()).source()), "two");
    let flows: Vec<FlowRow> = office.query(&["flows", "--node", "two", "--client", &mac, "--owner", "one"]);
    assert_eq!(flows.iter().map(|flow| flow.client).collect::<Vec<_>>(), [connection.near.local_addr().unwrap()]);

    let graph: Value = office.query(&["topology"]);
    // Under geographic routing a node knows its own radio links and its neighbours'.
    let links = if routing == "geographic" { 2 } else { 4 };
    assert_eq!([&graph["nodes"], &graph["links"]].map(|list| list.as_array().unwrap().len()), [4, links], "{graph:#}");
}
variants!(a_roam_to_another_gateway_is_explained {
    link_state_ipv6("link-state", Stack::Dual),
    on_demand("on-demand", Stack::Ipv4),
    geographic("geographic", Stack::Ipv4),
});

#[test]
fn drops_and_dead_hops_are_found_where_they_are() {
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "gate* - hall - roof");
    let (gate, hall, roof) = (&mesh["gate"], &mesh["hall"], &mesh["roof"]);
    let phone = mesh.client("phone", "roof", Dhcp::Dhclient);
    gate.wait_for_server(&phone, roof);
    let (socket, events) = (Udp::open(&phone), watch(gate, &["drop", "route"]));

    // Otherwise the phone would only ask, in vain, who has an address in its own network.
    phone.ip(&format!("route add 10.224.0.0/12 via {} table 7\nrule add dport 9 table 7", phone.router()));
    let a_node = hall.query::<Value>(&["status"])["ipv4"].as_str().unwrap().to_owned();
    for (destination, node, reason) in [
        ("192.168.77.1", gate, "forbidden_destination"),
        ("10.239.255.77", roof, "unknown_client"),
        (&a_node, roof, "forbidden_destination"),
        (&phone.router().to_string(), roof, "forbidden_destination"),
    ] {
        let destination = format!("{destination}:9");
        let trace: Value = hall.query(&["trace", "phone", &destination, "--protocol", "udp"]);
        let last = trace["out"].as_array().unwrap().last().unwrap();
        assert!(last["node"] == node.name() && last["reason"] == reason && trace["arrives"] == false, "{trace:#}");
        let before = node.dropped(reason);
        socket.send(b"lost", destination.parse().unwrap());
        wait_until(&format!("the kernel agrees about {destination}"), || node.dropped(reason) > before);
    }
    wait_for_line(&events, "drop       forbidden_destination: 1 packet");
    let between_nodes: Value = hall.query(&["trace", "roof", "gate"]);
    assert!(steps(&between_nodes, "out").ends_with("roof forwards, hall forwards, gate delivers"), "{between_nodes:#}");

    assert!(output_of(gate, &["trace", "phnoe", "hall"], 1).contains("did you mean \"phone\"?"));
    assert!(output_of(gate, &["ping", "cellar"], 1).contains("`baton nodes` lists them"));
    assert!(output_of(roof, &["flows"], 1).contains("baton flows --node gate"));
    let links: Vec<Value> = gate.query(&["neighbours", "--node", &a_node]);
    assert_eq!(json!([links[0]["name"], links[1]["name"], links[1]["delivery_in"]]), json!(["gate", "roof", 1.0]));

    let pings = |args: &[&str]| {
        let rows: Vec<Value> = gate.query(&[&["ping", "roof", "--count", "2", "--interval", "1"], args].concat());
        rows.iter().map(|row| json!([row["node"], row["hops"], row["received"]])).collect::<Value>()
    };
    assert_eq!(pings(&["--hops"]), json!([["hall", 1, 2], ["roof", 2, 2]]));
    hall.pause();
    assert_eq!(pings(&[]), json!([["roof", 2, 2]]), "the kernel relays a ping");
    assert!(output_of(gate, &["ping", "hall", "--count", "1"], 1).contains("hall does not answer"));
    hall.resume();

    roof.lose_power();
    wait_for_line(&events, "route      the route to roof is gone");
    assert!(!events.log().contains("link to"), "{}", events.log());

    // Colour needs a terminal, and no NO_COLOR.
    let on_a_terminal = |environment: &str| {
        let command = format!("env -u NO_COLOR TERM=xterm {environment} {} nodes", baton_binary());
        gate.run_args(&["script", "--quiet", "--command", &command, "/dev/null"])
    };
    assert!(on_a_terminal("").contains('\x1b') && !on_a_terminal("NO_COLOR=1").contains('\x1b'));
    assert!(!events.log().contains('\x1b'));

    // No event of this kind comes, so no write could fail.
    let closed = std::io::pipe().unwrap().1;
    let mut command = Command::new("timeout");
    command.args(["20", &baton_binary(), "watch", "warning"]).stdout(closed).stderr(Stdio::null());
    assert!(gate.enter(|| command.status()).unwrap().success());
}
