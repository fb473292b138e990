//! Frames that end at the first node: ARP, neighbour discovery, DHCP, and whatever is not IP.

use baton_schema::{Cause, Family, Ip, Port, Reason};

use super::{arp, discovery, sender};
use crate::{
    context::Context,
    exception,
    headers::{
        Field,
        ethernet::{Ethernet, ethertype},
    },
    packet::Packet,
    stop::{Step, Stop, ensure},
};

/// The bits of a VLAN tag that hold its id.
const VLAN_ID: u16 = 0x0fff;

#[inline(never)]
pub fn receive<P: Packet>(packet: &mut P, cx: &mut Context) -> Stop {
    answer(packet, cx).err().unwrap_or(Stop::Reflect)
}

/// Succeeds if the frame has become its own answer.
#[inline(always)]
fn answer<P: Packet>(packet: &mut P, cx: &mut Context) -> Step {
    pass_to_host(packet)?;
    sender::identify(&sender::lookup_for(packet, cx, Ip::NONE)?, &cx.epoch, &mut cx.sender)?;

    cx.barrier();
    let stop = classify(packet, cx).err().unwrap_or(Stop::Reflect);
    // A frame that goes to the controller anyway needs no report.
    ensure(!matches!(stop, Stop::Exception(_)), stop)?;
    let stop = cx.hide(stop);
    exception::report_sender(packet, cx)?;
    ensure(matches!(stop, Stop::Reflect), stop)?;

    if packet.family().is_some() {
        discovery::answer(packet, cx)?;
    } else {
        arp::answer(packet, cx)?;
    }
    let frame = packet.ethernet()?;
    frame.destination.set(frame.source.replace(cx.sender.port.gateway_mac));
    Ok(())
}

/// Succeeds for a request that this node is to answer.
#[inline(always)]
fn classify<P: Packet>(packet: &mut P, cx: &mut Context) -> Step {
    let frame = packet.ethernet()?;
    let (is_arp, sender) = (frame.ethertype.get() == ethertype::ARP, cx.sender);
    // On a shared medium, other nodes' dealings with their clients are overheard.
    let is_overheard =
        sender.port_has(Port::STEERED) && !sender.addresses_gateway && !frame.destination.get().is_group();
    let Some(cx) = cx.parsed() else {
        ensure(is_arp, Reason::UnsupportedProtocol)?;
        return ensure(sender.may_be_answered() && arp::is_answerable(packet, cx)?, Cause::Client);
    };
    match cx.datagram.family {
        Family::V4 if !cx.datagram.is_dhcp_request() => Err(Reason::RogueDhcp.into()),
        Family::V4 => Err(if is_overheard { Reason::NotForGateway.into() } else { Cause::Client.into() }),
        Family::V6 if discovery::is_from_router(packet, cx)? => {
            Err(if is_overheard { Reason::NotForGateway } else { Reason::RogueRouter }.into())
        }
        Family::V6 if cx.is_family_on() => {
            ensure(sender.may_be_answered() && discovery::is_answerable(packet, cx), Cause::Client)
        }
        Family::V6 => Err(Reason::UnsupportedProtocol.into()),
    }
}

/// Lets through what the access point's own software needs, and other networks' frames.
#[inline(always)]
fn pass_to_host<P: Packet>(packet: &mut P) -> Step {
    use ethertype::{EAPOL, FAST_TRANSITION, OUI_EXTENDED, PREAUTHENTICATION, SERVICE_VLAN, VLAN};
    let ethertype = packet.ethernet()?.ethertype.get();
    let tag = match (packet.stripped_vlan(), ethertype) {
        (Some(tag), _) => tag,
        (None, VLAN | SERVICE_VLAN) => packet.view::<Field<u16, 0>>(Ethernet::BYTES)?.number(),
        (None, EAPOL | PREAUTHENTICATION | FAST_TRANSITION | OUI_EXTENDED) => return Err(Stop::Host),
        (None, _) => return Ok(()),
    };
    // The host takes VLAN 0 for untagged, which would be a way in.
    Err(if tag & VLAN_ID == 0 { Reason::UnsupportedProtocol.into() } else { Stop::Host })
}
