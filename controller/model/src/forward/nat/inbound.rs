//! Translates a packet for a public port back to its client.

use baton_schema::{Ip, NodeId, Return, ReturnKey, protocol};

use super::{activity, fragments};
use crate::{
    forward::context::{PacketContext, Stage, Stop, Trust, ensure},
    maps::{Direction, Effect},
    packet::{Endpoint, Fragment, Packet, Transport},
};

/// Ends with [`Stop::Host`] if the packet is of no client's flow.
pub fn translate(cx: &mut PacketContext, packet: &Packet) -> Stage {
    let client = if matches!(packet.fragment, Fragment::Later(_)) {
        ensure(packet.may_follow_flow(), Stop::Host)?;
        Some(Endpoint { address: fragments::recall(cx, packet, Direction::In)?.client, port: 0 })
    } else {
        let client = find_client(cx, packet);
        fragments::record(cx, packet, Direction::In, client.map_or(Ip::NONE, |client| client.address), NodeId::NONE);
        client
    };
    let client = client.filter(|client| client.address != Ip::NONE).ok_or(Stop::Host)?;
    (cx.edits.destination, cx.trust) = (Some(client), Trust::Full);
    Ok(())
}

fn find_client(cx: &mut PacketContext, packet: &Packet) -> Option<Endpoint> {
    let protocol = packet.flow_protocol().filter(|_| !matches!(packet.transport, Transport::EchoRequest { .. }))?;
    let (public_port, family) = (packet.destination_port(), packet.family() as u8);
    let mut key = ReturnKey { public_port, protocol, family, ..ReturnKey::default() };
    if protocol != protocol::UDP {
        // A hairpinned packet comes from its own public port.
        let remote = cx.edits.source.unwrap_or(packet.flow_source());
        (key.remote, key.remote_port) = (remote.address, remote.port);
    }
    let entry = cx.maps.return_entry(&key).or_else(|| just_claimed(cx, &key))?;
    if let Some(tcp_seen) = activity::seen_after(packet, entry.tcp_seen) {
        cx.effects.push(Effect::ReturnUsed { key, tcp_seen });
    }
    Some(Endpoint { address: entry.client, port: entry.client_port })
}

/// A hairpinned packet may be for the very port that it has just claimed, which the maps do not show yet.
fn just_claimed(cx: &PacketContext, wanted: &ReturnKey) -> Option<Return> {
    cx.effects.iter().find_map(|effect| match effect {
        Effect::Claim { key, public_port, .. } if ReturnKey::of(key, *public_port) == *wanted => {
            Some(Return { client: key.client, client_port: key.client_port, ..Return::default() })
        }
        _ => None,
    })
}
