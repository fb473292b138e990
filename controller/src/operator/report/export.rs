//! The topology in the formats that other tools draw: NetJSON NetworkGraph and Graphviz.

use serde_json::{Value, json};

use super::{Topology, table::plain};

pub fn netjson(topology: &Topology) -> Value {
    let nodes = topology.nodes.iter().map(|node| {
        let addresses: Vec<_> = node.ipv4.into_iter().chain(node.ipv6).collect();
        let clients = topology.clients.iter().filter(|client| client.serving_set.first() == Some(&node.id)).count();
        let properties = json!({ "gateway": node.gateway, "clients": clients });
        json!({ "id": node.id, "label": node.name, "local_addresses": addresses, "properties": properties })
    });
    let links = topology.links.iter().map(|link| {
        // Widening an `f32` would print digits that it never had.
        let cost = (f64::from(link.etx) * 100.0).round() / 100.0;
        let properties = json!({ "wired": link.wired, "shunned": link.shunned });
        json!({ "source": link.a, "target": link.b, "cost": cost, "properties": properties })
    });
    json!({
        "type": "NetworkGraph",
        "protocol": "baton",
        "version": env!("CARGO_PKG_VERSION"),
        "metric": "etx",
        "router_id": topology.seen_from.id,
        "nodes": nodes.collect::<Value>(),
        "links": links.collect::<Value>(),
    })
}

pub fn graphviz(topology: &Topology) -> String {
    let mut dot = String::from("graph baton {\n  layout=neato\n  overlap=false\n  edge [len=1.5]\n");
    for node in &topology.nodes {
        // Graphviz reads HTML entities even in a plain label.
        let label = plain(&node.name).replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;");
        let shape = if node.gateway { "box, style=bold" } else { "ellipse" };
        dot += &format!("  \"{}\" [label=\"{label}\", shape={shape}]\n", node.id);
    }
    for link in &topology.links {
        let look = if link.wired { "color=gray".into() } else { format!("label=\"{:.2}\"", link.etx) };
        dot += &format!("  \"{}\" -- \"{}\" [{look}]\n", link.a, link.b);
    }
    dot + "}\n"
}
