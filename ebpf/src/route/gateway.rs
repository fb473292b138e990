//! A client's packet at a gateway: redirected to its flow's owner, turned round for another client, or made ready for
//! the uplink.

use baton_schema::{Cause, Mac, Outcome, Port, Reason, Uplink, overlay::kind};

use super::recipient;
use crate::{
    address::{IpWords, MacBits},
    context::{
        Parsed,
        datagram::{Endpoint, Payload},
        plan::Exit,
    },
    headers::overlay::Destinations,
    maps::{self, Find, Shared},
    nat,
    packet::{Hop, Packet},
    stop::{Step, Stop, ensure},
};

#[inline(always)]
pub fn plan<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step {
    ensure(!(cx.datagram.is_dns() && cx.is_inside(cx.datagram.ip.destination)), Cause::Dns)?;
    let uplink = maps::uplink(cx.datagram.family)?;

    cx.barrier();
    if uplink.flags & Uplink::ROUTED == 0 {
        let binding = nat::outbound::bind(packet, cx, uplink)?;
        if !binding.owner.is_none() {
            cx.header.readdress(kind::TO_OWNER, binding.owner);
            cx.report.extra_outcome = Some(Outcome::Redirected);
            return Ok(());
        }
        cx.edits.source = Some(Endpoint { address: uplink.address, port: binding.public_port });
    }

    cx.barrier();
    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    if cx.datagram.ip.ttl <= 1 {
        // No error is sent about an error or a later fragment (RFC 1812).
        ensure(!matches!(cx.datagram.payload, Payload::IcmpError | Payload::Opaque), Reason::HopLimit)?;
        return Err(Cause::TimeExceeded.into());
    }
    cx.edits.decrements_ttl = true;
    if cx.datagram.ip.destination.is(uplink.address) { hairpin(cx) } else { exit_by_uplink(cx, uplink) }
}

/// Turns round a packet from one client to another's public port, once its source is translated (RFC 4787).
#[inline(never)]
fn hairpin(cx: &mut Parsed) -> Step {
    nat::inbound::translate(cx).map_err(|stop| match stop {
        Stop::Host => Reason::ForbiddenDestination.into(),
        stop => stop,
    })?;
    cx.barrier();
    recipient::address(cx)
}

#[inline(always)]
fn exit_by_uplink(cx: &mut Parsed, uplink: &Uplink) -> Step {
    if cx.ingress.segment_length > uplink.mtu.into() {
        cx.report.mtu = uplink.mtu;
        return Err(Cause::OversizeForUplink.into());
    }
    let destination = &cx.datagram.ip.destination;
    let mac = if uplink.on_link.contains(*destination) {
        maps::NEIGHBOURS.find(destination).map_or(Mac::ZERO, Shared::get)
    } else {
        uplink.router_mac
    };
    cx.header.flags = 0;
    cx.plan.exit = Exit::Uplink(Hop {
        ifindex: uplink.ifindex,
        destination: mac,
        source: uplink.mac,
        xdp: uplink.flags & Port::XDP != 0,
        resolved: !mac.is(Mac::ZERO),
    });
    Ok(())
}
