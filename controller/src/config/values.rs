//! The spelling of single values. Each error says what to write instead.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_proto::{ClientPrefix, Handoff, Ipv6Prefix, MAX_NAME_BYTES, Medium, Routing};
use baton_schema::{Family, Ip, overlay::UDP_PORT};

use super::settings::{Attach, Ipv6};
use crate::os::host::{tap, veth};
pub use crate::os::network::Network;

pub const MEDIA: &[(&str, Medium)] = &[("wired", Medium::Wired), ("wireless", Medium::Wireless)];
pub const HANDOFFS: &[(&str, Handoff)] =
    &[("association", Handoff::Association), ("steered", Handoff::Steered), ("beacon", Handoff::Beacon)];
pub const ROUTINGS: &[(&str, Routing)] =
    &[("link-state", Routing::LinkState), ("on-demand", Routing::OnDemand), ("geographic", Routing::Geographic)];
pub const ATTACHES: &[(&str, Attach)] = &[("auto", Attach::Auto), ("xdp", Attach::Xdp), ("tc", Attach::Tc)];

/// So that every answer about a name fits 512 bytes.
const MAX_DOMAIN_BYTES: usize = 100;

/// One of `choices`, in any letter case.
pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T> {
    let word = text.to_lowercase().replace(['_', ' '], "-");
    if let Some((_, value)) = choices.iter().find(|(name, _)| *name == word) {
        return Ok(*value);
    }
    let names: Vec<_> = choices.iter().map(|(name, _)| format!("{name:?}")).collect();
    bail!("{text:?} is not known; use {}", names.join(" or "))
}

