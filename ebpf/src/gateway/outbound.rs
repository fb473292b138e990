//! A client's packet at a gateway: refused, redirected to its flow's owner, or made ready for the uplink.

use baton_schema::{Cause, FlowKey, Ip, Mac, NodeId, Outcome, Port, Reason, Uplink, overlay::kind, protocol, tcp_seen};

use super::{
    claim,
    fragments::{self, Direction},
    inbound, is_translated_port, note_use,
};
use crate::{
    destinations::Destinations,
    ip::{
        datagram::{Datagram, Shape},
        rewrite,
    },
    maps::{self, Find},
    packet::Packet,
    parcel::{Exit, Origin, Parcel},
    route::Hop,
    verdict::{Step, Stop, ensure},
    wire::{Address, MacBits, Tcp},
};

#[inline(always)]
pub fn decide<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let uplink = maps::uplink(parcel.datagram.family)?;
    screen(parcel, uplink)?;

    let parcel = parcel.afresh();
    if uplink.flags & Uplink::ROUTED == 0 {
        let owner = find_owner(packet, parcel, uplink)?;
        if !owner.is_none() {
            parcel.header.readdress(kind::TO_OWNER, owner);
            parcel.passage = Some(Outcome::Redirected);
            return Ok(());
        }
        parcel.new_source.address = uplink.address;
        parcel.edits |= rewrite::SOURCE;
    }

    let parcel = parcel.afresh();
    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    let datagram = &parcel.datagram;
    if datagram.ip.ttl <= 1 {
        // No error is sent about an error or a later fragment (RFC 1812).
        ensure(!matches!(datagram.shape, Shape::Error | Shape::Opaque), Reason::HopLimit)?;
        return Err(Cause::TimeExceeded.into());
    }
    parcel.edits |= rewrite::TTL;
    if datagram.ip.destination.is(uplink.address) { inbound::hairpin(parcel) } else { leave(parcel, uplink) }
}

/// Ends a packet that may not leave by the uplink, whichever flow it is of.
#[inline(always)]
fn screen(parcel: &Parcel, uplink: &Uplink) -> Step {
    let datagram = &parcel.datagram;
    let destination = datagram.ip.destination;
    if parcel.is_inside(destination) {
        ensure(destination.is(parcel.virtual_gateway()) && datagram.is_dns(), Reason::ForbiddenDestination)?;
        return Err(Cause::Dns.into());
    }
    let is_allowed = if destination.is(uplink.address) {
        // Only the translated ports: the rest are the host's.
        uplink.flags & Uplink::ROUTED == 0
            && datagram.shape != Shape::EchoRequest
            && (datagram.shape == Shape::Opaque || is_translated_port(uplink, datagram.destination_port))
    } else {
        uplink.reaches(destination)
    };
    ensure(is_allowed, Reason::ForbiddenDestination)?;
    // A client may send errors only about its own flows. Nodes send theirs as the virtual gateway.
    let source = datagram.ip.source;
    let is_own = datagram.shape != Shape::Error
        || source.is(datagram.flow_source.address)
        || source.is(parcel.virtual_gateway());
    ensure(is_own && parcel.is_inside(source), Reason::SpoofedSource)
}

/// Finds or claims the packet's flow, takes its public port, and gives its owner.
#[inline(always)]
fn find_owner<P: Packet>(packet: &mut P, parcel: &mut Parcel, uplink: &Uplink) -> Step<NodeId> {
    if !parcel.datagram.shape.names_flow() {
        ensure(parcel.datagram.may_follow_flow(), Reason::UnsupportedProtocol)?;
        ensure(fragments::recall(parcel, Direction::Out), hold(parcel, Cause::EarlyFragment))?;
        return Ok(parcel.fate.owner);
    }
    ensure(parcel.datagram.shape != Shape::EchoReply, Reason::NoFlow)?;
    name_flow(&mut parcel.flow, &parcel.datagram, uplink);
    let parcel = parcel.afresh();
    let flow = match maps::FLOWS.find(&parcel.flow) {
        Some(flow) => flow,
        None => {
            may_claim(parcel)?;
            claim::claim(packet, parcel.afresh(), uplink)?;
            maps::FLOWS.find(&parcel.flow).ok_or(Reason::NoFlow)?
        }
    };
    note_use(parcel, &mut flow.used, &mut flow.tcp_seen);
    parcel.new_source.port = flow.public_port;
    fragments::record(parcel, Direction::Out, flow.owner);
    Ok(flow.owner)
}

#[inline(always)]
fn name_flow(key: &mut FlowKey, datagram: &Datagram, uplink: &Uplink) {
    (key.client, key.client_port) = (datagram.flow_source.address, datagram.flow_source.port);
    (key.remote, key.remote_port) = (datagram.ip.destination, datagram.destination_port);
    key.protocol = datagram.flow_protocol;
    if key.protocol == protocol::UDP {
        key.remote = Ip::NONE;
        let mut ports = uplink.connectionless_ports.iter().take_while(|port| **port != 0);
        if !ports.any(|port| *port == datagram.destination_port) {
            key.remote_port = 0;
        }
    }
}

/// Goes on if no other gateway can own the flow.
#[inline(always)]
fn may_claim(parcel: &Parcel) -> Step {
    let (Datagram { shape, tcp_flags, .. }, key) = (&parcel.datagram, &parcel.flow);
    ensure(*shape != Shape::Error && tcp_flags & tcp_seen::RST == 0, Reason::NoFlow)?;
    let is_new = if key.protocol == protocol::TCP {
        tcp_flags & (Tcp::SYN | tcp_seen::ACK) == Tcp::SYN
    } else {
        key.is_connectionless() || parcel.header.kind == kind::TO_OWNER || maps::HOMES.find(&key.client).is_some()
    };
    ensure(is_new, hold(parcel, Cause::UnknownFlow))
}

/// Has the controller hold the packet, unless it has done so for as long as it will.
#[inline(always)]
fn hold(parcel: &Parcel, cause: Cause) -> Stop {
    match (parcel.origin, cause) {
        (Origin::Replayed, Cause::UnknownFlow) => Reason::NoFlow.into(),
        (Origin::Replayed, _) => Reason::OrphanFragment.into(),
        _ => cause.into(),
    }
}

#[inline(always)]
fn leave(parcel: &mut Parcel, uplink: &Uplink) -> Step {
    if parcel.segment_length > uplink.mtu.into() {
        parcel.mtu = uplink.mtu;
        return Err(Cause::OversizeForUplink.into());
    }
    let destination = &parcel.datagram.ip.destination;
    let mac = if uplink.on_link.contains(*destination) {
        maps::NEIGHBOURS.find(destination).map_or(Mac::ZERO, |mac| *mac)
    } else {
        uplink.router_mac
    };
    parcel.header.flags = 0;
    parcel.exit = Exit::Uplink;
    parcel.exit_hop = Hop {
        ifindex: uplink.ifindex,
        destination: mac,
        source: uplink.mac,
        xdp: uplink.flags & Port::XDP != 0,
        resolved: !mac.is(Mac::ZERO),
    };
    Ok(())
}
