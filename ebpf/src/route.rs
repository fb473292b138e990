//! Turns the header's pending destinations into legs, one for each link. This is where a bi-cast forks.

use core::ops::ControlFlow;

use baton_schema::{Ip, Link, Mac, NodeId, Reason, Settings, Stamp, limits, overlay};

use crate::{
    destinations::Destinations,
    ip::outer::Tunnel,
    maps::{self, Find},
    packet::{Packet, opaque},
    parcel::{BARE, Exit, Parcel},
    repeat::repeat,
    verdict::{Step, Stop, ensure},
};

/// The next device on a packet's way.
#[repr(C, align(8))]
#[derive(Clone, Copy)]
pub struct Hop {
    pub destination: Mac,
    pub source: Mac,
    pub ifindex: u32,
    /// XDP may redirect there.
    pub xdp: bool,
    /// False if the kernel must find `destination`.
    pub resolved: bool,
}

/// One copy of the packet, for one link.
#[derive(Clone, Copy)]
pub struct Leg {
    pub hop: Hop,
    pub tunnel: Tunnel,
    pub secret: [u32; 2],
    pub peer: NodeId,
    /// The largest inner packet that fits.
    pub mtu: u16,
    /// Where the inner packet starts.
    pub inner: u8,
    /// The destinations that this copy is for; 0 if the leg is not used.
    pub pending: u8,
}

impl Leg {
    #[inline(always)]
    pub fn lay_over(&mut self, link: &Link, ifindex: u32) {
        self.hop = Hop {
            ifindex,
            destination: link.destination_mac,
            source: link.source_mac,
            xdp: link.flags & Link::XDP != 0,
            resolved: link.flags & Link::UNRESOLVED == 0,
        };
        self.tunnel = Tunnel::of(link);
        (self.secret, self.peer) = (link.secret, link.peer);
        let overhead = overlay::overhead(self.tunnel.family) as u8;
        (self.inner, self.mtu) = (BARE + overhead, link.mtu.saturating_sub(overhead.into()));
    }
}

/// Finds the parcel's leg or legs, and ends the packet if XDP cannot send it or it has nowhere to go.
#[inline(always)]
pub fn plan<P: Packet>(parcel: &mut Parcel) -> Step {
    let (pending, exit) = (parcel.header.pending(), parcel.exit);
    let is_plain = if pending == 0 {
        matches!(exit, Exit::Client | Exit::Uplink) && !parcel.keeps || exit == Exit::Echo
    } else {
        // Of one bit in three, half is its place.
        let is_single = pending & (pending - 1) == 0 && exit == Exit::None && parcel.header.hop_limit != 0;
        is_single && find_leg(parcel, usize::from(pending >> 1))
    };
    if !is_plain {
        plan_fully(parcel.afresh())?;
    }
    let parcel = parcel.afresh();
    let suits_xdp = |hop: &Hop| hop.xdp && hop.resolved && !parcel.has_copies;
    ensure(
        !P::IS_XDP
            || match parcel.exit {
                Exit::None => suits_xdp(&parcel.leg.hop) && parcel.segment_length <= parcel.leg.mtu.into(),
                Exit::Client | Exit::Uplink => suits_xdp(&parcel.exit_hop),
                exit => exit == Exit::Echo,
            },
        Stop::LeaveToTc,
    )
}

/// Deals with several destinations, and with those that cannot be reached.
#[inline(never)]
fn plan_fully(parcel: &mut Parcel) -> Step {
    parcel.legs.iter_mut().for_each(|leg| leg.pending = 0);
    repeat(limits::SERVING_SET as u32, |place| {
        if parcel.header.pending() >> (place & 3) & 1 != 0 {
            add_leg(parcel, place as usize);
        }
        ControlFlow::Continue(())
    });
    let parcel = parcel.afresh();
    if parcel.legs[0].pending == 0 && matches!(parcel.exit, Exit::None | Exit::Miss) {
        let reason = parcel.shortfall.take().unwrap_or(Reason::NoRoute);
        ensure(reason == Reason::NoRoute && parcel.may_wait(), reason)?;
        // The controller needs only the overlay header, so the others stay blank.
        parcel.leg.lay_over(&Link { destination_ip: Ip::v4([0; 4]), ..Link::default() }, 0);
        (parcel.leg.pending, parcel.exit) = (parcel.header.pending(), Exit::Miss);
    } else {
        parcel.leg = parcel.legs[0];
        parcel.has_copies = parcel.keeps || parcel.legs[usize::from(parcel.exit == Exit::None)].pending != 0;
    }
    Ok(())
}

/// Gives the destination at `place` in the header to the leg that leads there.
#[inline(always)]
fn add_leg(parcel: &mut Parcel, place: usize) {
    if parcel.header.hop_limit == 0 {
        parcel.shortfall = Some(Reason::HopLimit);
    } else if !find_leg(parcel, place) {
        parcel.shortfall = Some(Reason::NoRoute);
    } else {
        let parcel = parcel.afresh();
        for leg in &mut parcel.legs {
            if leg.pending == 0 {
                return *leg = parcel.leg;
            } else if leg.peer == parcel.leg.peer {
                return leg.pending |= parcel.leg.pending;
            }
        }
    }
}

/// Sets the parcel's leg, for the destination at `place` in the header.
#[inline(always)]
fn find_leg(parcel: &mut Parcel, place: usize) -> bool {
    let Some(&destination) = parcel.header.destinations.get(opaque(place)) else { return false };
    let look_up = |leg: &mut Leg| look_up(NodeId(u32::from_be(destination)), &parcel.settings, parcel.now, leg);
    let Ok(leg) = parcel.memory.routes.recall(parcel.era, [destination.into()], look_up) else { return false };
    parcel.leg = *leg;
    parcel.leg.pending = 1 << place;
    true
}

#[inline(never)]
fn look_up(destination: NodeId, settings: &Settings, now: Stamp, leg: &mut Leg) -> Step {
    let route = maps::ROUTES.find(&destination).ok_or(Reason::NoRoute)?;
    let link = maps::LINKS.find(&route.link).ok_or(Reason::NoRoute)?;
    maps::update(&mut link.sent, now);
    if settings.flags & Settings::REPORT_MISSES != 0 {
        maps::update(&mut route.used, now);
    }
    leg.lay_over(link, route.link.ifindex);
    Ok(())
}
