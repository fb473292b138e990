//! Finds the node or the client that an operator means by a name, an id, a MAC or an address.

use std::net::IpAddr;

use anyhow::{Error, Result, anyhow, bail};

use crate::operator::report::{Client, ControlClient, Id, Member, Topology, ask, table::plain};

/// A node's own host is a client too, so either can be an end of a flow.
pub struct FlowEnd {
    pub name: String,
    /// IPv4 first, and then the newest.
    pub addresses: Vec<IpAddr>,
    /// Where its packets enter the mesh.
    pub node: Option<Id>,
}

/// Names are looked up on this machine, whichever node is asked: a large mesh would not fit another node's answer.
pub fn topology(control: ControlClient) -> Result<Topology> {
    ask!(ControlClient { node: None, ..control }, Topology)
}

pub fn node<'a>(mesh: &'a Topology, text: &str) -> Result<&'a Member> {
    find_node(mesh, text)?.ok_or_else(|| unknown("reachable node", text, node_names(mesh), "`baton nodes` lists them"))
}

pub fn client<'a>(mesh: &'a Topology, text: &str) -> Result<&'a Client> {
    find_client(mesh, text)?.ok_or_else(|| unknown("client", text, client_names(mesh), "`baton clients` lists them"))
}

/// A MAC needs no client that is still there.
pub fn mac(mesh: &Topology, text: &str) -> Result<String> {
    as_mac(text).map_or_else(|| Ok(client(mesh, text)?.mac.clone()), Ok)
}

/// Nodes come first, since a client may give itself any name.
pub fn flow_end(mesh: &Topology, text: &str) -> Result<FlowEnd> {
    if let Some(node) = find_node(mesh, text)? {
        let addresses = node.ipv4.into_iter().chain(node.ipv6).collect();
        return Ok(FlowEnd { name: node.name.clone(), addresses, node: Some(node.id) });
    }
    let Some(client) = find_client(mesh, text)? else {
        let names = node_names(mesh).chain(client_names(mesh));
        return Err(unknown("client or node", text, names, "`baton clients` and `baton nodes` list them"));
    };
    Ok(FlowEnd {
        name: client.host_name.as_ref().unwrap_or(&client.mac).clone(),
        addresses: client.ipv4.iter().chain(&client.ipv6).copied().collect(),
        node: client.serving_set.first().copied(),
    })
}

fn find_node<'a>(mesh: &'a Topology, text: &str) -> Result<Option<&'a Member>> {
    let (address, mac) = (text.parse().ok(), as_mac(text));
    let by_id = |node: &&Member| {
        node.id.to_string().eq_ignore_ascii_case(text)
            || mac == Some(node.id.0.mac().to_string())
            || address.is_some() && [node.ipv4, node.ipv6].contains(&address)
    };
    let by_name = mesh.nodes.iter().filter(|node| node.name.eq_ignore_ascii_case(text));
    match mesh.nodes.iter().find(by_id) {
        None => only(by_name.collect(), text, |node| node.id.to_string()),
        found => Ok(found),
    }
}

/// A MAC or an address is never taken for a host name, so that no client can pass for another.
fn find_client<'a>(mesh: &'a Topology, text: &str) -> Result<Option<&'a Client>> {
    let (address, mac) = (text.parse::<IpAddr>(), as_mac(text));
    let is_meant = |client: &&Client| match (&address, &mac) {
        (Ok(address), _) => client.ipv4.iter().chain(&client.ipv6).any(|its| its == address),
        (_, Some(mac)) => client.mac == *mac,
        _ => [&client.name, &client.host_name].into_iter().flatten().any(|name| name.eq_ignore_ascii_case(text)),
    };
    only(mesh.clients.iter().filter(is_meant).collect(), text, |client| client.mac.clone())
}

fn only<'a, T>(found: Vec<&'a T>, text: &str, number: fn(&T) -> String) -> Result<Option<&'a T>> {
    if found.len() > 1 {
        let numbers: Vec<_> = found.into_iter().map(number).collect();
        bail!("several are called \"{}\"; use one of {}", plain(text), numbers.join(", "));
    }
    Ok(found.first().copied())
}

fn as_mac(text: &str) -> Option<String> {
    let is_byte = |part: &str| part.len() == 2 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
    let parts: Vec<_> = text.split([':', '-']).collect();
    (parts.len() == 6 && parts.iter().copied().all(is_byte)).then(|| parts.join(":").to_ascii_lowercase())
}

fn node_names(mesh: &Topology) -> impl Iterator<Item = &str> {
    mesh.nodes.iter().map(|node| node.name.as_str())
}

fn client_names(mesh: &Topology) -> impl Iterator<Item = &str> {
    mesh.clients.iter().filter_map(|client| client.host_name.as_deref())
}

fn unknown<'a>(what: &str, text: &str, names: impl Iterator<Item = &'a str>, advice: &str) -> Error {
    const MAX_TYPOS: usize = 2;
    let nearest = names.map(|name| (strsim::osa_distance(name, text), name)).min();
    match nearest.filter(|(typos, _)| *typos <= MAX_TYPOS) {
        Some((_, name)) => anyhow!("no {what} is known as \"{text}\"; did you mean \"{name}\"?"),
        None => anyhow!("no {what} is known as \"{text}\"; {advice}"),
    }
}
