//! The policy stage: the rules on which packets may not be forwarded. Each function mirrors the one of the same name
//! in `ebpf/src/policy.rs`, so a new rule goes into both.

use baton_schema::{Client, Reason, Uplink};

use super::{
    context::{PacketContext, Path, Stage, Trust, ensure},
    nat,
};
use crate::packet::{Packet, Transport};

pub fn check(cx: &PacketContext, path: Path) -> Stage {
    let Some(packet) = &cx.parsed else { return Ok(()) };
    match path {
        Path::ClientToClient | Path::ClientToGateway => from_client(cx, packet)?,
        Path::UplinkToClient => from_uplink(cx, packet)?,
        Path::ControllerToClient | Path::Overlay => {}
    }
    if cx.is_for_this_gateway() { to_uplink(cx, packet) } else { Ok(()) }
}

/// What a client may send.
fn from_client(cx: &PacketContext, packet: &Packet) -> Stage {
    ensure(cx.sender_holds_address, Reason::SpoofedSource)?;
    let is_for_gateway = cx.is_virtual_gateway(packet.destination) && cx.is_inside(packet.destination);
    ensure(!is_for_gateway || packet.is_dns(), Reason::ForbiddenDestination)
}

/// What may come in from an uplink. Anybody may send to a routed prefix, but not from it, and not from an address that
/// only its own link knows.
fn from_uplink(cx: &PacketContext, packet: &Packet) -> Stage {
    if cx.edits.destination.is_some() {
        return Ok(());
    }
    // The next router may send its errors from a link-local address.
    let is_local = packet.source.is_link_local() && !packet.is_error();
    let is_multicast = packet.source.0[0] == 0xff;
    ensure(!cx.is_inside(packet.source) && !is_local && !is_multicast, Reason::SpoofedSource)?;
    ensure(!cx.is_virtual_gateway(packet.destination), Reason::ForbiddenDestination)
}

/// What may leave by an uplink, whichever flow it is of.
fn to_uplink(cx: &PacketContext, packet: &Packet) -> Stage {
    let (source, destination) = (packet.source, packet.destination);
    if cx.is_inside(destination) {
        return ensure(cx.is_virtual_gateway(destination) && packet.is_dns(), Reason::ForbiddenDestination);
    }
    let uplink = cx.maps.uplink(packet.family());
    let is_allowed = match packet.transport {
        _ if destination != uplink.address => uplink.reaches(destination),
        // Of the gateway's own address, clients may reach only the public ports. The rest are the host's.
        _ if uplink.flags & Uplink::ROUTED != 0 => false,
        Transport::EchoRequest { .. } => false,
        Transport::Other(_) => true,
        _ => nat::is_public_port(&uplink, packet.destination_port()),
    };
    ensure(is_allowed, Reason::ForbiddenDestination)?;
    // A client may send errors only about its own flows. Nodes send theirs as the virtual gateway.
    let is_own = source == packet.flow_source().address || cx.is_virtual_gateway(source);
    ensure(is_own && cx.is_inside(source), Reason::SpoofedSource)
}

/// Who may reach a given client. The route stage calls this as it looks the client up.
pub fn to_client(trust: Trust, recipient: &Client) -> Stage {
    ensure(trust == Trust::Full || recipient.flags & Client::NODE == 0, Reason::ForbiddenDestination)?;
    ensure(!matches!(trust, Trust::Client { community } if community != recipient.community), Reason::OtherCommunity)
}
