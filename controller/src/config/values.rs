//! The spelling of single values. Each error says what to write instead.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddrV4},
    ops::RangeInclusive,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_proto::{ClientPrefix, Handoff, MAX_NAME_BYTES, Medium};
use baton_schema::{Prefix, overlay::UDP_PORT};

use super::Attach;

pub const MEDIA: &[(&str, Medium)] = &[("wired", Medium::Wired), ("wireless", Medium::Wireless)];
pub const HANDOFFS: &[(&str, Handoff)] = &[("association", Handoff::Association), ("steered", Handoff::Steered)];
pub const ATTACHES: &[(&str, Attach)] = &[("auto", Attach::Auto), ("xdp", Attach::Xdp), ("tc", Attach::Tc)];

/// An IPv4 network, as people write it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    pub address: Ipv4Addr,
    pub length: u8,
}

impl Network {
    pub fn host(address: Ipv4Addr) -> Self {
        Self { address, length: 32 }
    }

    pub fn as_prefix(self) -> Prefix {
        let mask = Ipv4Addr::from_bits(u32::MAX.unbounded_shl(32u32.saturating_sub(self.length.into())));
        Prefix { network: (self.address & mask).into(), mask: mask.into() }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

/// One of `choices`, in any letter case. The words in `planned` name features that this version lacks.
pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)], planned: &[&str]) -> Result<T> {
    let word = text.to_lowercase().replace(['_', ' '], "-");
    if let Some((_, value)) = choices.iter().find(|(name, _)| *name == word) {
        return Ok(*value);
    }
    let names: Vec<_> = choices.iter().map(|(name, _)| format!("{name:?}")).collect();
    let why = if planned.contains(&word.as_str()) { "is not supported yet" } else { "is not known" };
    bail!("{text:?} {why}; use {}", names.join(" or "))
}

pub fn name_of<T: PartialEq>(value: T, choices: &[(&'static str, T)]) -> &'static str {
    choices.iter().find(|(_, choice)| *choice == value).map_or("", |(name, _)| name)
}

pub fn node_name(text: &str) -> Result<String> {
    ensure!((1..=MAX_NAME_BYTES).contains(&text.len()), "a name has 1 to {MAX_NAME_BYTES} bytes");
    ensure!(!text.contains(char::is_control), "a name has no control characters");
    Ok(text.into())
}

pub fn interface(text: &str) -> Result<String> {
    let is_forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
    ensure!(
        (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(is_forbidden),
        "{text:?} is not an interface name: those have 1 to 15 bytes and no space, slash or colon; `ip link` lists them"
    );
    ensure!(text != "lo" && text != crate::host::tap::NAME, "{text:?} leads to no other machine");
    Ok(text.into())
}

pub fn network(text: &str) -> Result<Network> {
    let (address, length) = text.split_once('/').unwrap_or((text, "32"));
    let (Ok(address), Ok(length @ 0..=32)) = (address.trim().parse(), length.trim().parse()) else {
        bail!("{text:?} is not an IPv4 network such as \"10.224.0.0/12\"");
    };
    let meant = Network { address: Network { address, length }.as_prefix().network.into(), length };
    ensure!(meant.address == address, "{text:?} has host bits set; write \"{meant}\"");
    Ok(meant)
}

pub fn client_prefix(text: &str) -> Result<ClientPrefix> {
    let Network { address, length } = network(text)?;
    ClientPrefix::new(address, length).with_context(|| format!("{text:?}"))
}

/// The address of another machine.
pub fn address(text: &str) -> Result<Ipv4Addr> {
    let address: Ipv4Addr =
        text.trim().parse().map_err(|_| anyhow!("{text:?} is not an IPv4 address such as \"198.51.100.7\""))?;
    ensure!(!matches!(address.octets(), [0 | 127 | 224..=255, ..]), "{address} is not the address of another machine");
    Ok(address)
}

pub fn peer(text: &str) -> Result<SocketAddrV4> {
    if text.contains(':') { endpoint(text) } else { Ok(SocketAddrV4::new(address(text)?, UDP_PORT)) }
}

pub fn endpoint(text: &str) -> Result<SocketAddrV4> {
    let (host, number) = text.rsplit_once(':').with_context(|| format!("{text:?} needs a port, as in \":443\""))?;
    Ok(SocketAddrV4::new(address(host)?, port(number)?))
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
