//! A client's packet at a gateway: refused, redirected to its flow's owner, or made ready for the uplink.

use baton_schema::{Cause, Mac, Outcome, Port, Reason, Uplink, overlay::kind};

use super::{flows, inbound};
use crate::{
    decision::Step,
    forward::{
        context::{Exit, PacketContext, Stage, Stop, ensure},
        policy,
    },
    header,
    packet::{Endpoint, Packet, Transport},
};

pub fn decide(cx: &mut PacketContext) -> Stage {
    let packet = cx.parse()?;
    let uplink = cx.maps.uplink(packet.family());
    policy::outbound(cx, &packet, &uplink)?;

    if uplink.flags & Uplink::ROUTED == 0 {
        let binding = flows::find_or_claim(cx, &packet, &uplink)?;
        if !binding.owner.is_none() {
            cx.note(Step::Redirected(binding.owner));
            header::readdress(&mut cx.header, kind::TO_OWNER, binding.owner);
            cx.also_counted = Some(Outcome::Redirected);
            return Ok(());
        }
        cx.edits.source = Some(Endpoint { address: uplink.address, port: binding.public_port });
    }

    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    if packet.ttl <= 1 {
        // No error is sent about an error or a later fragment (RFC 1812).
        ensure(!matches!(packet.transport, Transport::Error(_) | Transport::Other(_)), Reason::HopLimit)?;
        return Err(Cause::TimeExceeded.into());
    }
    cx.edits.decrements_ttl = true;
    match cx.edits.source {
        Some(public) if packet.destination == uplink.address => inbound::hairpin(cx, &packet, public),
        _ => leave(cx, &packet, &uplink),
    }
}

fn leave(cx: &mut PacketContext, packet: &Packet, uplink: &Uplink) -> Stage {
    ensure(cx.inner.segment_length() <= uplink.mtu.into(), Stop::TooLargeForUplink(uplink.mtu))?;
    let is_on_link = uplink.on_link.contains(packet.destination);
    let next_hop = if is_on_link { cx.maps.neighbour(packet.destination) } else { Some(uplink.router_mac) };
    cx.header.flags = 0;
    cx.exit = Some(Exit::Uplink {
        ifindex: uplink.ifindex,
        source_mac: uplink.mac,
        next_hop: next_hop.filter(|mac| *mac != Mac::ZERO),
        has_xdp: uplink.flags & Port::XDP != 0,
    });
    Ok(())
}
