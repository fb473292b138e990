//! IPv6 neighbour discovery (RFC 4861): what clients ask and answer, and what their router says.

use std::{net::Ipv6Addr, time::Duration};

use baton_proto::{Advertisement, ClientMessage};
use baton_schema::{Ip, Mac, Prefix, Reason, protocol};

use super::{
    gateway::Gateway,
    ip::{self, IPV6_MIN_MTU, Packet},
};

pub const ALL_NODES: Ip = Ip(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).octets());
const SOLICITED_NODES: Ip = Ip(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).octets());

/// Proves that no router has passed the packet on.
const HOP_LIMIT: u8 = 255;
/// What clients should put in their own packets.
const CLIENT_HOP_LIMIT: u8 = 64;

const ROUTER_SOLICITATION: u8 = 133;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
const REDIRECT: u8 = 137;

/// The flags of a neighbour advertisement.
const IS_ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
/// The flag of a prefix in which clients make their own addresses (RFC 4862).
const AUTONOMOUS: u8 = 0x40;

mod option {
    pub const SOURCE_MAC: u8 = 1;
    pub const TARGET_MAC: u8 = 2;
    pub const PREFIX: u8 = 3;
    pub const MTU: u8 = 5;
    /// RFC 4191.
    pub const ROUTE: u8 = 24;
    /// RFC 8106.
    pub const NAME_SERVERS: u8 = 25;
    pub const SEARCH_LIST: u8 = 31;
    /// An option's length counts in these.
    pub const UNIT_BYTES: usize = 8;
}

pub fn is_discovery(packet: Packet<'_>) -> bool {
    let message = packet.transport(protocol::ICMPV6).and(packet.icmp());
    matches!(message, Some([ROUTER_SOLICITATION..=REDIRECT, ..]))
}

/// Applies the checks of RFC 4861, 6.1.1, 7.1.1 and 7.1.2, and refuses fragments (RFC 6980).
pub fn parse(packet: Packet<'_>, broadcast: bool) -> Result<ClientMessage, Reason> {
    if let [ROUTER_ADVERTISEMENT | REDIRECT, ..] = packet.payload() {
        return Err(Reason::RogueRouter);
    }
    let is_valid = packet.hop_limit() == HOP_LIMIT
        && packet.is_whole()
        && packet.fragment().is_none()
        && !is_multicast(packet.source())
        && packet.has_valid_checksum();
    parse_message(packet, broadcast).filter(|_| is_valid).ok_or(Reason::Malformed)
}

fn parse_message(packet: Packet<'_>, broadcast: bool) -> Option<ClientMessage> {
    let (source, destination) = (packet.source(), packet.destination());
    let (&[kind, 0, _, _, flags, ..], rest) = packet.payload().split_first_chunk::<8>()? else { return None };
    if kind == ROUTER_SOLICITATION {
        let names_mac = has_option(rest, option::SOURCE_MAC)?;
        return (!(source.is_unspecified() && names_mac)).then_some(ClientMessage::Solicit { source });
    }
    let (target, options) = rest.split_first_chunk()?;
    let (target, names_mac) = (Ip(*target), has_option(options, option::SOURCE_MAC)?);
    // A mapped address would pass for an IPv4 client's.
    target.as_v6().filter(|target| !target.is_multicast() && !target.is_unspecified())?;
    if kind == NEIGHBOUR_SOLICITATION {
        let is_proper_test = Prefix::new(SOLICITED_NODES, 104).contains(destination) && !names_mac;
        let message = ClientMessage::Neighbour { request: true, broadcast, sender: source, target };
        (!source.is_unspecified() || is_proper_test).then_some(message)
    } else {
        let message = ClientMessage::Neighbour { request: false, broadcast, sender: target, target: destination };
        (flags & SOLICITED == 0 || !is_multicast(destination)).then_some(message)
    }
}

/// `None` if an option has no length, or is cut short.
fn has_option(mut options: &[u8], wanted: u8) -> Option<bool> {
    let mut found = false;
    while !options.is_empty() {
        let &[kind, units @ 1..=255] = options.first_chunk()? else { return None };
        found |= kind == wanted;
        options = options.get(usize::from(units) * option::UNIT_BYTES..)?;
    }
    Some(found)
}

