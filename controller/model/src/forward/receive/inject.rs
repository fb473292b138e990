//! Overlay packets that the controller has made or held. They need no link.

use baton_schema::{
    Client, Reason,
    overlay::{Header, VERSION, flag, kind, overhead},
};

use super::{access, overlay, uplink};
use crate::{
    forward::context::{PacketContext, Path, Stage, Stop, Trust, ensure},
    frame::Inner,
    header,
    packet::Packet,
};

pub fn receive(cx: &mut PacketContext, outer: &Packet, header: Header, inner: Inner) -> Stage<Path> {
    ensure(header.version == VERSION, Reason::UnknownVersion)?;
    cx.encapsulation = Some((header, overhead(outer.family())));
    cx.is_last_attempt = header.flags & flag::LAST_ATTEMPT != 0;
    // These are the controller's notes to itself. They stay in the frame, in case it is held again, but are not sent.
    (cx.header, cx.inner) = (Header { flags: header.flags & !flag::LAST_ATTEMPT, reserved: 0, ..header }, inner);

    match (header.kind, header::pending(&header)) {
        // The host had its copy when the packet first came.
        (kind::FROM_UPLINK, _) => {
            uplink::classify(cx).map_err(|stop| if stop == Stop::Host { Stop::Ignore } else { stop })
        }
        (kind::FROM_CLIENT, _) => from_client(cx),
        (kind::TO_CLIENT, 0) => cx.parse().map(|_| to_client(cx)),
        (kind::TO_GATEWAY, 0) => {
            let packet = cx.parse()?;
            let gateway = access::nearest_gateway(cx, &packet).ok_or(Reason::NoGateway)?;
            header::readdress(&mut cx.header, kind::TO_GATEWAY, gateway);
            Ok(Path::Overlay)
        }
        _ => overlay::classify(cx),
    }
}

/// A held packet has lost its sender's MAC, so its source address stands for the sender. That was checked before.
fn from_client(cx: &mut PacketContext) -> Stage<Path> {
    let packet = cx.parse()?;
    let sender = cx.client_at(packet.source).map(|(_, client)| client);
    cx.sender_holds_address = true;
    cx.trust = match sender {
        Some(client) if client.flags & Client::NODE != 0 => Trust::Full,
        _ if cx.is_inside(packet.source) => Trust::Client { community: sender.map_or(0, |client| client.community) },
        _ => Trust::Internet,
    };
    match access::classify(cx, &packet) {
        // The answer goes to the client, and not back into the tap.
        Err(Stop::AnswerPing) => Ok(to_client(cx)),
        other => other,
    }
}

fn to_client(cx: &mut PacketContext) -> Path {
    cx.trust = Trust::Full;
    Path::ControllerToClient
}
