//! Frames that end at the first node: ARP, neighbour discovery, DHCP, and whatever is not IP.

use baton_schema::{Cause, Family, Ip, Port, Reason};

use super::sender::Sender;
use crate::{
    forward::context::{PacketContext, Path, Stage, Stop},
    frame::Content,
    packet::{Discovery, Fragment, Packet, Transport},
};

const DHCP_SERVER_PORT: u16 = 67;
const DHCP_CLIENT_PORT: u16 = 68;
/// What the access point's own software needs: EAPOL, pre-authentication, and the two EtherTypes of 802.11r.
const HOST_ETHERTYPES: [u16; 4] = [0x888e, 0x88c7, 0x890d, 0x88b7];
const VLAN_ID: u16 = 0x0fff;
/// Proves that no router has passed a message of neighbour discovery on.
const DISCOVERY_HOP_LIMIT: u8 = 255;
/// The bytes of a neighbour solicitation without options, and with the sender's MAC.
const BARE_SOLICITATION_BYTES: u32 = 64;
const SOLICITATION_BYTES: u32 = 72;

/// Whether a packet is DHCP or neighbour discovery.
pub fn is_link_control(packet: &Packet) -> bool {
    match packet.transport {
        Transport::Discovery(_) => true,
        Transport::Udp { destination: DHCP_SERVER_PORT | DHCP_CLIENT_PORT, .. } => packet.family() == Family::V4,
        _ => false,
    }
}

/// Always ends the frame.
pub fn receive(cx: &mut PacketContext) -> Stage<Path> {
    match cx.arrival.frame.content {
        // The host takes VLAN 0 for untagged, which would be a way in.
        Content::Vlan(tag) if tag & VLAN_ID == 0 => return Err(Reason::UnsupportedProtocol.into()),
        Content::Vlan(_) => return Err(Stop::Host),
        Content::Other(ethertype) if HOST_ETHERTYPES.contains(&ethertype) => return Err(Stop::Host),
        _ => {}
    }
    let sender = Sender::identify(cx, Ip::NONE)?;
    let stop = judge(cx, &sender);
    // A frame that goes to the controller anyway needs no notice.
    if !matches!(stop, Stop::Exception(_)) {
        sender.report(cx)?;
    }
    Err(stop)
}

fn judge(cx: &PacketContext, sender: &Sender) -> Stop {
    let frame = &cx.arrival.frame;
    if let Content::Arp { is_request, sender: asker, target } = frame.content {
        let is_answered = sender.may_be_answered() && is_request && is_proxied(cx, asker, target);
        return if is_answered { Stop::AnswerArp(sender.port.gateway_mac) } else { Cause::Client.into() };
    }
    let Some(packet) = frame.content.packet() else { return Reason::UnsupportedProtocol.into() };
    // On a shared medium, other nodes' dealings with their clients are overheard.
    let is_overheard = sender.port_has(Port::STEERED) && !sender.addresses_gateway && !frame.destination.is_group();
    match packet.transport {
        Transport::Udp { destination: DHCP_CLIENT_PORT, .. } => Reason::RogueDhcp.into(),
        Transport::Udp { .. } | Transport::Discovery(Discovery::FromRouter) if is_overheard => {
            Reason::NotForGateway.into()
        }
        Transport::Udp { .. } => Cause::Client.into(),
        Transport::Discovery(Discovery::FromRouter) => Reason::RogueRouter.into(),
        _ if !cx.is_family_on(packet.family()) => Reason::UnsupportedProtocol.into(),
        _ if sender.may_be_answered() && solicits_router(&packet, sender) => {
            Stop::AnswerSolicitation(sender.port.gateway_mac)
        }
        _ => Cause::Client.into(),
    }
}

/// Whether an ARP request asks for the virtual gateway or for another client.
fn is_proxied(cx: &PacketContext, asker: Ip, target: Ip) -> bool {
    // An answer to an announcement or a probe would tell the client that its address is taken.
    let is_for_another = asker != target
        && !asker.is_unspecified()
        && cx.maps.holder(target).is_some_and(|holder| holder != cx.arrival.frame.source);
    cx.is_virtual_gateway(target) || is_for_another
}

/// Whether the message asks for the clients' router, and has room for its own answer.
fn solicits_router(packet: &Packet, sender: &Sender) -> bool {
    // An answer without the option confirms the MAC that was asked.
    let has_room =
        packet.length == SOLICITATION_BYTES || packet.length == BARE_SOLICITATION_BYTES && sender.addresses_gateway;
    let is_from_host = ![Ip::NONE, Ip::ROUTER].contains(&packet.source) && packet.source.0[0] != 0xff;
    packet.transport == Transport::Discovery(Discovery::NeighbourSolicitation { target: Ip::ROUTER })
        && (packet.fragment, packet.ttl) == (Fragment::Whole, DISCOVERY_HOP_LIMIT)
        && has_room
        && is_from_host
}
