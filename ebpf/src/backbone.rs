//! Packets from other nodes: which link they came over, link echoes, and control messages.

use baton_schema::{
    Cause, Link, LinkKey, Reason, Settings,
    overlay::{self, CONTROL_MARK, Header, flag, kind},
    protocol,
};

use crate::{
    emit,
    ipv4::{datagram, outer},
    maps::{self, Find},
    packet::Packet,
    parcel::{BARE, Leg, Parcel, WRAPPED},
    recipient,
    verdict::{Step, Stop, ensure},
    wire::{Address, Ethernet, Udp, ethertype, headers},
};

headers! {
    /// IPv6, UDP and the first bytes of a control message.
    pub struct ControlHead {
        pub version_and_label: u32,
        pub length: u16,
        pub next_header: u8,
        pub hop_limit: u8,
        pub source: [u16; 8],
        pub destination: [u16; 8],
        pub udp: Udp,
        pub message: [u8; 4],
    }
}

/// Hands a neighbour's control message to the controller, and lets anything else go on.
#[inline(always)]
pub fn take_control<P: Packet>(packet: &mut P) -> Step {
    let is_control = packet.view::<Ethernet>(0_u8).is_ok_and(|frame| frame.ethertype == ethertype::IPV6)
        && packet.stripped_vlan().is_none()
        && packet.view::<ControlHead>(BARE).is_ok_and(|head| {
            head.next_header == protocol::UDP
                && u16::from_be(head.source[0]) & 0xffc0 == 0xfe80
                && head.udp.destination == overlay::UDP_PORT.to_be()
                && head.message[0] & CONTROL_MARK != 0
        });
    if is_control {
        ensure(!packet.is_overheard(), Reason::NotForGateway)?;
        return Err(Cause::Control.into());
    }
    Ok(())
}

/// Takes a packet that [`outer::is_overlay`] has recognised.
#[inline(never)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    // Only TC knows the interface's MAC, and so whether a packet that fits no link was meant for this node at all.
    let link = find_link(packet, parcel).map_err(|stop| if P::IS_XDP { Stop::LeaveToTc } else { stop })?;
    parcel.inner = WRAPPED;
    outer::measure(packet, parcel)?;

    match parcel.header.kind {
        kind::ECHO_REQUEST => return answer_echo(packet, parcel, link),
        kind::ECHO_REPLY => return Err(Cause::EchoReply.into()),
        _ => maps::update(&mut link.heard, parcel.now),
    }
    parcel.header.flags &= !flag::REPLAYED;
    parcel.header.hop_limit = parcel.header.hop_limit.saturating_sub(1);
    open(packet, parcel)
}

#[inline(always)]
fn find_link<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<&'static mut Link> {
    ensure(!packet.is_overheard(), Reason::NotForGateway)?;
    parcel.header = *packet.view(outer::HEADER)?;
    ensure(parcel.header.version == overlay::VERSION, Reason::UnknownVersion)?;
    let key = LinkKey { ifindex: parcel.ifindex, secret: parcel.header.secret };
    let link = maps::LINKS.find(&key).ok_or(Reason::UnknownLink)?;
    if P::IS_XDP {
        ensure(packet.view::<Ethernet>(0_u8)?.destination.is(link.source_mac), Reason::NotForGateway)?;
    }
    Ok(link)
}

/// Looks inside a wrapped packet if it is for this node. A relay needs only the header.
#[inline(always)]
pub fn open<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let Header { kind, .. } = parcel.header;
    ensure(matches!(kind, kind::TO_CLIENT | kind::TO_GATEWAY | kind::TO_OWNER | kind::PIECE), Reason::UnknownVersion)?;
    ensure(parcel.pending() != 0, Reason::Malformed)?;
    let &Settings { node, flags, .. } = maps::settings()?;
    let may_divert = flags & Settings::DIVERTING != 0 && kind == kind::TO_CLIENT;
    // The size of a batch's segments is found inside it too.
    if kind != kind::PIECE && (parcel.is_pending_for(node) || may_divert || packet.segment_size() != 0) {
        datagram::parse(packet, parcel)?;
    }
    if may_divert {
        recipient::divert(parcel);
    }
    match kind {
        kind::TO_CLIENT if parcel.is_pending_for(node) => recipient::accept(parcel, node),
        kind::PIECE if parcel.is_pending_for(node) => recipient::accept_piece(parcel, node),
        _ => {}
    }
    Ok(())
}

#[inline(never)]
fn answer_echo<P: Packet>(packet: &mut P, parcel: &mut Parcel, link: &Link) -> Step {
    parcel.legs[0] = Leg::over(link, parcel.ifindex, parcel.pending());
    parcel.header.kind = kind::ECHO_REPLY;
    if !parcel.legs[0].hop.resolved {
        // The request has just come through the next hop, so its MAC is in the frame.
        parcel.legs[0].hop.destination = packet.view::<Ethernet>(0_u8)?.source;
    }
    emit::dress(packet, parcel, 0)?;
    Err(Stop::Reflect)
}
