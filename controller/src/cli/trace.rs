//! `baton trace`: asks each node on a flow's path what its maps do with it, there and back.

use std::{
    io::Write,
    net::{IpAddr, SocketAddr},
};

use anyhow::{Context, Result, ensure};
use baton_schema::limits::{HOP_LIMIT, SERVING_SET};
use serde::Serialize;

use super::names::{self, FlowEnd};
use crate::operator::report::{
    ControlClient, Id, Packet, Protocol, Stage, Step, Topology, ask,
    table::{self, plain, table},
};

/// Every copy of a bi-cast may use up its hop limit.
const MAX_VISITS: usize = HOP_LIMIT as usize * SERVING_SET;

#[derive(clap::Args)]
pub struct Options {
    /// A client or a node: its name, MAC or address, with :PORT to pick one flow
    source: String,
    /// The same, or an address outside, such as 203.0.113.10:443 or [2001:db8::10]:443
    destination: String,
    /// Only a flow of this protocol [default: any, and TCP for a new one]
    #[arg(short, long, value_enum)]
    protocol: Option<Protocol>,
    /// Use IPv6 between two ends that are given by name
    #[arg(short = '6', long)]
    ipv6: bool,
}

#[derive(Serialize)]
struct Trace {
    #[serde(flatten)]
    packet: Packet,
    serving_set: Vec<String>,
    gateway: Option<String>,
    owner: Option<String>,
    arrives: bool,
    out: Vec<Step>,
    back: Vec<Step>,
}

/// The path of one packet and of its copies.
pub struct Path {
    packet: Packet,
    pub steps: Vec<Step>,
    /// The nodes that it is sent to, in order.
    pub nodes: Vec<(Id, String)>,
    /// Where and how its answer would start.
    answer: Option<(Id, Stage)>,
}

pub fn run(options: Options, mesh: &Topology, control: ControlClient, json: bool, out: &mut dyn Write) -> Result<()> {
    let ((source, source_port), (destination, port)) = (split_port(&options.source), split_port(&options.destination));
    let sender = names::flow_end(mesh, source)?;
    let given = [source, destination].map(|word| word.parse::<IpAddr>().ok());
    let is_ipv6 = given.iter().flatten().next().map_or(options.ipv6, IpAddr::is_ipv6);
    let receiver = if given[1].is_some() { None } else { Some(names::flow_end(mesh, destination)?) };
    let lacks_ipv4 = [Some(&sender), receiver.as_ref()].into_iter().flatten().any(|it| address_of(it, false).is_err());
    let is_ipv6 = is_ipv6 || given == [None, None] && lacks_ipv4;
    let from = given[0].map_or_else(|| address_of(&sender, is_ipv6), Ok)?;
    let to = receiver.map_or_else(|| given[1].context("no destination"), |receiver| address_of(&receiver, is_ipv6))?;
    ensure!(from.is_ipv6() == to.is_ipv6(), "{from} and {to} are of different families; give the source by name");

    let (source, destination) = (SocketAddr::new(from, source_port), SocketAddr::new(to, port));
    let start = sender.node.with_context(|| format!("no node serves {}", sender.name))?;
    let outward =
        follow(control, mesh, Packet { source, destination, protocol: options.protocol }, start, Stage::FromClient);
    let back = outward.answer.map(|(node, stage)| follow(control, mesh, outward.packet.reversed(), node, stage));
    let (out_steps, is_answered) = (outward.steps, back.as_ref().map(|back| back.answer.is_some()));
    let chosen = |steps: &[Step], action: &str| steps.iter().find(|it| it.action == action).map(|it| it.to.clone());
    let back = back.map(|back| back.steps).unwrap_or_default();
    let trace = Trace {
        packet: outward.packet,
        serving_set: chosen(&back, "addresses").unwrap_or_default(),
        gateway: chosen(&out_steps, "accepts").and_then(|mut gateway| gateway.pop()),
        owner: out_steps.iter().find(|it| ["translates", "claims"].contains(&&*it.action)).map(|it| it.node.clone()),
        arrives: is_answered.unwrap_or(out_steps.last().is_some_and(|step| step.action == "answers")),
        out: out_steps,
        back,
    };
    if json { Ok(table::json(out, &trace)?) } else { print(trace, &sender.name, out) }
}

