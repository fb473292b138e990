//! Control messages on a backbone. They look like any IPv6 link-local UDP, but are built and read here, so that they
//! need no address, neighbour cache or firewall rule of the host's.

use std::net::Ipv6Addr;

use baton_schema::{Mac, NodeId, overlay::UDP_PORT, protocol};
use smoltcp::wire::{EthernetProtocol, IpProtocol, Ipv6Packet, UdpPacket};

use super::{Ethernet, discovery::ALL_NODES, ip};

pub const ALL_NODES_MAC: Mac = Mac([0x33, 0x33, 0, 0, 0, 1]);
/// Network control (RFC 4594): a radio sends it ahead of clients' traffic.
const TRAFFIC_CLASS: u8 = 0xc0;

pub fn build(node: NodeId, source: Mac, destination: Mac, message: &[u8]) -> Vec<u8> {
    let from = match source {
        Mac::ZERO => Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(node.0)),
        mac => link_local(mac),
    };
    let (destination, to) = match destination {
        Mac::ZERO | Mac::BROADCAST => (ALL_NODES_MAC, ALL_NODES),
        mac => (mac, link_local(mac).into()),
    };
    let udp = ip::datagram(UDP_PORT, UDP_PORT, message);
    let mut packet = Ipv6Packet::new_unchecked(ip::build_with_hops(from.into(), to, protocol::UDP, u8::MAX, &udp));
    packet.set_traffic_class(TRAFFIC_CLASS);
    Ethernet { destination, source, protocol: EthernetProtocol::Ipv6, payload: &packet.into_inner() }.build()
}

/// The sender and its message. The message's signature stands in for the checksum.
pub fn parse(frame: &[u8]) -> Option<(Mac, &[u8])> {
    let ethernet = Ethernet::parse(frame).filter(|ethernet| ethernet.protocol == EthernetProtocol::Ipv6)?;
    let packet = Ipv6Packet::new_checked(ethernet.payload).ok().filter(|ip| ip.next_header() == IpProtocol::Udp)?;
    Some((ethernet.source, UdpPacket::new_checked(packet.payload()).ok()?.payload()))
}

/// RFC 4291, appendix A.
fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}
