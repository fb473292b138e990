//! The node's figures in Prometheus's text format. No label names a client or a flow: each takes its values from a
//! fixed list, the node's interfaces or its links.

use std::fmt::Write;

use anyhow::Result;
use aya::maps::{MapData, PerCpuArray};
use baton_schema::{Counter, Outcome, Reason};

use crate::{
    kernel::writer::Health,
    operator::{diagnostics::DaemonView, report::Neighbour},
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

pub fn render(view: &DaemonView) -> Result<String> {
    let mut text = Exposition::default();
    packets(&mut text, view)?;
    mesh(&mut text, view);
    links(&mut text, view);
    flows(&mut text, view);
    maps(&mut text, view);
    Ok(text.lines)
}

fn packets(text: &mut Exposition, view: &DaemonView) -> Result<()> {
    text.family("baton_packets_total", "Packets that the kernel programs passed on, by where they went");
    for outcome in Outcome::ALL {
        text.sample(&[("outcome", outcome.name())], view.counters.passed(*outcome) as f64);
    }
    text.family("baton_bytes_total", "Their bytes");
    let outcomes: PerCpuArray<MapData, Counter> = view.programs.map("OUTCOMES")?;
    for outcome in Outcome::ALL {
        let bytes: u64 = outcomes.get(&(*outcome as u32), 0)?.iter().map(|tally| tally.bytes).sum();
        text.sample(&[("outcome", outcome.name())], bytes as f64);
    }
    text.family("baton_drops_total", "Packets dropped, by reason");
    for reason in Reason::ALL {
        text.sample(&[("reason", reason.name())], view.counters.dropped(*reason) as f64);
    }
    Ok(())
}

fn mesh(text: &mut Exposition, view: &DaemonView) {
    let (status, totals, limits) = (view.status(), view.diagnostics.journal.totals, view.config.limits);
    text.family("baton_info", "Always 1; the labels describe the node");
    let id = status.id.to_string();
    text.sample(
        &[("node", &status.name), ("id", &id), ("version", &status.version), ("routing", &status.routing)],
        1.0,
    );
    text.single("baton_nodes", "Reachable nodes, this one included", status.nodes as f64);
    text.single("baton_clients", "Clients served here", status.clients as f64);
    let known = view.node.tables().clients.iter().len();
    text.single("baton_client_entries", "Clients and nodes of the whole mesh in the client table", known as f64);
    text.single("baton_client_entries_limit", "The size of that table", limits.clients.into());
    text.single("baton_handoffs_total", "Clients taken over from another node", totals.handoffs as f64);
    text.single("baton_route_changes_total", "Routes that came, changed or went", totals.route_changes as f64);
    text.single("baton_links_lost_total", "Links that went down", totals.links_lost as f64);

    text.family("baton_gateway_reachable", "1 if a working gateway is reachable");
    for (family, gateway) in [("ipv4", &status.gateway), ("ipv6", &status.gateway6)] {
        text.sample(&[("family", family)], gateway.is_some().into());
    }
    text.family("baton_uplink_up", "On a gateway, 1 if its uplink works");
    for (family, health) in ["ipv4", "ipv6"].into_iter().zip(view.node.status().uplink.iter().flat_map(|it| it.0)) {
        text.sample(&[("family", family)], health.is_ok().into());
    }
    text.family("baton_interface_up", "1 if an interface of the config is attached and has carrier");
    for interface in &status.interfaces {
        text.sample(&[("interface", &interface.name)], (interface.state == "up").into());
    }
}

fn links(text: &mut Exposition, view: &DaemonView) {
    let links = view.neighbours();
    text.single("baton_links", "Links to neighbours and to other gateways", links.len() as f64);
    let mut family = |name, help, value: fn(&Neighbour) -> f32| {
        text.family(name, help);
        for link in &links {
            let labels = [("neighbour", &*link.name), ("interface", &link.interface), ("address", &link.address)];
            text.sample(&labels, (f64::from(value(link)) * 1e6).round() / 1e6);
        }
    };
    family("baton_link_etx", "Expected transmissions for each packet", |link| link.etx);
    family("baton_link_round_trip_seconds", "Smoothed time of a link echo", |link| link.round_trip_ms / 1_000.0);
}

fn flows(text: &mut Exposition, view: &DaemonView) {
    if view.config.is_gateway() {
        let tables = view.node.tables();
        let redirects = tables.redirects.iter().len();
        let owned: usize = tables.addresses.iter().map(|(client, _)| view.node.flow_count(client)).sum();
        text.single("baton_flows", "Flows in this gateway's table", (owned + redirects) as f64);
        text.single("baton_flows_limit", "The size of that table", view.config.limits.flows.into());
        text.single("baton_redirects", "Those of them that another gateway owns", redirects as f64);
    }
}

fn maps(text: &mut Exposition, view: &DaemonView) {
    let Health { dirty, repairs } = view.map_health;
    text.single(
        "baton_map_entries_pending",
        "Entries that a map has refused, and that are being retried",
        dirty as f64,
    );
    text.single(
        "baton_map_repairs_total",
        "Map entries that were found to differ from the node's tables",
        repairs as f64,
    );
}

#[derive(Default)]
struct Exposition {
    lines: String,
    name: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, help: &str) {
        self.name = name;
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.lines, "# HELP {name} {help}\n# TYPE {name} {kind}");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: f64) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.lines, "{}{labels} {value}", self.name);
    }

    fn single(&mut self, name: &'static str, help: &str, value: f64) {
        self.family(name, help);
        self.sample(&[], value);
    }
}
