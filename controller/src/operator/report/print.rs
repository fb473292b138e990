//! Prints the answers that are reports in themselves.

use std::io::{self, Write};

use baton_schema::Reason;

use super::{
    Answer, Client, Flow, Handoff, Neighbour, Node, Status,
    table::{self, cell, plain, table},
};

pub fn print(answer: Answer, json: bool, out: &mut dyn Write) -> io::Result<()> {
    match answer {
        Answer::Status(status) if json => table::json(out, &status),
        Answer::Nodes(nodes) if json => table::json(out, &nodes),
        Answer::Neighbours(neighbours) if json => table::json(out, &neighbours),
        Answer::Clients(clients) if json => table::json(out, &clients),
        Answer::Flows(flows) if json => table::json(out, &flows),
        Answer::Drops(drops) if json => table::json(out, &drops),
        Answer::Handoffs(handoffs) if json => table::json(out, &handoffs),

        Answer::Status(status) => print_status(out, *status),
        Answer::Nodes(nodes) => {
            let headings = ["NODE", ">HOPS", ">ETX", "NEXT HOP", "GATEWAY", "ID", "IPV4", "IPV6"];
            table(out, headings, nodes.into_iter().map(node), "no other node is reachable")
        }
        Answer::Neighbours(neighbours) => {
            let headings = ["NEIGHBOUR", "INTERFACE", "ADDRESS", ">ETX", ">IN", ">OUT", ">RATE", ">ROUND TRIP", ">MTU"];
            table(out, headings, neighbours.into_iter().map(neighbour), "no neighbours")
        }
        Answer::Clients(clients) => {
            let headings = ["MAC", "IPV4", "IPV6", "SERVED BY", "COMMUNITY", "NAME", "HOST NAME"];
            table(out, headings, clients.into_iter().flat_map(client), "no clients")
        }
        Answer::Flows(flows) => {
            let headings = ["PROTOCOL", "CLIENT", "REMOTE", "OWNER", ">PUBLIC PORT", ">IDLE"];
            table(out, headings, flows.into_iter().map(flow), "no flows")
        }
        Answer::Drops(drops) => {
            let mut drops: Vec<_> = drops.into_iter().filter(|(_, count)| *count > 0).collect();
            drops.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
            let rows = drops.into_iter().map(|(name, count)| {
                let meaning = Reason::ALL.iter().find(|reason| reason.name() == name).map(|reason| reason.meaning());
                [name, count.to_string(), cell(meaning)]
            });
            table(out, ["REASON", ">PACKETS", "MEANING"], rows, "no packet was dropped")
        }
        Answer::Handoffs(handoffs) => {
            let headings = [">AGO", "MAC", "FROM", "TO", "REASON", "HOST NAME"];
            table(out, headings, handoffs.into_iter().map(handoff), "no handoffs")
        }
        _ => Err(io::Error::other("the node answered another question")),
    }
}

fn print_status(out: &mut dyn Write, status: Status) -> io::Result<()> {
    let mut line = |name: &str, text: &str| writeln!(out, "{name:<9}{}", plain(text));
    let both = |ipv4: &str, ipv6: &str| match ipv4 == ipv6 {
        true => ipv4.to_owned(),
        false => format!("IPv4: {ipv4}; IPv6: {ipv6}"),
    };
    line("node", &format!("{} ({}), Baton {}, {} routing", status.name, status.id, status.version, status.routing))?;
    line("address", &format!("{}  {}", cell(status.ipv4), cell(status.ipv6)))?;
    let [ipv4, ipv6] = [&status.gateway, &status.gateway6].map(|it| it.as_deref().unwrap_or("none is reachable"));
    line("gateway", &both(ipv4, ipv6))?;
    if let (Some(ipv4), Some(ipv6)) = (&status.uplink, &status.uplink6) {
        line("uplink", &both(ipv4, ipv6))?;
    }
    writeln!(out, "nodes    {}\nclients  {}\n", status.nodes, status.clients)?;
    let rows = (status.interfaces.into_iter())
        .map(|it| [it.name, it.roles.join(", "), cell(it.kind), cell(it.handoff), cell(it.attach), it.state]);
    table(out, ["INTERFACE", "ROLE", "KIND", "HANDOFF", "ATTACH", "STATE"], rows, "no interfaces")
}

fn node(node: Node) -> [String; 8] {
    let gateway = match (node.gateway, node.gateway6) {
        (true, true) => "IPv4, IPv6",
        (true, false) => "IPv4",
        (false, true) => "IPv6",
        (false, false) => "-",
    };
    let (hops, etx, id) = (node.hops.to_string(), format!("{:.2}", node.etx), node.id.to_string());
    [node.name, hops, etx, node.next_hop, gateway.into(), id, cell(node.ipv4), cell(node.ipv6)]
}

fn neighbour(link: Neighbour) -> [String; 9] {
    let [inward, outward] = [link.delivery_in, link.delivery_out].map(|share| format!("{:.0}%", share * 100.0));
    let rate = cell(link.bit_rate_kbps.map(|kbps| format!("{:.1} Mb/s", kbps as f32 / 1_000.0)));
    let (etx, round_trip) = (format!("{:.2}", link.etx), format!("{:.1} ms", link.round_trip_ms));
    [link.name, link.interface, link.address, etx, inward, outward, rate, round_trip, link.mtu.to_string()]
}

/// Each further IPv6 address has a row of its own.
fn client(client: Client) -> impl Iterator<Item = [String; 7]> {
    let mut ipv6 = client.ipv6.into_iter();
    let [community, name, host_name] = [client.community, client.name, client.host_name].map(cell);
    let first =
        [client.mac, cell(client.ipv4), cell(ipv6.next()), client.served_by.join(", "), community, name, host_name];
    [first].into_iter().chain(ipv6.map(|address| ["", "", &address.to_string(), "", "", "", ""].map(String::from)))
}

fn flow(flow: Flow) -> [String; 6] {
    let idle = cell(flow.idle_s.map(|seconds| format!("{seconds} s")));
    let [client, remote] = [flow.client, flow.remote].map(|end| end.to_string());
    [flow.protocol.to_string(), client, remote, flow.owner, cell(flow.public_port), idle]
}

fn handoff(handoff: Handoff) -> [String; 6] {
    let ago = match handoff.age_s {
        seconds @ ..120.0 => format!("{seconds:.1} s"),
        seconds @ ..7_200.0 => format!("{:.0} min", seconds / 60.0),
        seconds => format!("{:.0} h", seconds / 3_600.0),
    };
    [ago, handoff.mac, cell(handoff.from), handoff.to, handoff.reason, cell(handoff.host_name)]
}
