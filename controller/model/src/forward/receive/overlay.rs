//! Packets from other nodes: which link they came over, link echoes, and control messages.

use baton_schema::{
    Cause, Link, LinkKey, Reason, Settings,
    overlay::{self, Header, flag, kind},
};

use crate::{
    forward::context::{Exit, PacketContext, Path, Stage, Stop, ensure},
    frame::{Content, Inner},
    header,
    maps::Effect,
    packet::Packet,
};

/// Hands a neighbour's control message to the controller, and lets anything else go on.
pub fn take_control(cx: &PacketContext) -> Stage {
    match cx.arrival.frame.content {
        Content::Control(packet) if packet.source.is_link_local() => {
            refuse_overheard(cx).and(Err(Cause::Control.into()))
        }
        _ => Ok(()),
    }
}

/// Takes an overlay packet from a backbone or a tunnel.
pub fn receive(cx: &mut PacketContext, outer: &Packet, header: Header, inner: Inner) -> Stage<Path> {
    refuse_overheard(cx)?;
    let key = LinkKey { ifindex: cx.arrival.ifindex, secret: header.secret };
    // Only TC knows the interface's MAC, and so whether a packet that fits no link was meant for this node at all.
    let link = find_link(cx, key, &header).or_else(|stop| cx.needs_tc().and(Err(stop)))?;
    cx.encapsulation = Some((header, overlay::overhead(outer.family())));
    (cx.header, cx.inner, cx.dscp) = (header, inner, outer.dscp);
    match header.kind {
        kind::ECHO_REQUEST => return Err(answer_echo(cx, link)),
        kind::ECHO_REPLY => return Err(Cause::EchoReply.into()),
        _ => {}
    }
    cx.effects.push(Effect::LinkHeard(key));
    cx.header.flags &= !flag::LAST_ATTEMPT;
    cx.header.hop_limit = header.hop_limit.saturating_sub(1);
    classify(cx)
}

fn refuse_overheard(cx: &PacketContext) -> Stage {
    ensure(cx.is_xdp() || !cx.arrival.frame.is_overheard, Reason::NotForGateway)
}

fn find_link(cx: &PacketContext, key: LinkKey, header: &Header) -> Stage<Link> {
    ensure(header.version == overlay::VERSION, Reason::UnknownVersion)?;
    let link = cx.maps.link(key).ok_or(Reason::UnknownLink)?;
    ensure(!cx.is_xdp() || cx.arrival.frame.destination == link.source_mac, Reason::NotForGateway)?;
    Ok(link)
}

fn answer_echo(cx: &mut PacketContext, mut link: Link) -> Stop {
    (cx.header.kind, cx.header.secret) = (kind::ECHO_REPLY, link.secret);
    if link.flags & Link::UNRESOLVED != 0 {
        // The request has just come through the next hop, so its MAC is in the frame.
        link.destination_mac = cx.arrival.frame.source;
    }
    Stop::AnswerEcho(link)
}

/// Looks inside an overlay packet if it is for this node. A relay needs only the header.
pub fn classify(cx: &mut PacketContext) -> Stage<Path> {
    let kind = cx.header.kind;
    let carries_ip = matches!(kind, kind::TO_CLIENT | kind::TO_GATEWAY | kind::TO_OWNER);
    ensure(carries_ip || matches!(kind, kind::FRAGMENT | kind::PING), Reason::UnknownVersion)?;
    ensure(header::pending(&cx.header) != 0, Reason::Malformed)?;
    let is_for_here = cx.pending_here() != 0;
    let may_divert = kind == kind::TO_CLIENT && cx.settings.flags & Settings::DIVERTING != 0;
    // The size of a batch's segments is found inside it too.
    if carries_ip && (is_for_here || may_divert || cx.inner.is_batch()) {
        cx.parse()?;
    } else if is_for_here {
        cx.header.flags &= !cx.pending_here();
        cx.exit = Some(Exit::Controller);
    }
    Ok(Path::Overlay)
}
