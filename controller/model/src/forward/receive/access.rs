//! An access interface: every frame is a client's.

use baton_schema::{
    Cause, Ip, NodeId, Port, Reason,
    overlay::{Header, kind},
};

use super::{
    link_control,
    sender::{Holder, Sender},
};
use crate::{
    decision::Step,
    forward::context::{PacketContext, Path, Stage, Stop, Trust, ensure},
    frame::{Content, Inner},
    header::HeaderExt,
    packet::{Packet, tcp},
};

pub fn receive(cx: &mut PacketContext) -> Stage<Path> {
    let content = &cx.arrival.frame.content;
    if let Content::Invalid(reason) = *content {
        return Err(reason.into());
    }
    let Some(packet) = content.packet().filter(|packet| !link_control::is_link_control(packet)) else {
        return link_control::receive(cx);
    };
    cx.inner = Inner::Ip(packet);
    cx.parse()?;
    let sender = Sender::identify(cx, packet.source)?;
    cx.sender_holds_address = sender.address_holder == Holder::Sender;
    if !(sender.is_expected && sender.addresses_gateway && cx.sender_holds_address) {
        receive_unusual(cx, &sender, &packet)?;
    }
    cx.trust =
        if sender.port_has(Port::HOST) { Trust::Full } else { Trust::Client { community: sender.port.community } };
    classify(cx, &packet)
}

/// Deals with a packet that is not simply from an expected client, from its own address and for its gateway's MAC.
fn receive_unusual(cx: &mut PacketContext, sender: &Sender, packet: &Packet) -> Stage {
    let source = packet.source;
    let is_new = sender.address_holder == Holder::Nobody && cx.is_inside(source) && !cx.is_virtual_gateway(source);
    ensure(!(is_new && sender.addresses_gateway), Cause::UnknownSource)?;
    sender.report(cx)?;
    ensure(cx.is_family_on(packet.family()), Reason::UnsupportedProtocol)?;
    if !sender.addresses_gateway {
        let is_member = sender.port.community != 0 && (source.is_link_local() || cx.sender_holds_address);
        ensure(is_member && packet.is_multicast_dns(), Reason::NotForGateway)?;
        return Err(Cause::Multicast.into());
    }
    if packet.is_whole_ping() && source.is_link_local() && packet.destination == Ip::ROUTER {
        return Err(answer_ping(cx, packet));
    }
    Ok(())
}

/// Tells what a packet of an identified sender is for. A ping to the virtual gateway becomes its own answer.
pub fn classify(cx: &mut PacketContext, packet: &Packet) -> Stage<Path> {
    cx.edits.clamps_mss = packet.tcp_flags() & tcp::SYN != 0;
    if cx.is_inside(packet.destination) {
        if !cx.is_virtual_gateway(packet.destination) {
            cx.note(Step::ForClient);
            return Ok(Path::ClientToClient);
        }
        if packet.is_whole_ping() && cx.sender_holds_address {
            return Err(answer_ping(cx, packet));
        }
    }
    let gateway = nearest_gateway(cx, packet);
    if let Some(gateway) = gateway {
        cx.note(Step::ForGateway(gateway));
    }
    cx.header = Header::to_node(kind::TO_GATEWAY, cx.settings.node, gateway.unwrap_or(NodeId::NONE));
    Ok(Path::ClientToGateway)
}

/// The gateway for the packet's family. A question for the mesh's name server may go to the other family's, and on
/// an island it stays here.
pub fn nearest_gateway(cx: &PacketContext, packet: &Packet) -> Option<NodeId> {
    let gateways = cx.settings.nearest_gateway;
    match gateways[packet.family()] {
        NodeId::NONE if cx.is_virtual_gateway(packet.destination) => {
            Some(gateways.0.into_iter().find(|node| !node.is_none()).unwrap_or(cx.settings.node))
        }
        NodeId::NONE => None,
        gateway => Some(gateway),
    }
}

fn answer_ping(cx: &mut PacketContext, request: &Packet) -> Stop {
    let reply = request.echo_reply();
    (cx.inner, cx.parsed, cx.rewritten) = (Inner::Ip(reply), Some(reply), Some(reply));
    Stop::AnswerPing
}
