//! The uplink: overlay packets from tunnels and packets for clients are Baton's, and the rest is the host's.

use baton_schema::{Cause, Family, Reason, Uplink};

use super::overlay;
use crate::{
    address::IpWords,
    context::{Context, Parsed, datagram::Payload, ingress::Path},
    exception,
    headers::{ethernet::Ethernet, ipv6::Ipv6},
    maps,
    nat::{self, host_sockets::has_socket},
    packet::Packet,
    parse,
    stop::{Step, Stop, ensure},
};

#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Path> {
    let family = packet.family().ok_or(Stop::Host)?;
    // A client with a routed address may use the overlay's port like any other.
    let is_for_client = |ip: &mut Ipv6| cx.epoch.settings.clients[Family::V6].contains(ip.destination());
    if overlay::is_overlay(packet, family)
        && !(family == Family::V6 && packet.view(Ethernet::BYTES).is_ok_and(is_for_client))
    {
        return overlay::receive(packet, cx, family);
    }
    let cx = parse::datagram(packet, cx, family).map_err(|_| Stop::Host)?;
    classify(packet, cx)
}

/// Takes a packet that is for a client: by its routed address, or by a public port, which is translated back.
#[inline(always)]
pub fn classify<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step<Path> {
    let (uplink, destination) = (maps::uplink(cx.datagram.family)?, cx.datagram.ip.destination);
    if uplink.flags & Uplink::ROUTED != 0 {
        ensure(cx.is_inside(destination) && cx.datagram.payload != Payload::Discovery, Stop::Host)?;
    } else {
        ensure(destination.is(uplink.address), Stop::Host)?;
        if let Err(stop) = nat::inbound::translate(cx) {
            let stop = cx.hide(stop);
            return Err(end_untranslated(packet, cx, stop));
        }
    }
    cx.barrier();
    cx.edits.clamps_mss = cx.datagram.is_syn();
    Ok(Path::UplinkToClient)
}

/// What becomes of a packet whose translation has ended with `stop`.
#[inline(never)]
fn end_untranslated<P: Packet>(packet: &mut P, cx: &mut Parsed, stop: Stop) -> Stop {
    match stop {
        Stop::Exception(_) if P::IS_XDP => Stop::LeaveToTc,
        Stop::Exception(_) => {
            // The host gets an early fragment too, since it may be the host's.
            exception::raise(packet, cx, Cause::EarlyFragmentFromUplink);
            Stop::Host
        }
        Stop::Host if is_early_syn(packet, cx) => Reason::NoFlow.into(),
        stop => stop,
    }
}

/// A SYN for a public port may be ahead of the client's own, in a simultaneous open. The host would reset it, which
/// RFC 5382 forbids.
#[inline(always)]
fn is_early_syn<P: Packet>(packet: &mut P, cx: &Parsed) -> bool {
    let datagram = &cx.datagram;
    datagram.opens_connection()
        && maps::uplink(datagram.family).is_ok_and(|uplink| nat::is_public_port(uplink, datagram.destination_port))
        && !has_socket::<true>(packet, datagram.family, datagram.flow_source, datagram.flow_destination())
}
