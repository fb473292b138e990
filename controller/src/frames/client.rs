//! The conversation with clients: their frames become [`Said`], and each [`Tell`] becomes a frame.

use std::net::Ipv4Addr;

use baton_proto::{ClientPrefix, Said, Tell};
use baton_schema::{Ip, Mac, Reason, protocol};
use smoltcp::wire::{ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetProtocol};

use super::{Ethernet, dhcp, ip::Packet};

/// How this node appears to the clients of one interface.
pub struct Gateway<'a> {
    pub mac: Mac,
    pub prefix: ClientPrefix,
    pub dns: &'a [Ipv4Addr],
}

/// Anything but ARP and DHCP may be cut short.
pub fn parse(frame: &[u8]) -> Result<(Mac, Said), Reason> {
    let ethernet = Ethernet::parse(frame).ok_or(Reason::Malformed)?;
    let (mac, broadcast) = (ethernet.source, ethernet.destination.is_group());
    if mac.is_group() || mac == Mac::ZERO {
        return Err(Reason::SpoofedSource);
    }
    let said = match (ethernet.protocol, Packet::parse(ethernet.payload)) {
        (EthernetProtocol::Arp, _) => parse_arp(ethernet.payload, broadcast).ok_or(Reason::Malformed)?,
        (EthernetProtocol::Ipv4, Some(packet)) if is_dhcp(packet) => {
            Said::Dhcp(dhcp::parse(packet.udp_payload().ok_or(Reason::Malformed)?, mac, broadcast)?)
        }
        (EthernetProtocol::Ipv4, Some(packet)) => {
            Said::Other { source: Some(packet.source()).filter(|source| *source != Ip::UNSPECIFIED) }
        }
        _ => Said::Other { source: None },
    };
    Ok((mac, said))
}

/// Every frame goes to the client's own MAC, even one for the broadcast address: a radio retries only unicast.
pub fn build(gateway: &Gateway<'_>, client: Mac, what: &Tell) -> Option<Vec<u8>> {
    let router = gateway.prefix.virtual_gateway();
    let (protocol, payload) = match *what {
        Tell::Steer => arp(ArpOperation::Reply, (gateway.mac, router), (gateway.mac, router)),
        Tell::ArpReply { address, asker } => arp(ArpOperation::Reply, (gateway.mac, address), (client, asker)),
        Tell::Probe { address, for_all } => {
            let sender = if for_all { Mac::BROADCAST } else { gateway.mac };
            arp(ArpOperation::Request, (sender, gateway.prefix.prober()), (Mac::ZERO, address))
        }
        Tell::Dhcp { ref request, answer } => (EthernetProtocol::Ipv4, dhcp::build(gateway, client, request, answer)?),
    };
    Some(Ethernet { destination: client, source: gateway.mac, protocol, payload: &payload }.build())
}

fn is_dhcp(packet: Packet<'_>) -> bool {
    packet.protocol() == protocol::UDP && packet.endpoints().is_some_and(|(_, to)| to.port() == dhcp::SERVER_PORT)
}

fn parse_arp(bytes: &[u8], broadcast: bool) -> Option<Said> {
    match ArpRepr::parse(&ArpPacket::new_checked(bytes).ok()?).ok()? {
        ArpRepr::EthernetIpv4 {
            operation: operation @ (ArpOperation::Request | ArpOperation::Reply),
            source_protocol_addr: sender,
            target_protocol_addr: target,
            ..
        } => {
            let request = operation == ArpOperation::Request;
            Some(Said::Arp { request, broadcast, sender: sender.into(), target: target.into() })
        }
        _ => None,
    }
}

fn arp(operation: ArpOperation, sender: (Mac, Ip), target: (Mac, Ip)) -> (EthernetProtocol, Vec<u8>) {
    let arp = ArpRepr::EthernetIpv4 {
        operation,
        source_hardware_addr: EthernetAddress(sender.0.0),
        source_protocol_addr: sender.1.into(),
        target_hardware_addr: EthernetAddress(target.0.0),
        target_protocol_addr: target.1.into(),
    };
    let mut packet = ArpPacket::new_unchecked(vec![0; arp.buffer_len()]);
    arp.emit(&mut packet);
    (EthernetProtocol::Arp, packet.into_inner())
}
