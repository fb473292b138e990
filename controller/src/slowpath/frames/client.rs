//! Frames to and from clients: theirs become [`ClientMessage`], and each [`ClientReply`] becomes a frame.

use baton_proto::{ClientMessage, ClientReply};
use baton_schema::{Family, Ip, Mac, Reason, protocol};
use smoltcp::wire::{ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetProtocol};

pub use super::gateway::Gateway;
use super::{
    Ethernet, dhcp, discovery,
    ip::{self, Packet},
};

/// Anything but ARP, neighbour discovery and DHCP may be cut short.
pub fn parse(frame: &[u8]) -> Result<(Mac, ClientMessage), Reason> {
    let ethernet = Ethernet::parse(frame).ok_or(Reason::Malformed)?;
    let (mac, broadcast) = (ethernet.source, ethernet.destination.is_group());
    if mac.is_group() || mac == Mac::ZERO {
        return Err(Reason::SpoofedSource);
    }
    let message = match ethernet.packet() {
        Some(packet) if discovery::is_discovery(packet) => discovery::parse(packet, broadcast)?,
        Some(packet) if is_dhcp(packet) => {
            ClientMessage::Dhcp(dhcp::parse(packet.udp_payload().ok_or(Reason::Malformed)?, mac, broadcast)?)
        }
        Some(packet) => {
            ClientMessage::Other { source: Some(packet.source()).filter(|source| !source.is_unspecified()) }
        }
        None if ethernet.protocol == EthernetProtocol::Arp => {
            parse_arp(ethernet.payload, broadcast).ok_or(Reason::Malformed)?
        }
        None => ClientMessage::Other { source: None },
    };
    Ok((mac, message))
}

/// A frame goes to the client's own MAC even if its packet is for everyone: a radio retries only unicast. With
/// [`Mac::BROADCAST`] for `client`, it goes to all whom its packet is for.
pub fn build(gateway: &Gateway<'_>, client: Mac, reply: &ClientReply) -> Option<Vec<u8>> {
    let in_ip = |family, packet| Some((ip::ethertype(family), packet));
    // `address` is at the gateway's MAC.
    let announce = |address: Ip, listener: Mac, asker: Option<Ip>| match address.family() {
        Family::V4 => arp(ArpOperation::Reply, (gateway.mac, address), (listener, asker.unwrap_or(address))),
        Family::V6 => in_ip(Family::V6, discovery::announce(address, gateway.mac, asker)),
    };
    let (protocol, payload) = match *reply {
        ClientReply::Steer(router) => announce(router, gateway.mac, None),
        ClientReply::Answer { address, asker } => announce(address, client, Some(asker)),
        ClientReply::Defend(address) => announce(address, client, None),
        ClientReply::Probe { address, for_all } => {
            let sender = if for_all { Mac::BROADCAST } else { gateway.mac };
            match address.family() {
                Family::V4 => arp(ArpOperation::Request, (sender, gateway.prefix.prober()), (Mac::ZERO, address)),
                Family::V6 => in_ip(Family::V6, discovery::solicit(address, sender, !client.is_group())),
            }
        }
        ClientReply::Advertise(ref advertisement) => in_ip(Family::V6, discovery::advertise(gateway, advertisement)),
        ClientReply::Dhcp { ref request, answer } => in_ip(Family::V4, dhcp::build(gateway, client, request, answer)?),
    }?;
    let destination = discovery::group_mac(&payload)
        .filter(|_| client.is_group() && protocol == EthernetProtocol::Ipv6)
        .unwrap_or(client);
    Some(Ethernet { destination, source: gateway.mac, protocol, payload: &payload }.build())
}

fn is_dhcp(packet: Packet<'_>) -> bool {
    packet.protocol() == protocol::UDP
        && packet.endpoints().is_some_and(|(_, to)| to.is_ipv4() && to.port() == dhcp::SERVER_PORT)
}

fn parse_arp(bytes: &[u8], broadcast: bool) -> Option<ClientMessage> {
    match ArpRepr::parse(&ArpPacket::new_checked(bytes).ok()?).ok()? {
        ArpRepr::EthernetIpv4 {
            operation: operation @ (ArpOperation::Request | ArpOperation::Reply),
            source_protocol_addr: sender,
            target_protocol_addr: target,
            ..
        } => {
            let request = operation == ArpOperation::Request;
            Some(ClientMessage::Neighbour { request, broadcast, sender: sender.into(), target: target.into() })
        }
        _ => None,
    }
}

fn arp(operation: ArpOperation, sender: (Mac, Ip), target: (Mac, Ip)) -> Option<(EthernetProtocol, Vec<u8>)> {
    let arp = ArpRepr::EthernetIpv4 {
        operation,
        source_hardware_addr: EthernetAddress(sender.0.0),
        source_protocol_addr: sender.1.as_v4()?,
        target_hardware_addr: EthernetAddress(target.0.0),
        target_protocol_addr: target.1.as_v4()?,
    };
    let mut packet = ArpPacket::new_unchecked(vec![0; arp.buffer_len()]);
    arp.emit(&mut packet);
    Some((EthernetProtocol::Arp, packet.into_inner()))
}
