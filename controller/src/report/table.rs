//! Prints answers: as aligned tables for people, or as JSON.

use std::{
    fmt::Display,
    io::{self, Write},
};

use baton_schema::Reason;

use super::{Answer, Status};

pub fn print(answer: Answer, json: bool, out: &mut impl Write) -> io::Result<()> {
    match answer {
        Answer::Status(status) if json => print_json(out, &status),
        Answer::Nodes(nodes) if json => print_json(out, &nodes),
        Answer::Neighbours(neighbours) if json => print_json(out, &neighbours),
        Answer::Clients(clients) if json => print_json(out, &clients),
        Answer::Flows(flows) if json => print_json(out, &flows),
        Answer::Drops(drops) if json => print_json(out, &drops),

        Answer::Status(status) => print_status(out, status),
        Answer::Nodes(nodes) => {
            let rows = nodes.into_iter().map(|node| {
                let gateway = if node.gateway { "yes" } else { "no" };
                [node.name, node.hops.to_string(), format!("{:.2}", node.etx), node.next_hop, gateway.into(), node.id]
            });
            table(out, ["NODE", ">HOPS", ">ETX", "NEXT HOP", "GATEWAY", "ID"], rows, "no other node is reachable")
        }
        Answer::Neighbours(neighbours) => {
            let rows = neighbours.into_iter().map(|link| {
                let (etx, round_trip) = (format!("{:.2}", link.etx), format!("{:.1} ms", link.round_trip_ms));
                [link.name, link.interface, link.address, etx, round_trip, link.mtu.to_string()]
            });
            table(out, ["NEIGHBOUR", "INTERFACE", "ADDRESS", ">ETX", ">ROUND TRIP", ">MTU"], rows, "no neighbours")
        }
        Answer::Clients(clients) => {
            let rows = clients.into_iter().map(|client| {
                [client.mac, client.ipv4.to_string(), client.served_by.join(", "), cell(client.host_name)]
            });
            table(out, ["MAC", "IPV4", "SERVED BY", "HOST NAME"], rows, "no clients")
        }
        Answer::Flows(flows) | Answer::MoreFlows(flows) => {
            let rows = flows.into_iter().map(|flow| {
                let idle = cell(flow.idle_s.map(|seconds| format!("{seconds} s")));
                [flow.protocol, flow.client, flow.remote, flow.owner, cell(flow.public_port), idle]
            });
            table(out, ["PROTOCOL", "CLIENT", "REMOTE", "OWNER", ">PUBLIC PORT", ">IDLE"], rows, "no flows")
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
        Answer::Refused(why) => Err(io::Error::other(why)),
    }
}

fn print_json(out: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}

fn print_status(out: &mut impl Write, status: Status) -> io::Result<()> {
    writeln!(out, "node     {} ({}), Baton {}", status.name, status.id, status.version)?;
    writeln!(out, "gateway  {}", status.gateway.as_deref().unwrap_or("none is reachable"))?;
    status.uplink.iter().try_for_each(|uplink| writeln!(out, "uplink   {uplink}"))?;
    writeln!(out, "nodes    {}\nclients  {}\n", status.nodes, status.clients)?;
    let rows = status
        .interfaces
        .into_iter()
        .map(|it| [it.name, it.roles.join(", "), cell(it.kind), cell(it.handoff), cell(it.attach), it.state]);
    table(out, ["INTERFACE", "ROLE", "KIND", "HANDOFF", "ATTACH", "STATE"], rows, "no interfaces")
}

fn cell(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A heading that starts with `>` aligns its column to the right.
fn table<const N: usize>(
    out: &mut impl Write,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    if_empty: &str,
) -> io::Result<()> {
    let rows: Vec<_> =
        [headings.map(|heading| heading.trim_start_matches('>').into())].into_iter().chain(rows).collect();
    if rows.len() == 1 {
        return writeln!(out, "{if_empty}");
    }
    let widths: [usize; N] = std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    for row in rows {
        let cells =
            row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| match heading.starts_with('>') {
                true => format!("{cell:>width$}"),
                false => format!("{cell:<width$}"),
            });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_letters() {
        let mut out = Vec::new();
        let rows = [["küche", "7", "x"], ["roof", "1200", ""]].map(|row| row.map(String::from));
        table(&mut out, ["NODE", ">N", "NOTE"], rows.into_iter(), "").unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), "NODE      N  NOTE\nküche     7  x\nroof   1200\n");
    }
}
