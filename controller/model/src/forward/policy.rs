//! The rules on who may reach whom. Each is checked by the first node that can judge it.

use baton_schema::{Cause, Client, Reason, Uplink};

use super::context::{PacketContext, Stage, Stop, ensure};
use crate::packet::{Packet, Transport};

/// Who sends a packet to a client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A node, or the far end of a translated flow.
    Trusted,
    /// Anybody on the Internet, to a routed address.
    Outside,
    Client {
        community: u32,
    },
}

/// Checked by the node that addresses a packet to a client.
pub fn to_client(origin: Origin, recipient: &Client) -> Result<(), Reason> {
    match origin {
        Origin::Trusted => Ok(()),
        _ if recipient.flags & Client::NODE != 0 => Err(Reason::ForbiddenDestination),
        Origin::Client { community } if community != recipient.community => Err(Reason::OtherCommunity),
        Origin::Client { .. } | Origin::Outside => Ok(()),
    }
}

/// Checked by a gateway for a client's packet, whichever flow it is of.
pub fn outbound(cx: &PacketContext, packet: &Packet, uplink: &Uplink) -> Stage {
    let (source, destination) = (packet.source, packet.destination);
    if cx.is_inside(destination) {
        ensure(cx.is_virtual_gateway(destination) && packet.is_dns(), Reason::ForbiddenDestination)?;
        return Err(Cause::Dns.into());
    }
    let is_allowed = match packet.transport {
        _ if destination != uplink.address => uplink.reaches(destination),
        // Of the gateway's own address, clients may reach only the translated ports. The rest are the host's.
        _ if uplink.flags & Uplink::ROUTED != 0 => false,
        Transport::EchoRequest { .. } => false,
        Transport::Other(_) => true,
        _ => is_translated_port(uplink, packet.destination_port()),
    };
    ensure(is_allowed, Reason::ForbiddenDestination)?;
    // A client may send errors only about its own flows. Nodes send theirs as the virtual gateway.
    let is_own = source == packet.flow_source().address || cx.is_virtual_gateway(source);
    ensure(is_own && cx.is_inside(source), Reason::SpoofedSource)
}

/// Checked by a gateway for a packet from a routed uplink. Anybody may send to the prefix, but not from it, and not
/// from an address that only its own link knows.
pub fn inbound_routed(cx: &PacketContext, packet: &Packet) -> Stage {
    let (source, destination) = (packet.source, packet.destination);
    ensure(cx.is_inside(destination) && !matches!(packet.transport, Transport::Discovery(_)), Stop::Host)?;
    // The next router may send its errors from a link-local address.
    let is_local = source.is_link_local() && !packet.is_error();
    ensure(!cx.is_inside(source) && !is_local && source.0[0] != 0xff, Reason::SpoofedSource)?;
    ensure(!cx.is_virtual_gateway(destination), Reason::ForbiddenDestination)
}

pub fn is_translated_port(uplink: &Uplink, port: u16) -> bool {
    port.wrapping_sub(uplink.first_port) < uplink.port_count
}
