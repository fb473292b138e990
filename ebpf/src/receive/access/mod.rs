//! An access interface: every frame is a client's.

mod arp;
mod discovery;
mod link_control;
mod ping;
mod sender;

use baton_schema::{
    Cause, Ip, NodeId, Port, Reason,
    overlay::{Header, kind},
};

use crate::{
    address::IpWords,
    context::{
        Context, Parsed,
        ingress::{Holder, Path, Trust},
    },
    exception,
    packet::Packet,
    parse,
    stop::{Step, ensure},
};

#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Path> {
    if let Some(family) = packet.family() {
        let cx = parse::datagram(packet, cx, family)?;
        if !cx.datagram.is_link_control() {
            return receive_data(packet, cx);
        }
    }
    Err(link_control::receive(packet, cx))
}

#[inline(always)]
fn receive_data<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step<Path> {
    cx.barrier();
    let lookup = sender::lookup_for(packet, cx, cx.datagram.ip.source)?;
    cx.sender = *cx.caches.senders.get(&cx.epoch, lookup, sender::identify)?;
    cx.barrier();
    if !(cx.sender.is_expected && cx.sender.addresses_gateway && cx.sender.holds_address()) {
        receive_unusual(packet, cx)?;
    }
    cx.barrier();
    cx.ingress.trust = if cx.sender.port_has(Port::HOST) { Trust::Full } else { Trust::Client };
    classify(packet, cx)
}

/// Deals with a packet that is not simply from an expected client, from its own address and for its gateway's MAC.
#[inline(never)]
fn receive_unusual<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step {
    let source = cx.datagram.ip.source;
    let is_new = cx.sender.address_holder == Holder::Nobody && cx.is_inside(source) && !cx.is_virtual_gateway(source);
    ensure(!(is_new && cx.sender.addresses_gateway), Cause::UnknownSource)?;
    exception::report_sender(packet, cx)?;
    ensure(cx.is_family_on(), Reason::UnsupportedProtocol)?;

    cx.barrier();
    let (sender, datagram) = (&cx.sender, &cx.datagram);
    let is_link_local = datagram.ip.source.is_link_local();
    if !sender.addresses_gateway {
        let is_member = sender.port.community != 0 && (is_link_local || sender.holds_address());
        ensure(is_member && datagram.is_multicast_dns(), Reason::NotForGateway)?;
        return Err(Cause::Multicast.into());
    }
    if datagram.is_whole_ping() && is_link_local && datagram.ip.destination.is(Ip::ROUTER) {
        return Err(ping::answer(packet, cx));
    }
    Ok(())
}

/// Tells what a packet of an identified sender is for. A ping to the virtual gateway becomes its own answer.
#[inline(always)]
pub fn classify<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step<Path> {
    cx.edits.clamps_mss = cx.datagram.is_syn();
    let destination = cx.datagram.ip.destination;
    if cx.is_inside(destination) {
        if !cx.is_virtual_gateway(destination) {
            return Ok(Path::ClientToClient);
        }
        if cx.datagram.is_whole_ping() && cx.sender.holds_address() {
            return Err(ping::answer(packet, cx));
        }
    }
    cx.header = Header::new(kind::TO_GATEWAY, cx.node(), [cx.nearest_gateway(), NodeId::NONE, NodeId::NONE]);
    Ok(Path::ClientToGateway)
}
