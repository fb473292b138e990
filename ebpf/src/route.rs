//! Turns the header's pending destinations into legs, one for each link. This is where a bi-cast forks.

use core::ops::ControlFlow;

use baton_schema::{Link, Mac, NodeId, Reason, Settings, Stamp, limits, overlay};

use crate::{
    destinations::Destinations,
    ip::outer::Tunnel,
    maps::{self, Find},
    packet::{Packet, opaque},
    parcel::{Exit, Parcel},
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
        self.mtu = link.mtu.saturating_sub(overlay::overhead(self.tunnel.family) as u16);
    }
}

/// Fills the legs from the first on, and ends the packet if XDP cannot send it or it has nowhere to go.
#[inline(always)]
pub fn plan<P: Packet>(parcel: &mut Parcel) -> Step {
    let pending = parcel.header.pending();
    parcel.legs[0].pending = 0;
    if pending == 0 {
    } else if parcel.header.hop_limit == 0 {
        parcel.shortfall = Some(Reason::HopLimit);
    } else if pending & (pending - 1) != 0 {
        fork(parcel);
    } else {
        add::<true>(parcel, usize::from(pending >> 1));
    }

    let parcel = parcel.afresh();
    let [first, second, _] = &parcel.legs;
    let suits_xdp = |hop: &Hop| hop.xdp && hop.resolved;
    let is_simple = match (first.pending != 0, parcel.exit) {
        (true, Exit::None) => {
            suits_xdp(&first.hop) && parcel.segment_length <= first.mtu.into() && !(parcel.forks && second.pending != 0)
        }
        (false, Exit::Client | Exit::Uplink) => suits_xdp(&parcel.exit_hop) && !parcel.keeps,
        (false, Exit::None) => {
            let reason = parcel.shortfall.take().unwrap_or(Reason::NoRoute);
            ensure(reason == Reason::NoRoute && parcel.may_wait(), reason)?;
            parcel.exit = Exit::Miss;
            false
        }
        _ => false,
    };
    ensure(is_simple || !P::IS_XDP, Stop::LeaveToTc)
}

#[inline(never)]
fn fork(parcel: &mut Parcel) {
    parcel.forks = true;
    parcel.legs.iter_mut().for_each(|leg| leg.pending = 0);
    repeat(limits::SERVING_SET as u32, |place| {
        if parcel.header.pending() >> (place & 3) & 1 != 0 {
            add::<false>(parcel, place as usize);
        }
        ControlFlow::Continue(())
    });
}

/// Gives the destination at `place` in the header to the leg that leads there.
#[inline(always)]
fn add<const IS_ONLY: bool>(parcel: &mut Parcel, place: usize) {
    let Some(&destination) = parcel.header.destinations.get(opaque(place)) else { return };
    let look_up = |leg: &mut Leg| look_up(NodeId(u32::from_be(destination)), &parcel.settings, parcel.now, leg);
    let Ok(found) = parcel.memory.routes.recall(parcel.era, [destination.into()], look_up) else {
        parcel.shortfall = Some(Reason::NoRoute);
        return;
    };
    for leg in &mut parcel.legs {
        if IS_ONLY || leg.pending == 0 {
            *leg = *found;
            leg.pending = 1 << place;
            return;
        }
        if leg.peer == found.peer {
            leg.pending |= 1 << place;
            return;
        }
    }
}

#[inline(never)]
fn look_up(destination: NodeId, settings: &Settings, now: Stamp, leg: &mut Leg) -> Step {
    let route = maps::ROUTES.find(&destination).ok_or(Reason::NoRoute)?;
    let link = maps::LINKS.find(&route.link).ok_or(Reason::NoRoute)?;
    maps::update(&mut link.sent, now);
    if settings.flags & Settings::ON_DEMAND != 0 {
        maps::update(&mut route.used, now);
    }
    leg.lay_over(link, route.link.ifindex);
    Ok(())
}