pub fn name_of<T: PartialEq>(value: T, choices: &[(&'static str, T)]) -> &'static str {
    choices.iter().find(|(_, choice)| *choice == value).map_or("", |(name, _)| name)
}

pub fn node_name(text: &str) -> Result<String> {
    ensure!((1..=MAX_NAME_BYTES).contains(&text.len()), "a name has 1 to {MAX_NAME_BYTES} bytes");
    ensure!(!text.contains(char::is_control), "a name has no control characters");
    Ok(text.into())
}

/// `None` for "off".
pub fn domain(text: &str) -> Result<Option<String>> {
    let domain = text.trim_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        let is_plain = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_plain && (1..=MAX_NAME_BYTES).contains(&label.len()) && label.trim_matches('-') == label
    };
    ensure!(
        domain.len() <= MAX_DOMAIN_BYTES && domain.split('.').all(is_label),
        "{text:?} is not a domain such as \"mesh.internal\": up to {MAX_DOMAIN_BYTES} ASCII letters, digits, \
         hyphens and dots"
    );
    ensure!(domain.rsplit('.').next() != Some("local"), "clients ask no name server for .local; use \"mesh.internal\"");
    Ok(Some(domain).filter(|domain| domain != "off"))
}

pub fn is_batons(interface: &str) -> bool {
    [tap::NAME, veth::NAME, veth::PEER].contains(&interface)
}

pub fn interface(text: &str) -> Result<String> {
    let is_forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
    ensure!(
        (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(is_forbidden),
        "{text:?} is not an interface name: those have 1 to 15 bytes and no space, slash or colon; `ip link` lists them"
    );
    ensure!(text != "lo", "{text:?} leads to no other machine");
    ensure!(!is_batons(text), "{text:?} is an interface that Baton makes for itself; name another");
    Ok(text.into())
}

pub fn network(text: &str) -> Result<Network> {
    let parse = || {
        let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
        let host = Network::host(address.trim().parse::<IpAddr>().ok()?.into());
        let length = length.map_or(Ok(host.length), |length| length.trim().parse()).ok()?;
        (length <= host.length).then_some(Network { length, ..host })
    };
    let written = parse()
        .with_context(|| format!("{text:?} is not a network such as \"10.224.0.0/12\" or \"fd12:3456:789a::/64\""))?;
    let meant = written.as_prefix();
    ensure!(meant.network == written.address, "{text:?} has host bits set; write \"{meant}\"");
    Ok(written)
}

/// One table holds both families, so an IPv6 network around the mapped addresses would open all of IPv4.
pub fn allowed_network(text: &str) -> Result<Network> {
    let network = network(text)?;
    let spans_families = network.address.family() == Family::V6 && network.as_prefix().contains(Ip::v4([0; 4]));
    ensure!(!spans_families, "{text:?} is too wide; \"fc00::/7\" is every private IPv6 network");
    Ok(network)
}

pub fn client_prefix(text: &str) -> Result<ClientPrefix> {
    let Network { address, length } = network(text)?;
    let address = address.as_v4().with_context(|| format!("{text:?} is IPv6, which goes in clients.ipv6"))?;
    ClientPrefix::new(address, length).with_context(|| format!("{text:?}"))
}

pub fn ipv6(text: &str) -> Result<Ipv6> {
    if !text.contains([':', '.']) {
        let word = choice(text, &[("auto", Ipv6::Auto), ("off", Ipv6::Off)]);
        return word.map_err(|error| anyhow!("{error}, or a prefix such as \"fd12:3456:789a::/64\""));
    }
    let Network { address, length } = network(text)?;
    let address = address.as_v6().with_context(|| format!("{text:?} is IPv4, which goes in clients.ipv4"))?;
    Ipv6Prefix::new(address, length).map(Ipv6::Prefix).with_context(|| format!("{text:?}"))
}

/// The address of another machine.
pub fn address(text: &str) -> Result<Ip> {
    let address = any_address(text)?;
    let is_remote = match address.into() {
        IpAddr::V4(address) => !matches!(address.octets(), [0 | 127 | 224..=255, ..]),
        IpAddr::V6(address) => !(address.is_unspecified() || address.is_loopback() || address.is_multicast()),
    };
    ensure!(is_remote, "{address} is not the address of another machine");
    ensure!(!address.is_link_local(), "{address} is link-local; use a global or unique local address");
    Ok(address)
}

pub fn peer(text: &str) -> Result<SocketAddr> {
    let (host, number) = split_port(text);
    Ok(SocketAddr::new(address(host)?.into(), number.map_or(Ok(UDP_PORT), port)?))
}

pub fn endpoint(text: &str) -> Result<SocketAddr> {
    with_port(text, address, 443)
}

/// Where to listen on this machine, or `None` for "off".
pub fn listener(text: &str) -> Result<Option<SocketAddr>> {
    let number = text.trim_start_matches(':');
    ensure!(port(number).is_err() || text.starts_with("::"), "{text:?} needs an address, as in \"127.0.0.1:{number}\"");
    (!text.eq_ignore_ascii_case("off")).then(|| with_port(text, any_address, 9477)).transpose()
}

fn with_port(text: &str, address: fn(&str) -> Result<Ip>, example: u16) -> Result<SocketAddr> {
    let (host, number) = split_port(text);
    let address = address(host)?.into();
    let number =
        number.with_context(|| format!("{text:?} needs a port, as in \"{}\"", SocketAddr::new(address, example)))?;
    Ok(SocketAddr::new(address, port(number)?))
}

/// An IPv6 address takes a port only if it is in brackets.
fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.trim_end().ends_with(']') => (host, Some(port)),
        _ => (text, None),
    }
}

fn any_address(text: &str) -> Result<Ip> {
    let text = text.trim();
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let address = bare.parse::<IpAddr>().map(Ip::from);
    address.map_err(|_| anyhow!("{text:?} is not an IP address such as \"198.51.100.7\" or \"2001:db8::7\""))
}

pub fn nat_ports(text: &str) -> Result<RangeInclusive<u16>> {
    let (first, last) =
        text.split_once(['-', '–']).with_context(|| format!("{text:?} is not a range such as \"10240-32767\""))?;
    let ports = port(first)?..=port(last)?;
    ensure!(!ports.is_empty(), "{text:?} ends before it starts");
    ensure!(*ports.start() >= 1024, "ports below 1024 belong to the host's services; start higher");
    ensure!(!ports.contains(&UDP_PORT), "port {UDP_PORT} is Baton's own; choose a range without it");
    Ok(ports)
}

fn port(text: &str) -> Result<u16> {
    text.trim().parse().ok().filter(|port| *port != 0).with_context(|| format!("{text:?} is not a port, 1 to 65535"))
}
