//! A packet from the uplink: translated back or routed to its client, or left to the host.

use baton_schema::{Cause, Family, Ip, NodeId, Outcome, Reason, Return, ReturnKey, Uplink, protocol};

use super::{flows, fragments};
use crate::{
    forward::{
        context::{PacketContext, Stage, Stop, ensure},
        policy::{self, Origin},
        recipient,
    },
    maps::{Direction, Effect},
    packet::{Endpoint, Fragment, Packet, Transport, tcp},
};

pub fn receive(cx: &mut PacketContext) -> Stage {
    let packet = cx.parse()?;
    let uplink = cx.maps.uplink(packet.family());
    let (client, origin) = if uplink.flags & Uplink::ROUTED != 0 {
        policy::inbound_routed(cx, &packet)?;
        (packet.destination, Origin::Outside)
    } else {
        ensure(packet.destination == uplink.address, Stop::Host)?;
        let client = translate_back(cx, &packet, packet.flow_source());
        (client.map_err(|stop| refuse(cx, &packet, &uplink, stop))?, Origin::Trusted)
    };
    cx.also_counted = Some(if packet.family() == Family::V4 { Outcome::CameIn } else { Outcome::CameInIpv6 });
    cx.edits.clamps_mss = packet.tcp_flags() & tcp::SYN != 0;
    recipient::address(cx, client, origin)
}

/// Turns round a packet from one client to another's public port (RFC 4787). `public` is its translated source.
pub fn hairpin(cx: &mut PacketContext, packet: &Packet, public: Endpoint) -> Stage {
    match translate_back(cx, packet, public) {
        Ok(client) => recipient::address(cx, client, Origin::Trusted),
        Err(Stop::Host) => Err(Reason::ForbiddenDestination.into()),
        Err(stop) => Err(stop),
    }
}

/// What becomes of a packet that could not be translated.
fn refuse(cx: &mut PacketContext, packet: &Packet, uplink: &Uplink, stop: Stop) -> Stop {
    match stop {
        Stop::Except(_) if cx.is_xdp() => Stop::LeaveToTc,
        // The host gets an early fragment too, since it may be the host's.
        Stop::Except(_) => {
            cx.copies.push(cx.exception(Cause::EarlyFragmentFromUplink, 0));
            Stop::Host
        }
        // A SYN for a translated port may be ahead of the client's own, in a simultaneous open. The host would reset
        // it, which RFC 5382 forbids.
        Stop::Host
            if packet.opens_connection()
                && policy::is_translated_port(uplink, packet.destination_port())
                && !cx.maps.has_socket(protocol::TCP, packet.flow_destination()) =>
        {
            Reason::NoFlow.into()
        }
        stop => stop,
    }
}

/// Finds the client of a packet whose far end is `remote`.
fn translate_back(cx: &mut PacketContext, packet: &Packet, remote: Endpoint) -> Stage<Ip> {
    let client = if matches!(packet.fragment, Fragment::Later(_)) {
        ensure(packet.may_follow_flow(), Stop::Host)?;
        Some(Endpoint { address: fragments::recall(cx, packet, Direction::In)?.client, port: 0 })
    } else {
        let client = find_client(cx, packet, remote);
        fragments::record(cx, packet, Direction::In, client.map_or(Ip::NONE, |client| client.address), NodeId::NONE);
        client
    };
    let client = client.filter(|client| client.address != Ip::NONE).ok_or(Stop::Host)?;
    cx.edits.destination = Some(client);
    Ok(client.address)
}

fn find_client(cx: &mut PacketContext, packet: &Packet, remote: Endpoint) -> Option<Endpoint> {
    let protocol = packet.flow_protocol().filter(|_| !matches!(packet.transport, Transport::EchoRequest { .. }))?;
    let (public_port, family) = (packet.destination_port(), packet.family() as u8);
    let mut key = ReturnKey { public_port, protocol, family, ..ReturnKey::default() };
    if protocol != protocol::UDP {
        (key.remote, key.remote_port) = (remote.address, remote.port);
    }
    let entry = cx.maps.return_entry(&key).or_else(|| just_claimed(cx, &key))?;
    if let Some(tcp_seen) = flows::seen_after(packet, entry.tcp_seen) {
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
