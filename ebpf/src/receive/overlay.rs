//! Overlay packets from other nodes: their outer headers, the link that they came over, and link echoes.

use baton_schema::{
    Cause, Family, Link, LinkKey, Mac, Reason,
    overlay::{CONTROL_MARK, UDP_PORT, VERSION, flag, kind, overhead},
    protocol,
};
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use crate::{
    address::MacBits,
    context::{
        Context,
        cache::Epoch,
        ingress::Path,
        lookups::LinkLookup,
        plan::{Egress, Exit},
    },
    headers::{
        DSCP,
        ethernet::Ethernet,
        ipv4::Ipv4,
        ipv6::Ipv6,
        overlay::{Destinations, Encapsulation},
        transport::Udp,
    },
    maps::{self, Find, Shared, field},
    packet::Packet,
    parse,
    stop::{Step, Stop, ensure},
};

/// As much of an [`Encapsulation`] as tells an overlay packet from others.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
struct Preamble {
    udp: Udp,
    version: u8,
    kind: u8,
}

/// Whether a frame of `family` is for the overlay's port and not a control message.
#[inline(always)]
pub fn is_overlay<P: Packet>(packet: &mut P, family: Family) -> bool {
    let is_udp = match family {
        Family::V4 => packet.view::<Ipv4>(Ethernet::BYTES).is_ok_and(|ip| {
            ip.protocol == protocol::UDP && ip.version_and_length == Ipv4::WITHOUT_OPTIONS && !ip.is_fragment()
        }),
        Family::V6 => packet.view::<Ipv6>(Ethernet::BYTES).is_ok_and(|ip| ip.next_header == protocol::UDP),
    };
    is_udp
        && packet
            .view::<Preamble>(Encapsulation::offset(family))
            .is_ok_and(|start| start.udp.destination.get() == UDP_PORT.to_be() && start.version & CONTROL_MARK == 0)
}

/// Takes a packet that [`is_overlay`] has recognised.
#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, cx: &mut Context, family: Family) -> Step<Path> {
    ensure(!packet.is_for_other_host(), Reason::NotForGateway)?;
    read_outer(packet, cx, family).map_err(reject::<P>)?;

    cx.barrier();
    if matches!(cx.header.kind, kind::ECHO_REQUEST | kind::ECHO_REPLY) {
        take_echo(packet, cx)?;
        return Ok(Path::Overlay);
    }
    let lookup = lookup_for(packet, cx)?;
    cx.caches.links.get(&cx.epoch, lookup, look_up::<P>).map_err(reject::<P>)?;
    cx.header.flags &= !flag::LAST_ATTEMPT;
    cx.header.hop_limit = cx.header.hop_limit.saturating_sub(1);
    cx.barrier();
    classify(packet, cx)
}

/// Only TC knows the interface's MAC, and so whether a packet that fits no link was meant for this node at all.
#[inline(always)]
fn reject<P: Packet>(stop: Stop) -> Stop {
    if P::IS_XDP { Stop::LeaveToTc } else { stop }
}

/// Takes the overlay header, and the lengths and class from the outer IP header, which is all that a relay reads.
#[inline(always)]
fn read_outer<P: Packet>(packet: &mut P, cx: &mut Context, family: Family) -> Step {
    packet.view::<Encapsulation>(Encapsulation::offset(family))?.header.read_into(&mut cx.header);
    ensure(cx.header.version == VERSION, Reason::UnknownVersion)?;
    let (length, class) = match family {
        Family::V4 => packet.view::<Ipv4>(Ethernet::BYTES).map(|ip| (ip.length.number().into(), ip.class))?,
        Family::V6 => packet.view::<Ipv6>(Ethernet::BYTES).map(|ip| (ip.total_length(), ip.class()))?,
    };
    let ingress = &mut cx.ingress;
    let (room, overhead) = (ingress.frame_length.wrapping_sub(Ethernet::BYTES.into()), overhead(family) as u32);
    let length = if packet.segment_size() != 0 { room } else { length };
    ensure(overhead <= length && length <= room, Reason::Malformed)?;
    ingress.inner = Ethernet::BYTES + overhead as u8;
    ingress.length = length - overhead;
    ingress.segment_length = ingress.length;
    ingress.class = class & DSCP;
    Ok(())
}

#[inline(always)]
fn lookup_for<P: Packet>(packet: &mut P, cx: &Context) -> Step<LinkLookup> {
    let [low, high] = cx.header.secret.map(u64::from);
    let destination = if P::IS_XDP { packet.ethernet()?.destination.get() } else { Mac::ZERO };
    Ok(LinkLookup { secret: high << 32 | low, ifindex: cx.ingress.ifindex, destination, padding: [0; 6] })
}

/// Also timestamps the link.
#[inline(always)]
fn look_up<P: Packet>(lookup: &LinkLookup, epoch: &Epoch, (): &mut ()) -> Step {
    let link = find_link::<P>(lookup)?;
    field!(link.heard).update(epoch.now);
    Ok(())
}

#[inline(always)]
fn find_link<P: Packet>(lookup: &LinkLookup) -> Step<&'static Shared<Link>> {
    let key = LinkKey { ifindex: lookup.ifindex, secret: [lookup.secret as u32, (lookup.secret >> 32) as u32] };
    let link = maps::LINKS.find(&key).ok_or(Reason::UnknownLink)?;
    ensure(!P::IS_XDP || lookup.destination.is(link.get().source_mac), Reason::NotForGateway)?;
    Ok(link)
}

/// Parses the client's packet if this node needs it. A relay needs only the overlay header.
#[inline(always)]
pub fn classify<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Path> {
    let kind = cx.header.kind;
    ensure(matches!(kind, kind::TO_CLIENT..=kind::FRAGMENT | kind::PING), Reason::UnknownVersion)?;
    ensure(cx.header.pending() != 0, Reason::Malformed)?;
    let here = cx.header.pending_for(cx.node());
    if kind >= kind::FRAGMENT {
        if here != 0 {
            cx.header.flags &= !here;
            cx.plan.exit = Exit::Controller;
        }
    } else if here != 0 || cx.may_divert() || packet.segment_size() != 0 {
        // The size of a batch's segments is found inside it too.
        cx.barrier();
        parse::encapsulated(packet, cx)?;
    }
    Ok(Path::Overlay)
}

/// Plans the answer to a request, and hands a reply to the controller.
#[inline(never)]
fn take_echo<P: Packet>(packet: &mut P, cx: &mut Context) -> Step {
    let link = find_link::<P>(&lookup_for(packet, cx)?).map_err(reject::<P>)?;
    ensure(cx.header.kind == kind::ECHO_REQUEST, Cause::EchoReply)?;
    cx.header.kind = kind::ECHO_REPLY;
    let egress = cx.plan.egress.insert(Egress::over(&link.get(), cx.ingress.ifindex, cx.header.pending()));
    if !egress.hop.resolved {
        // The request has just come through the next hop, so its MAC is in the frame.
        egress.hop.destination = packet.ethernet()?.source.get();
    }
    cx.header.flags &= !flag::PENDING;
    cx.plan.exit = Exit::Echo;
    Ok(())
}
