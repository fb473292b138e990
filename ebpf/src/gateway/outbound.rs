//! A client's packet at a gateway: refused, redirected to its flow's owner, or made ready for the uplink.

use baton_schema::{Cause, Mac, Outcome, Port, Reason, Uplink, overlay::kind};

use super::{flows, inbound, is_translated_port};
use crate::{
    destinations::Destinations,
    ip::{datagram::Shape, rewrite},
    maps::{self, Find},
    packet::Packet,
    parcel::{Exit, Parcel},
    route::Hop,
    verdict::{Step, ensure},
    wire::{Address, MacBits},
};

#[inline(always)]
pub fn decide<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let uplink = maps::uplink(parcel.datagram.family)?;
    screen(parcel, uplink)?;

    let parcel = parcel.afresh();
    if uplink.flags & Uplink::ROUTED == 0 {
        let owner = flows::find_owner(packet, parcel, uplink)?;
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
