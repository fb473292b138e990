//! The controller's tap: encapsulated frames that it has made or held. They need no link.

use baton_schema::{
    Client, Reason,
    overlay::{VERSION, flag, kind, overhead},
};

use super::{access, overlay, uplink};
use crate::{
    context::{
        Context, Parsed,
        ingress::{Holder, Origin, Path, Trust},
    },
    headers::{
        ethernet::Ethernet,
        overlay::{Destinations, OverlayHeader},
    },
    maps,
    packet::{Packet, Tc},
    parse,
    stop::{Step, Stop, ensure},
};

#[inline(always)]
pub fn receive(packet: &mut Tc, cx: &mut Context) -> Step<Path> {
    cx.ingress.inner = Ethernet::BYTES + overhead(packet.family().ok_or(Reason::Malformed)?) as u8;
    cx.barrier();
    let (ingress, header) = (&mut cx.ingress, &mut cx.header);
    packet.view::<OverlayHeader>(ingress.inner.wrapping_sub(OverlayHeader::BYTES))?.read_into(header);
    ensure(header.version == VERSION, Reason::UnknownVersion)?;
    ingress.length = ingress.frame_length.saturating_sub(ingress.inner.into());
    ingress.segment_length = ingress.length;
    ingress.origin = if header.flags & flag::LAST_ATTEMPT == 0 { Origin::Injected } else { Origin::LastAttempt };
    // These are the controller's notes to itself. They stay in the frame, in case it is held again, but are not sent.
    header.flags &= !flag::LAST_ATTEMPT;
    header.reserved = 0;

    cx.barrier();
    match (cx.header.kind, cx.header.pending()) {
        (kind::FROM_UPLINK | kind::FROM_CLIENT, _) | (kind::TO_CLIENT | kind::TO_GATEWAY, 0) => {
            let cx = parse::encapsulated(packet, cx)?;
            classify_unaddressed(packet, cx)
        }
        _ => overlay::classify(packet, cx),
    }
}

/// Takes a packet whose header names no destinations yet.
#[inline(always)]
fn classify_unaddressed(packet: &mut Tc, cx: &mut Parsed) -> Step<Path> {
    match cx.header.kind {
        kind::FROM_UPLINK => {
            // The host had its copy when the packet first came.
            return uplink::classify(packet, cx)
                .map_err(|stop| if matches!(stop, Stop::Host) { Stop::Done } else { stop });
        }
        kind::TO_GATEWAY => {
            let gateway = cx.nearest_gateway();
            ensure(!gateway.is_none(), Reason::NoGateway)?;
            cx.header.readdress(kind::TO_GATEWAY, gateway);
            return Ok(Path::Overlay);
        }
        kind::FROM_CLIENT => {
            identify_sender(cx);
            cx.barrier();
            match access::classify(packet, cx) {
                // The answer to a ping goes to the client, and not back into the tap.
                Err(Stop::Reflect) => cx.datagram.ip.destination = cx.datagram.ip.source,
                other => return other,
            }
        }
        _ => {}
    }
    cx.ingress.trust = Trust::Full;
    Ok(Path::ControllerToClient)
}

/// A held packet has lost its sender's MAC, so its source address stands for the sender. That was checked before.
#[inline(always)]
fn identify_sender(cx: &mut Parsed) {
    let client = maps::client_at(&cx.datagram.ip.source).map(|(_, client)| client);
    cx.sender.address_holder = Holder::Sender;
    cx.sender.port.community = client.map_or(0, |client| client.get().community);
    cx.ingress.trust = match client {
        Some(client) if client.get().flags & Client::NODE != 0 => Trust::Full,
        _ if cx.is_inside(cx.datagram.ip.source) => Trust::Client,
        _ => Trust::Internet,
    };
}
