//! Turns the header's pending destinations into egresses, one for each link. This is where a bi-cast forks.

use core::ops::ControlFlow;

use baton_schema::{Ip, Link, NodeId, Reason, Settings, limits};

use crate::{
    context::{
        Context,
        cache::Epoch,
        lookups::RouteLookup,
        plan::{Egress, Exit},
    },
    headers::overlay::Destinations,
    maps::{self, Find, field},
    packet::{Hop, Packet},
    stop::{Step, Stop, ensure},
    verifier::{opaque, repeat},
};

/// Finds the packet's egresses, and ends it if it has nowhere to go or XDP cannot send it.
#[inline(always)]
pub fn plan<P: Packet>(cx: &mut Context) -> Step {
    let pending = cx.header.pending();
    let is_simple = if pending == 0 {
        matches!(cx.plan.exit, Exit::Client(_) | Exit::Uplink(_) | Exit::Echo) && !cx.plan.buffers
    } else {
        // Of one bit in three, half is its index.
        let is_single = pending & (pending - 1) == 0 && cx.plan.exit.is_none() && cx.header.hop_limit != 0;
        is_single && find_egress(cx, usize::from(pending >> 1))
    };
    if !is_simple {
        cx.barrier();
        plan_all(cx)?;
    }
    cx.barrier();
    ensure(!P::IS_XDP || suits_xdp(cx), Stop::LeaveToTc)
}

#[inline(always)]
fn suits_xdp(cx: &Context) -> bool {
    let may_redirect = |hop: &Hop| hop.xdp && hop.resolved && !cx.plan.has_copies;
    match (&cx.plan.exit, &cx.plan.egress) {
        (Exit::None, Some(egress)) => may_redirect(&egress.hop) && cx.ingress.segment_length <= egress.mtu.into(),
        (Exit::Client(hop) | Exit::Uplink(hop), _) => may_redirect(hop),
        (exit, _) => matches!(exit, Exit::Echo),
    }
}

/// Deals with several destinations, and with those that cannot be reached.
#[inline(never)]
fn plan_all(cx: &mut Context) -> Step {
    cx.plan.egresses.begin();
    repeat(limits::SERVING_SET as u32, |index| {
        if cx.header.pending() >> (index & 3) & 1 != 0 {
            add_destination(cx, index as usize);
        }
        ControlFlow::Continue(())
    });
    cx.barrier();
    let egresses = cx.plan.egresses.entries().ok_or(Stop::UNREACHABLE)?;
    if egresses[0].is_none() && matches!(cx.plan.exit, Exit::None | Exit::Miss) {
        let reason = cx.report.partial_drop.take().unwrap_or(Reason::NoRoute);
        ensure(reason == Reason::NoRoute && cx.may_report_miss(), reason)?;
        // The controller needs only the overlay header, so the others stay blank.
        let blank = Link { destination_ip: Ip::v4([0; 4]), ..Link::default() };
        cx.plan.egress = Some(Egress::over(&blank, 0, cx.header.pending()));
        cx.plan.exit = Exit::Miss;
    } else {
        cx.plan.egress = egresses[0];
        // Without an exit, the packet itself takes one of the links.
        cx.plan.has_copies = cx.plan.buffers || egresses[usize::from(cx.plan.exit.is_none())].is_some();
    }
    Ok(())
}

/// Gives the header's destination at `index` to the egress that leads there.
#[inline(always)]
fn add_destination(cx: &mut Context, index: usize) {
    if cx.header.hop_limit == 0 {
        cx.report.partial_drop = Some(Reason::HopLimit);
    } else if !find_egress(cx, index) {
        cx.report.partial_drop = Some(Reason::NoRoute);
    } else {
        cx.barrier();
        let (Some(found), Some(egresses)) = (&cx.plan.egress, cx.plan.egresses.entries()) else { return };
        for entry in egresses {
            match entry {
                None => return *entry = cx.plan.egress,
                Some(egress) if egress.peer == found.peer => return egress.pending |= found.pending,
                Some(_) => {}
            }
        }
    }
}

/// Sets the plan's egress for the header's destination at `index`, if there is a route.
#[inline(always)]
fn find_egress(cx: &mut Context, index: usize) -> bool {
    let Some(&destination) = cx.header.destinations.get(opaque(index)) else { return false };
    let lookup = RouteLookup { destination: NodeId(u32::from_be(destination)), padding: 0 };
    let Ok(egress) = cx.caches.routes.get(&cx.epoch, lookup, look_up) else { return false };
    cx.plan.egress.insert(*egress).pending = 1 << index;
    true
}

/// Also timestamps the link, and the route if routes expire.
#[inline(never)]
fn look_up(lookup: &RouteLookup, epoch: &Epoch, egress: &mut Egress) -> Step {
    let route = maps::ROUTES.find(&lookup.destination).ok_or(Reason::NoRoute)?;
    let key = route.get().link;
    let link = maps::LINKS.find(&key).ok_or(Reason::NoRoute)?;
    field!(link.sent).update(epoch.now);
    if epoch.settings.flags & Settings::REPORT_MISSES != 0 {
        field!(route.used).update(epoch.now);
    }
    *egress = Egress::over(&link.get(), key.ifindex, 0);
    Ok(())
}
