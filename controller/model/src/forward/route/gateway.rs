//! A client's packet at a gateway: redirected to its flow's owner, turned round for another client, or made ready for
//! the uplink.

use baton_schema::{Cause, Mac, Outcome, Port, Reason, Uplink, overlay::kind};

use super::recipient;
use crate::{
    decision::Step,
    forward::{
        context::{Exit, PacketContext, Stage, Stop, ensure},
        nat,
    },
    header,
    packet::{Endpoint, Packet, Transport},
};

pub fn plan(cx: &mut PacketContext, packet: &Packet) -> Stage {
    ensure(!(packet.is_dns() && cx.is_inside(packet.destination)), Cause::Dns)?;
    let uplink = cx.maps.uplink(packet.family());

    if uplink.flags & Uplink::ROUTED == 0 {
        let binding = nat::outbound::bind(cx, packet, &uplink)?;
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
    if packet.destination == uplink.address { hairpin(cx, packet) } else { exit_by_uplink(cx, packet, &uplink) }
}

/// Turns round a packet from one client to another's public port, once its source is translated (RFC 4787).
fn hairpin(cx: &mut PacketContext, packet: &Packet) -> Stage {
    match nat::inbound::translate(cx, packet) {
        Ok(()) => recipient::address(cx, packet),
        Err(Stop::Host) => Err(Reason::ForbiddenDestination.into()),
        Err(stop) => Err(stop),
    }
}

fn exit_by_uplink(cx: &mut PacketContext, packet: &Packet, uplink: &Uplink) -> Stage {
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
