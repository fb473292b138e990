//! A client's packet at a gateway: refused, redirected to its flow's owner, or translated for the uplink.

use baton_schema::{
    Cause, Flow, FlowKey, Ip, Mac, NodeId, Outcome, Port, Reason, Uplink, overlay::kind, protocol, tcp_seen,
};

use super::{
    claim,
    fragments::{self, Direction},
    inbound, note_use,
};
use crate::{
    ipv4::{
        datagram::{Datagram, Ends, Part, Shape},
        rewrite, scope,
    },
    maps::{self, Find},
    packet::Packet,
    parcel::{Exit, Hop, Origin, Parcel},
    verdict::{Step, Stop, ensure},
    wire::{Address, Tcp},
};

#[inline(never)]
pub fn decide<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let uplink = maps::uplink()?;
    screen(&parcel.datagram, uplink)?;

    let owner = if parcel.datagram.part == Part::Later {
        fragments::recall(parcel, Direction::Out).ok_or_else(|| hold(parcel, Cause::EarlyFragment))?.owner
    } else {
        let owner = find_flow(packet, parcel, uplink)?;
        fragments::record(parcel, Direction::Out, owner, Ip::NONE);
        owner
    };
    if !owner.is_none() {
        parcel.readdress(kind::TO_OWNER, owner);
        parcel.passage = Some(Outcome::Redirected);
        return Ok(());
    }

    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    let datagram = &parcel.datagram;
    if datagram.ttl <= 1 {
        // No error is sent about an error or a later fragment (RFC 1812).
        ensure(!matches!(datagram.shape, Shape::Error | Shape::Opaque), Reason::HopLimit)?;
        return Err(Cause::TimeExceeded.into());
    }
    parcel.translated.source.address = uplink.address;
    parcel.edits |= rewrite::SOURCE | rewrite::TTL;
    if datagram.destination.is(uplink.address) { inbound::hairpin(parcel) } else { leave(parcel, uplink) }
}

/// Ends a packet that may not leave by the uplink, whichever flow it is of.
#[inline(always)]
fn screen(datagram: &Datagram, uplink: &Uplink) -> Step {
    let settings = maps::settings()?;
    let destination = datagram.destination;
    if settings.clients.0[0].contains(destination) {
        ensure(destination.is(settings.virtual_gateway.0[0]) && datagram.is_dns(), Reason::ForbiddenDestination)?;
        return Err(Cause::Dns.into());
    }
    let is_allowed = if destination.is(uplink.address) {
        // Only the translated ports: the rest are the host's.
        datagram.shape != Shape::EchoRequest
            && (datagram.shape == Shape::Opaque
                || datagram.ends.destination.port.wrapping_sub(uplink.first_port) < uplink.port_count)
    } else {
        scope::is_reachable(destination, uplink)
    };
    ensure(is_allowed, Reason::ForbiddenDestination)?;
    ensure(matches!(datagram.protocol, protocol::TCP | protocol::UDP | protocol::ICMP), Reason::UnsupportedProtocol)?;
    // A client may send errors only about its own flows. Nodes send theirs as the virtual gateway.
    let is_own = datagram.source.is(datagram.ends.source.address) || datagram.source.is(settings.virtual_gateway.0[0]);
    ensure(is_own && settings.clients.0[0].contains(datagram.source), Reason::SpoofedSource)
}

/// Finds or claims the packet's flow, takes its public port, and gives its owner.
#[inline(always)]
fn find_flow<P: Packet>(packet: &mut P, parcel: &mut Parcel, uplink: &Uplink) -> Step<NodeId> {
    ensure(parcel.datagram.shape != Shape::Opaque, Reason::UnsupportedProtocol)?;
    ensure(parcel.datagram.shape != Shape::EchoReply, Reason::NoFlow)?;
    let key = key_of(&parcel.datagram, uplink);
    let flow: &mut Flow = match maps::FLOWS.find(&key) {
        Some(flow) => flow,
        None => {
            may_claim(parcel, &key)?;
            claim::claim(packet, parcel, &key, uplink)?;
            maps::FLOWS.find(&key).ok_or(Reason::NoFlow)?
        }
    };
    note_use(parcel, &mut flow.used, &mut flow.tcp_seen);
    parcel.translated.source.port = flow.public_port;
    Ok(flow.owner)
}

#[inline(always)]
fn key_of(datagram: &Datagram, uplink: &Uplink) -> FlowKey {
    let Ends { source, destination } = datagram.ends;
    let mut key = FlowKey {
        client: source.address,
        remote: destination.address,
        client_port: source.port,
        remote_port: destination.port,
        protocol: datagram.flow_protocol,
        padding: [0; 3],
    };
    if key.protocol == protocol::UDP {
        key.remote = Ip::NONE;
        if !uplink.connectionless_ports.contains(&destination.port) {
            key.remote_port = 0;
        }
    }
    key
}

/// Goes on if no other gateway can own the flow.
#[inline(always)]
fn may_claim(parcel: &Parcel, key: &FlowKey) -> Step {
    let Datagram { shape, tcp_flags, .. } = parcel.datagram;
    ensure(shape != Shape::Error && tcp_flags & tcp_seen::RST == 0, Reason::NoFlow)?;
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
    let destination = &parcel.datagram.destination;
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
