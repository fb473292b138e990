//! Translates between the stages that nodes name to each other in a trace, and the model's frames and headers.

use baton_model::{Arrival, Content, Frame, HeaderExt, Hook, Inner, MapView, Packet, Program, Transport, tcp};
use baton_schema::{
    Ip, NodeId, Settings,
    limits::SERVING_SET,
    overlay::{Header, kind},
};

use crate::operator::report::{self, Id, Protocol, Stage};

/// A traced packet is small enough for any link.
const PACKET_BYTES: u32 = 64;

/// The first packet of the flow. Of no protocol in particular it is TCP, or a ping where only that is answered.
pub fn first_packet(traced: report::Packet, settings: &Settings) -> Packet {
    let (from, to) = (Ip::from(traced.source.ip()), Ip::from(traced.destination.ip()));
    let (source, destination) = (traced.source.port(), traced.destination.port());
    let is_ping = to == settings.virtual_gateway[to.family()] && destination == 0;
    let transport = match traced.protocol.unwrap_or(if is_ping { Protocol::Icmp } else { Protocol::Tcp }) {
        Protocol::Tcp => Transport::Tcp { source, destination, flags: tcp::SYN, mss: None },
        Protocol::Udp => Transport::Udp { source, destination },
        Protocol::Icmp => Transport::EchoRequest { id: source },
    };
    Packet::new(from, to, transport, PACKET_BYTES)
}

/// `None` for a packet from a client that this node does not know.
///
/// The stage does not say which link a packet has come over, so one from another node is injected.
pub fn arrival(maps: &dyn MapView, packet: Packet, stage: &Stage) -> Option<Arrival> {
    let here = maps.settings().node;
    let header = match stage {
        Stage::FromClient => {
            let mac = maps.holder(packet.source)?;
            let client = maps.client(mac)?;
            let frame = Frame::new(client.port.gateway_mac, mac, Content::Ip(packet));
            return Some(Arrival { program: Program::Access, hook: Hook::Tc, ifindex: client.ifindex, now: 0, frame });
        }
        // A trace names the flow as its client sees it, so the packet is translated already.
        Stage::FromUplink => Header::to_client(here),
        Stage::ToGateway(node) => Header::to_node(kind::TO_GATEWAY, here, node.0),
        Stage::ToOwner(node) => Header::to_node(kind::TO_OWNER, here, node.0),
        Stage::ToNode(node) => Header::to_node(kind::PING, here, node.0),
        Stage::ToClient(pending, listed) => {
            let mut nodes = pending.iter().chain(listed.iter().filter(|node| !pending.contains(node)));
            let destinations = std::array::from_fn(|_| nodes.next().map_or(NodeId::NONE, |node| node.0));
            let flags = (1 << pending.len().min(SERVING_SET)) - 1;
            Header { flags, ..Header::new(kind::TO_CLIENT, here, destinations) }
        }
    };
    Some(Arrival::injected(0, header, Inner::Ip(packet)))
}

/// How a copy with this header comes to the next node.
pub fn next_stage(header: &Header) -> Stage {
    let first = Id(header.pending_nodes().next().unwrap_or_default());
    match header.kind {
        kind::TO_GATEWAY => Stage::ToGateway(first),
        kind::TO_OWNER => Stage::ToOwner(first),
        kind::TO_CLIENT => {
            let mut listed: Vec<_> = header.destinations().into_iter().filter(|node| !node.is_none()).collect();
            // In one order, so that a packet which comes round again is recognised.
            listed.sort_unstable();
            Stage::ToClient(header.pending_nodes().map(Id).collect(), listed.into_iter().map(Id).collect())
        }
        _ => Stage::ToNode(first),
    }
}
