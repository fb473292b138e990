//! The emit stage: rewrites the client's packet, sends any copies, and then sends the packet itself to its exit from
//! the overlay or over a link.
//!
//! The packet is encapsulated at most once and decapsulated last, because the kernel cannot encapsulate a buffer a
//! second time.

mod copies;
mod encapsulation;
mod mss;
mod replay_buffer;
mod rewrite;

use baton_schema::{Cause, Outcome, overlay::kind};

use self::encapsulation::{decapsulate, encapsulate};
use crate::{
    context::{Context, plan::Exit},
    counters::count_drop,
    headers::overlay::{Destinations, OverlayHeader},
    packet::Packet,
    stop::{Step, Stop},
};

/// `Ok` means that the packet has been redirected.
#[inline(always)]
pub fn send<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Outcome> {
    if let Some(cx) = cx.parsed() {
        rewrite::apply(packet, cx)?;
    }
    cx.barrier();
    if let Some(reason) = cx.report.partial_drop {
        count_drop(cx, reason);
    }
    cx.barrier();
    if !P::IS_XDP && cx.plan.has_copies {
        copies::send(packet, cx);
    }
    cx.barrier();
    match cx.plan.exit {
        Exit::Client(_) | Exit::Uplink(_) => leave_overlay(packet, cx),
        Exit::None | Exit::Echo | Exit::Miss => send_encapsulated(packet, cx),
        Exit::Standby(_) => Err(Stop::Done),
        Exit::Controller => {
            // The other destinations have their own copies, so the controller must see only this node pending.
            let header = packet.view::<OverlayHeader>(cx.ingress.inner.wrapping_sub(OverlayHeader::BYTES))?;
            header.set_flags(cx.header.mask_of(cx.node()));
            Err(if cx.header.kind == kind::PING { Cause::Ping } else { Cause::OverlayFragment }.into())
        }
    }
}

#[inline(always)]
fn leave_overlay<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Outcome> {
    let family = cx.parsed().ok_or(Stop::UNREACHABLE)?.datagram.family;
    decapsulate(packet, cx, family)?;
    let (Exit::Client(hop) | Exit::Uplink(hop)) = &cx.plan.exit else { return Err(Stop::UNREACHABLE) };
    encapsulation::write_ethernet(packet, hop, family)?;
    packet.redirect(hop);
    Ok(if matches!(cx.plan.exit, Exit::Client(_)) { Outcome::Delivered } else { Outcome::SentOut })
}

#[inline(always)]
fn send_encapsulated<P: Packet>(packet: &mut P, cx: &mut Context) -> Step<Outcome> {
    encapsulate(packet, cx)?;
    cx.barrier();
    let (Exit::None, Some(egress)) = (&cx.plan.exit, &cx.plan.egress) else {
        return Err(if matches!(cx.plan.exit, Exit::Echo) { Stop::Reflect } else { Cause::Miss.into() });
    };
    if !P::IS_XDP && cx.ingress.segment_length > egress.mtu.into() {
        cx.report.mtu = egress.mtu;
        return Err(Cause::Oversize.into());
    }
    packet.redirect(&egress.hop);
    Ok(Outcome::Forwarded)
}
