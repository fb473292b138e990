//! Carries out the plan: rewrites the client's packet, sends its copies, and then sends the packet itself.

use baton_schema::{
    Cause, Family, Mac, Reason, limits,
    overlay::{self, Header, flag, kind},
};

use super::{
    context::{Exit, PacketContext},
    route::Egress,
};
use crate::{decision::Verdict, header, maps::Effect, packet::Transport};

const ETHERNET_BYTES: usize = 14;

pub fn send(cx: &mut PacketContext, egresses: &[Egress]) -> Verdict {
    rewrite(cx);
    cx.copies.extend(cx.partial_drop.map(Verdict::Drop));
    let is_buffered = match cx.exit {
        Some(Exit::Client { client, is_buffered: true, .. }) => buffer(cx, client, true),
        Some(Exit::Standby(client)) => buffer(cx, client, false),
        _ => false,
    };
    // The kernel resolves a next hop only for the packet itself, so that takes the link which needs it.
    let own = cx.exit.is_none().then(|| egresses.iter().position(|egress| !egress.is_resolved()).unwrap_or(0));
    for (_, egress) in egresses.iter().enumerate().filter(|(index, _)| Some(*index) != own) {
        let copy = match forward(cx, egress) {
            Verdict::Forward { .. } if !egress.is_resolved() => Verdict::Drop(Reason::NoRoute),
            copy => copy,
        };
        cx.copies.push(copy);
    }
    match cx.exit {
        None => own.and_then(|own| egresses.get(own)).map_or(Verdict::Drop(Reason::NoRoute), |own| forward(cx, own)),
        Some(Exit::Client { ifindex, client, gateway_mac, .. }) => Verdict::Deliver { ifindex, client, gateway_mac },
        Some(Exit::Standby(_)) if is_buffered => Verdict::Buffered,
        Some(Exit::Standby(_)) => Verdict::Drop(Reason::HoldFull),
        Some(Exit::Uplink { ifindex, source_mac, next_hop, .. }) => Verdict::SendOut { ifindex, source_mac, next_hop },
        Some(Exit::Controller) => {
            // The other destinations have their own copies, so the controller must see only this node pending.
            if let Some((in_frame, _)) = &mut cx.encapsulation {
                in_frame.flags = header::places_of(&cx.header, cx.settings.node);
            }
            cx.exception(if cx.header.kind == kind::PING { Cause::Ping } else { Cause::OverlayFragment }, 0)
        }
        Some(Exit::Miss) => {
            cx.encapsulation = Some((Header { secret: [0; 2], ..cx.header }, overlay::OVERHEAD));
            cx.exception(Cause::Miss, 0)
        }
    }
}

fn rewrite(cx: &mut PacketContext) {
    let Some(original) = cx.inner.packet() else { return };
    let (mut packet, edits) = (original, cx.edits);
    if let Some(source) = edits.source {
        packet.set_source(source);
    }
    if let Some(destination) = edits.destination {
        packet.set_destination(destination);
    }
    packet.ttl = packet.ttl.wrapping_sub(edits.decrements_ttl.into());
    if let (true, Transport::Tcp { mss: Some(mss), .. }) = (edits.clamps_mss, &mut packet.transport) {
        // The setting is for IPv4, whose header is the shorter.
        let longer_by = original.family().header_bytes() - Family::V4.header_bytes();
        *mss = (*mss).min(cx.settings.mss.saturating_sub(longer_by as u16));
    }
    if packet != original {
        cx.rewritten = Some(packet);
    }
}

/// Returns whether the replay buffer takes the packet. It takes no batch and no jumbo frame, which TCP sends again.
fn buffer(cx: &mut PacketContext, client: Mac, is_delivered: bool) -> bool {
    let frame_bytes = ETHERNET_BYTES + cx.encapsulation.map_or(0, |(_, bytes)| bytes) + cx.inner.length() as usize;
    let fits = !cx.inner.is_batch() && frame_bytes <= limits::REPLAY_BYTES;
    if fits {
        cx.effects.push(Effect::Buffer { client, is_delivered });
    }
    fits
}

fn forward(cx: &mut PacketContext, egress: &Egress) -> Verdict {
    let flags = cx.header.flags & !flag::PENDING | egress.pending;
    let header = Header { flags, secret: egress.link.secret, ..cx.header };
    cx.encapsulation = Some((header, egress.overhead()));
    if cx.inner.segment_length() > egress.mtu().into() {
        return cx.exception(Cause::Oversize, egress.mtu());
    }
    Verdict::Forward { ifindex: egress.ifindex, link: egress.link, header, dscp: cx.dscp }
}
