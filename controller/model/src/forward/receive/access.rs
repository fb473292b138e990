//! Packets from clients: who may send, and where a packet is going.

use baton_schema::{
    Cause, Ip, NodeId, Port, Reason,
    overlay::{Header, kind},
};

use super::{
    local,
    sender::{Holder, Sender},
};
use crate::{
    decision::Step,
    forward::{
        context::{PacketContext, Stage, Stop, ensure},
        policy::Origin,
        recipient,
    },
    frame::{Content, Inner},
    header::HeaderExt,
    packet::{Packet, tcp},
};

pub fn receive(cx: &mut PacketContext) -> Stage {
    let content = &cx.arrival.frame.content;
    if let Content::Invalid(reason) = *content {
        return Err(reason.into());
    }
    let Some(packet) = content.packet().filter(|packet| !local::is_for_the_link(packet)) else {
        return local::receive(cx);
    };
    (cx.inner, cx.dscp) = (Inner::Ip(packet), packet.dscp);
    let sender = Sender::identify(cx, packet.source)?;
    if !(sender.is_expected && sender.addresses_us && sender.holder == Holder::Sender) {
        examine(cx, &sender, &packet)?;
    }
    let origin =
        if sender.has(Port::HOST) { Origin::Trusted } else { Origin::Client { community: sender.port.community } };
    direct(cx, &packet, origin)
}

/// Decides about a packet that is not simply a known client's, for its gateway.
fn examine(cx: &mut PacketContext, sender: &Sender, packet: &Packet) -> Stage {
    let source = packet.source;
    let is_new = sender.holder == Holder::Nobody && cx.is_inside(source) && !cx.is_virtual_gateway(source);
    ensure(!(is_new && sender.addresses_us), Cause::UnknownSource)?;
    sender.report(cx)?;
    ensure(local::is_family_on(cx, packet), Reason::UnsupportedProtocol)?;
    if !sender.addresses_us {
        let is_member = sender.port.community != 0 && (source.is_link_local() || sender.holder == Holder::Sender);
        ensure(is_member && packet.is_multicast_dns(), Reason::NotForGateway)?;
        return Err(Cause::Multicast.into());
    }
    if packet.is_whole_ping() && source.is_link_local() && packet.destination == Ip::ROUTER {
        return answer_ping(cx, packet);
    }
    ensure(sender.holder == Holder::Sender, Reason::SpoofedSource)
}

/// Addresses a packet whose source has been checked.
pub fn direct(cx: &mut PacketContext, packet: &Packet, origin: Origin) -> Stage {
    cx.edits.clamps_mss = packet.tcp_flags() & tcp::SYN != 0;
    if cx.is_inside(packet.destination) {
        if !cx.is_virtual_gateway(packet.destination) {
            cx.note(Step::ForClient);
            return recipient::address(cx, packet.destination, origin);
        }
        if packet.is_whole_ping() {
            return answer_ping(cx, packet);
        }
        ensure(packet.is_dns(), Reason::ForbiddenDestination)?;
    }
    let gateway = nearest_gateway(cx, packet)?;
    cx.note(Step::ForGateway(gateway));
    cx.header = Header::to_node(kind::TO_GATEWAY, cx.settings.node, gateway);
    Ok(())
}

/// The gateway for the packet's family. A question for the mesh's name server may go to the other family's, and on
/// an island it stays here.
pub fn nearest_gateway(cx: &PacketContext, packet: &Packet) -> Stage<NodeId> {
    let gateways = cx.settings.nearest_gateway;
    match gateways[packet.family()] {
        NodeId::NONE if cx.is_virtual_gateway(packet.destination) => {
            Ok(gateways.0.into_iter().find(|node| !node.is_none()).unwrap_or(cx.settings.node))
        }
        NodeId::NONE => Err(Reason::NoGateway.into()),
        gateway => Ok(gateway),
    }
}

fn answer_ping(cx: &mut PacketContext, request: &Packet) -> Stage {
    let reply = request.echo_reply();
    (cx.inner, cx.rewritten) = (Inner::Ip(reply), Some(reply));
    Err(Stop::AnswerPing)
}
