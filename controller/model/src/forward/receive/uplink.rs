//! A packet from the uplink that is not the overlay's: for a client, or else the host's.

use baton_schema::{Cause, Reason, Uplink, protocol};

use crate::{
    forward::{
        context::{PacketContext, Path, Stage, Stop, ensure},
        nat,
    },
    packet::{Packet, Transport, tcp},
};

/// Takes a packet that is for a client: by its routed address, or by a public port, which is translated back.
pub fn classify(cx: &mut PacketContext) -> Stage<Path> {
    let packet = cx.parse()?;
    let uplink = cx.maps.uplink(packet.family());
    if uplink.flags & Uplink::ROUTED != 0 {
        ensure(cx.is_inside(packet.destination) && !matches!(packet.transport, Transport::Discovery(_)), Stop::Host)?;
    } else {
        ensure(packet.destination == uplink.address, Stop::Host)?;
        nat::inbound::translate(cx, &packet).map_err(|stop| end_untranslated(cx, &packet, &uplink, stop))?;
    }
    cx.edits.clamps_mss = packet.tcp_flags() & tcp::SYN != 0;
    Ok(Path::UplinkToClient)
}

fn end_untranslated(cx: &mut PacketContext, packet: &Packet, uplink: &Uplink, stop: Stop) -> Stop {
    match stop {
        Stop::Exception(_) if cx.is_xdp() => Stop::LeaveToTc,
        // The host gets an early fragment too, since it may be the host's.
        Stop::Exception(_) => {
            cx.copies.push(cx.exception(Cause::EarlyFragmentFromUplink, 0));
            Stop::Host
        }
        Stop::Host if is_early_syn(cx, packet, uplink) => Reason::NoFlow.into(),
        stop => stop,
    }
}

/// A SYN for a public port may be ahead of the client's own, in a simultaneous open. The host would reset it, which
/// RFC 5382 forbids.
fn is_early_syn(cx: &PacketContext, packet: &Packet, uplink: &Uplink) -> bool {
    packet.opens_connection()
        && nat::is_public_port(uplink, packet.destination_port())
        && !cx.maps.has_socket(protocol::TCP, packet.flow_destination())
}
