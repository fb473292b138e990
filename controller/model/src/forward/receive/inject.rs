//! Overlay packets that the controller has made or held. They need no link.

use baton_schema::{
    Client, Reason,
    overlay::{self, Header, flag, kind},
};

use super::{access, backbone};
use crate::{
    forward::{
        context::{PacketContext, Stage, Stop, ensure},
        gateway,
        policy::Origin,
        recipient,
    },
    frame::Inner,
    header,
    packet::Packet,
};

pub fn receive(cx: &mut PacketContext, outer: &Packet, header: Header, inner: Inner) -> Stage {
    ensure(header.version == overlay::VERSION, Reason::UnknownVersion)?;
    cx.encapsulation = Some((header, overlay::overhead(outer.family())));
    cx.is_last_attempt = header.flags & flag::LAST_ATTEMPT != 0;
    // These are the controller's notes to itself. They stay in the frame, in case it is held again, but are not sent.
    (cx.header, cx.inner) = (Header { flags: header.flags & !flag::LAST_ATTEMPT, reserved: 0, ..header }, inner);

    match (header.kind, header::pending(&header)) {
        // The host had its copy when the packet first came.
        (kind::FROM_UPLINK, _) => {
            gateway::inbound(cx).map_err(|stop| if stop == Stop::Host { Stop::Ignore } else { stop })
        }
        (kind::FROM_CLIENT, _) => from_client(cx),
        (kind::TO_CLIENT, 0) => {
            let destination = cx.parse()?.destination;
            recipient::address(cx, destination, Origin::Trusted)
        }
        (kind::TO_GATEWAY, 0) => {
            let packet = cx.parse()?;
            let gateway = access::nearest_gateway(cx, &packet)?;
            header::readdress(&mut cx.header, kind::TO_GATEWAY, gateway);
            Ok(())
        }
        _ => backbone::open(cx),
    }
}

/// A packet that was held before the policy had been checked.
fn from_client(cx: &mut PacketContext) -> Stage {
    let packet = cx.parse()?;
    let sender = recipient::find(cx, packet.source).map(|(_, client)| client);
    let origin = match sender {
        Some(client) if client.flags & Client::NODE != 0 => Origin::Trusted,
        _ if cx.is_inside(packet.source) => Origin::Client { community: sender.map_or(0, |client| client.community) },
        _ => Origin::Outside,
    };
    match access::direct(cx, &packet, origin) {
        // The answer goes to the client, and not back into the tap.
        Err(Stop::AnswerPing) => recipient::address(cx, packet.source, Origin::Trusted),
        other => other,
    }
}