/// Goes down each branch of a bi-cast in turn. A node that cannot be asked ends its branch with a step that says so.
pub fn follow(control: ControlClient, mesh: &Topology, packet: Packet, start: Id, stage: Stage) -> Path {
    let mut path = Path { packet, steps: Vec::new(), nodes: Vec::new(), answer: None };
    let name = mesh.nodes.iter().find(|node| node.id == start).map_or(start.to_string(), |node| node.name.clone());
    let (mut to_visit, mut visited) = (vec![(start, name, stage)], Vec::new());
    while let Some((node, name, stage)) = to_visit.pop() {
        let end = |action: &str, reason: Option<&str>, detail| Step {
            node: name.clone(),
            action: action.into(),
            to: Vec::new(),
            reason: reason.map(String::from),
            detail,
        };
        if visited.contains(&(node, stage.clone())) || visited.len() == MAX_VISITS {
            path.steps.push(end("drops", Some("hop_limit"), "the packet has been here before: the routes loop".into()));
            continue;
        }
        visited.push((node, stage.clone()));
        match ask!(control.to(node), Step(path.packet, stage)) {
            Ok(verdict) => {
                path.packet = verdict.packet;
                path.steps.extend(verdict.steps);
                path.answer = path.answer.or(verdict.answer.map(|stage| (node, stage)));
                path.nodes.extend(verdict.onward.iter().map(|(peer, _)| (peer.id, peer.name.clone())));
                to_visit.extend(verdict.onward.into_iter().rev().map(|(peer, stage)| (peer.id, peer.name, stage)));
            }
            Err(error) => path.steps.push(end("unknown", None, format!("{error:#}"))),
        }
    }
    path
}

fn print(trace: Trace, sender: &str, out: &mut dyn Write) -> Result<()> {
    let Packet { source, destination, protocol } = trace.packet;
    let [source, destination] =
        [source, destination].map(|end| if end.port() == 0 { end.ip().to_string() } else { end.to_string() });
    let protocol = protocol.map(|protocol| format!(", {protocol}")).unwrap_or_default();
    writeln!(out, "{} ({source}) to {destination}{protocol}\n", plain(sender))?;
    let rows = [("out", trace.out), ("back", trace.back)].into_iter().flat_map(|(direction, steps)| {
        steps.into_iter().enumerate().map(move |(index, step)| {
            let detail = step.reason.map(|reason| format!("{reason}: ")).unwrap_or_default() + &step.detail;
            [if index == 0 { direction } else { "" }.into(), step.node, step.action, detail]
        })
    });
    Ok(table(out, ["WAY", "NODE", "ACTION", "DETAIL"], rows, "")?)
}

fn address_of(flow_end: &FlowEnd, is_ipv6: bool) -> Result<IpAddr> {
    let address = flow_end.addresses.iter().find(|address| address.is_ipv6() == is_ipv6);
    address.copied().with_context(|| format!("{} has no IPv{} address", flow_end.name, if is_ipv6 { 6 } else { 4 }))
}

/// The port is 0 if there is none. MACs and IPv6 addresses have colons of their own, so they take brackets.
fn split_port(word: &str) -> (&str, u16) {
    let bare = |host: &'_ str| host.starts_with('[') && host.ends_with(']');
    let split = word.rsplit_once(':').filter(|(host, _)| bare(host) || !host.contains(':'));
    let (host, port) = split.and_then(|(host, port)| Some((host, port.parse().ok()?))).unwrap_or((word, 0));
    (if bare(host) { &host[1..host.len() - 1] } else { host }, port)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_told_from_the_colons_of_an_address() {
        for (word, wanted) in [
            ("phone", ("phone", 0)),
            ("phone:5004", ("phone", 5004)),
            ("phone:99999", ("phone:99999", 0)),
            ("02:00:00:00:00:01", ("02:00:00:00:00:01", 0)),
            ("[02:00:00:00:00:01]:80", ("02:00:00:00:00:01", 80)),
            ("2001:db8::10", ("2001:db8::10", 0)),
            ("[2001:db8::10]", ("2001:db8::10", 0)),
            ("[2001:db8::10]:443", ("2001:db8::10", 443)),
            ("[", ("[", 0)),
        ] {
            assert_eq!(split_port(word), wanted);
        }
    }
}