/// Asks for `address`, and for the answer to go to `answer_to`. Where its holder is not known, its group is asked.
pub fn solicit(address: Ip, answer_to: Mac, is_holder_known: bool) -> Vec<u8> {
    let mut group = SOLICITED_NODES;
    group.0[13..].copy_from_slice(&address.0[13..]);
    let body = [&[0; 4], &address.0[..], &build_option(option::SOURCE_MAC, &[&answer_to.0])].concat();
    build(Ip::PROBER, if is_holder_known { address } else { group }, NEIGHBOUR_SOLICITATION, &body)
}

/// Says that `address` is at `mac`: to an asker that has an address, and otherwise to all nodes.
pub fn announce(address: Ip, mac: Mac, asker: Option<Ip>) -> Vec<u8> {
    let asker = asker.filter(|asker| !asker.is_unspecified());
    // Without this flag, a client would stop using the router.
    let router = if address == Ip::ROUTER { IS_ROUTER } else { 0 };
    let flags = router | OVERRIDE | asker.map_or(0, |_| SOLICITED);
    let body = [&[flags, 0, 0, 0], &address.0[..], &build_option(option::TARGET_MAC, &[&mac.0])].concat();
    build(Ip::ROUTER, asker.unwrap_or(ALL_NODES), NEIGHBOUR_ADVERTISEMENT, &body)
}

/// The name servers are there even with a lifetime of zero, which is how they are withdrawn.
pub fn advertise(gateway: &Gateway<'_>, advertisement: &Advertisement) -> Vec<u8> {
    let seconds = |span: Duration| u32::try_from(span.as_secs()).unwrap_or(u32::MAX).to_be_bytes();
    let router_lifetime = u16::try_from(advertisement.router_lifetime.as_secs()).unwrap_or(u16::MAX);
    let (network, length) = (advertisement.prefix.as_prefix().network.0, advertisement.prefix.as_prefix().length());
    let (valid, preferred) = (seconds(advertisement.valid), seconds(advertisement.preferred));
    let servers: Vec<_> =
        gateway.name_servers(advertisement.prefix.virtual_gateway()).iter().map(|server| server.0).collect();
    let search = gateway.search_domain(advertisement.prefix.virtual_gateway()).map(|domain| {
        let labels = domain.split('.').chain([""]).map(|label| [&[label.len() as u8], label.as_bytes()].concat());
        build_option(
            option::SEARCH_LIST,
            &[&[0; 2], &seconds(advertisement.router_lifetime), &labels.collect::<Vec<_>>().concat()],
        )
    });
    let body = [
        // No DHCPv6, and no opinion on the client's timers.
        [&[CLIENT_HOP_LIMIT, 0], &router_lifetime.to_be_bytes()[..], &[0; 8]].concat(),
        build_option(option::SOURCE_MAC, &[&gateway.mac.0]),
        build_option(option::MTU, &[&[0; 4], &gateway.mtu.max(IPV6_MIN_MTU).to_be_bytes()]),
        build_option(option::PREFIX, &[&[length, AUTONOMOUS], &valid, &preferred, &[0; 4], &network]),
        build_option(option::ROUTE, &[&[length, 0], &preferred, &network]),
        build_option(option::NAME_SERVERS, &[&[0; 2], &seconds(advertisement.router_lifetime), servers.as_flattened()]),
        search.unwrap_or_default(),
    ];
    build(Ip::ROUTER, ALL_NODES, ROUTER_ADVERTISEMENT, &body.concat())
}

fn build_option(kind: u8, fields: &[&[u8]]) -> Vec<u8> {
    let mut bytes = [&[kind, 0], &fields.concat()[..]].concat();
    bytes.resize(bytes.len().next_multiple_of(option::UNIT_BYTES), 0);
    bytes[1] = (bytes.len() / option::UNIT_BYTES) as u8;
    bytes
}

fn build(source: Ip, destination: Ip, kind: u8, body: &[u8]) -> Vec<u8> {
    ip::build_with_hops(source, destination, protocol::ICMPV6, HOP_LIMIT, &[&[kind, 0, 0, 0], body].concat())
}

/// The MAC of the group that a packet is for (RFC 2464, 7).
pub fn group_mac(packet: &[u8]) -> Option<Mac> {
    let group @ Ip([.., a, b, c, d]) = Packet::parse(packet)?.destination();
    is_multicast(group).then_some(Mac([0x33, 0x33, a, b, c, d]))
}

fn is_multicast(address: Ip) -> bool {
    Ipv6Addr::from(address.0).is_multicast()
}
