//! Turns the header's pending destinations into one egress for each neighbour. This is where a bi-cast forks.

use baton_proto::Missing;
use baton_schema::{Link, NodeId, Reason, Settings, overlay};

use crate::{
    decision::Step,
    forward::context::{Exit, PacketContext, Stage, Stop, ensure},
    header,
    maps::Effect,
};

/// One copy of the packet, for one link.
pub struct Egress {
    pub ifindex: u32,
    pub link: Link,
    /// The bits of the destinations that this copy is for.
    pub pending: u8,
}

impl Egress {
    pub fn overhead(&self) -> usize {
        overlay::overhead(self.link.destination_ip.family())
    }

    /// The largest inner packet that fits.
    pub fn mtu(&self) -> u16 {
        self.link.mtu.saturating_sub(self.overhead() as u16)
    }

    pub fn is_resolved(&self) -> bool {
        self.link.flags & Link::UNRESOLVED == 0
    }
}

/// Ends the packet if it has nowhere to go, or if XDP cannot send it.
pub fn plan(cx: &mut PacketContext) -> Stage<Vec<Egress>> {
    let mut egresses = Vec::<Egress>::new();
    for (bit, node) in header::pending_places(&cx.header) {
        match look_up(cx, node) {
            Ok((ifindex, link)) => match egresses.iter_mut().find(|egress| egress.link.peer == link.peer) {
                Some(egress) => egress.pending |= bit,
                None => egresses.push(Egress { ifindex, link, pending: bit }),
            },
            Err(reason) => cx.partial_drop = Some(reason),
        }
    }
    if egresses.is_empty() && matches!(cx.exit, None | Some(Exit::Miss)) {
        let reason = cx.partial_drop.take().unwrap_or(Reason::NoRoute);
        ensure(reason == Reason::NoRoute && cx.may_wait(), reason)?;
        cx.exit = Some(Exit::Miss);
    }
    ensure(!cx.is_xdp() || suits_xdp(cx, &egresses), Stop::LeaveToTc)?;
    Ok(egresses)
}

fn look_up(cx: &mut PacketContext, node: NodeId) -> Result<(u32, Link), Reason> {
    if cx.header.hop_limit == 0 {
        return Err(Reason::HopLimit);
    }
    let found = cx.maps.route(node).and_then(|route| Some((route.link, cx.maps.link(route.link)?)));
    let Some((key, link)) = found else {
        cx.note(Step::Missed(Missing::Route(node)));
        return Err(Reason::NoRoute);
    };
    cx.effects.push(Effect::LinkSent(key));
    if cx.settings.flags & Settings::REPORT_MISSES != 0 {
        cx.effects.push(Effect::RouteUsed(node));
    }
    Ok((key.ifindex, link))
}

/// XDP can send the packet itself and no copy, to a known MAC on an interface that runs XDP too.
fn suits_xdp(cx: &PacketContext, egresses: &[Egress]) -> bool {
    match (cx.exit, egresses) {
        (None, [egress]) => {
            let fits = cx.inner.segment_length() <= egress.mtu().into();
            egress.link.flags & Link::XDP != 0 && egress.is_resolved() && fits
        }
        (Some(Exit::Client { has_xdp, is_buffered, .. }), []) => has_xdp && !is_buffered,
        (Some(Exit::Uplink { has_xdp, next_hop, .. }), []) => has_xdp && next_hop.is_some(),
        _ => false,
    }
}
