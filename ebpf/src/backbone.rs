//! Packets from other nodes: which link they came over, link echoes, and control messages.

use baton_schema::{
    Cause, Family, Link, LinkKey, Mac, Reason, Settings,
    overlay::{self, CONTROL_MARK, Header, flag, kind},
    protocol,
};

use crate::{
    destinations::Destinations,
    ip::{self, outer, parse, v6::Ipv6},
    maps::{self, Find},
    packet::Packet,
    parcel::{BARE, Exit, Parcel},
    recipient,
    verdict::{Step, Stop, ensure},
    wire::{Ethernet, MacBits, Udp, headers},
};

headers! {
    pub struct ControlHead {
        pub ip: Ipv6,
        pub udp: Udp,
        pub message: [u8; 4],
    }
}

/// Hands a neighbour's control message to the controller, and lets anything else go on.
#[inline(always)]
pub fn take_control<P: Packet>(packet: &mut P) -> Step {
    let is_control = ip::family_of(packet) == Some(Family::V6)
        && packet.view::<ControlHead>(BARE).is_ok_and(|head| {
            head.ip.next_header == protocol::UDP
                && head.udp.destination == overlay::UDP_PORT.to_be()
                && u32::from_be(head.ip.source[0]) >> 22 == 0xfe80 >> 6
                && head.message[0] & CONTROL_MARK != 0
        });
    if is_control {
        ensure(!packet.is_overheard(), Reason::NotForGateway)?;
        return Err(Cause::Control.into());
    }
    Ok(())
}

/// Takes a packet that [`outer::is_overlay`] has recognised.
#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel, family: Family) -> Step {
    // Only TC knows the interface's MAC, and so whether a packet that fits no link was meant for this node at all.
    let refusal = |stop| if P::IS_XDP { Stop::LeaveToTc } else { stop };
    ensure(!packet.is_overheard(), Reason::NotForGateway)?;
    outer::read(packet, parcel, family).map_err(refusal)?;
    let receiver = if P::IS_XDP { packet.view::<Ethernet>(0_u8)?.destination } else { Mac::ZERO }.bits();

    let parcel = parcel.afresh();
    if matches!(parcel.header.kind, kind::ECHO_REQUEST | kind::ECHO_REPLY) {
        let link = find_link::<P>(parcel.ifindex, &parcel.header, receiver).map_err(refusal)?;
        return take_echo(packet, parcel, link);
    }
    let [first, second] = parcel.header.secret;
    let question = [u64::from(first) << 32 | u64::from(second), parcel.ifindex.into(), receiver];
    let look_up = |(): &mut ()| {
        maps::update(&mut find_link::<P>(parcel.ifindex, &parcel.header, receiver)?.heard, parcel.now);
        Ok(())
    };
    parcel.memory.links.recall(parcel.era, question, look_up).map_err(refusal)?;
    parcel.header.flags &= !flag::LAST_ATTEMPT;
    parcel.header.hop_limit = parcel.header.hop_limit.saturating_sub(1);
    open(packet, parcel.afresh())
}

#[inline(always)]
fn find_link<P: Packet>(ifindex: u32, header: &Header, receiver: u64) -> Step<&'static mut Link> {
    let link = maps::LINKS.find(&LinkKey { ifindex, secret: header.secret }).ok_or(Reason::UnknownLink)?;
    ensure(!P::IS_XDP || receiver == link.source_mac.bits(), Reason::NotForGateway)?;
    Ok(link)
}

/// Looks inside a wrapped packet if it is for this node. A relay needs only the header.
#[inline(always)]
pub fn open<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let (kind, node) = (parcel.header.kind, parcel.settings.node);
    ensure(matches!(kind, kind::TO_CLIENT..=kind::FRAGMENT | kind::PING), Reason::UnknownVersion)?;
    ensure(parcel.header.pending() != 0, Reason::Malformed)?;
    let may_divert =
        |parcel: &Parcel| parcel.settings.flags & Settings::DIVERTING != 0 && parcel.header.kind == kind::TO_CLIENT;
    let mut here = parcel.header.places_of(node) & parcel.header.flags;
    if kind >= kind::FRAGMENT {
        if here != 0 {
            parcel.header.flags &= !here;
            parcel.exit = Exit::Controller;
        }
        return Ok(());
    }
    // The size of a batch's segments is found inside it too.
    if here == 0 && !may_divert(parcel) && packet.segment_size() == 0 {
        return Ok(());
    }
    parcel.cursor = here.into();
    parse::wrapped(packet, parcel.afresh())?;
    let parcel = parcel.afresh();
    here = parcel.cursor as u8;
    if may_divert(parcel) {
        recipient::divert(parcel);
        here = parcel.header.places_of(parcel.settings.node) & parcel.header.flags;
    }
    if parcel.header.kind == kind::TO_CLIENT && here != 0 {
        parcel.header.flags &= !here;
        recipient::accept(parcel.afresh());
    }
    Ok(())
}

#[inline(never)]
fn take_echo<P: Packet>(packet: &mut P, parcel: &mut Parcel, link: &Link) -> Step {
    ensure(parcel.header.kind == kind::ECHO_REQUEST, Cause::EchoReply)?;
    parcel.header.kind = kind::ECHO_REPLY;
    let leg = &mut parcel.leg;
    leg.lay_over(link, parcel.ifindex);
    leg.pending = parcel.header.pending();
    if !leg.hop.resolved {
        // The request has just come through the next hop, so its MAC is in the frame.
        leg.hop.destination = packet.view::<Ethernet>(0_u8)?.source;
    }
    parcel.header.flags &= !flag::PENDING;
    parcel.exit = Exit::Echo;
    Ok(())
}
