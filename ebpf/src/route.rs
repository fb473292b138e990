//! Turns the header's pending destinations into legs, one for each link. This is where a bi-cast forks.

use baton_schema::{Link, NodeId, Reason, limits, overlay};

use crate::{
    ipv4::outer::Tunnel,
    maps::{self, Find},
    packet::Packet,
    parcel::{Exit, Hop, Leg, Parcel},
    verdict::{Step, Stop, ensure},
};

impl Leg {
    #[inline(always)]
    pub fn over(link: &Link, ifindex: u32, pending: u8) -> Self {
        Self {
            hop: Hop {
                ifindex,
                destination: link.destination_mac,
                source: link.source_mac,
                xdp: link.flags & Link::XDP != 0,
                resolved: link.flags & Link::UNRESOLVED == 0,
            },
            tunnel: Tunnel::of(link),
            secret: link.secret,
            peer: link.peer,
            mtu: link.mtu.saturating_sub(overlay::OVERHEAD as u16),
            pending,
        }
    }
}

/// Fills the legs from the first on, and ends the packet if XDP cannot send it or it has nowhere to go.
#[inline(always)]
pub fn plan<P: Packet>(parcel: &mut Parcel) -> Step {
    for leg in &mut parcel.legs {
        leg.pending = 0;
    }
    if parcel.pending() != 0 && parcel.header.hop_limit == 0 {
        parcel.shortfall = Some(Reason::HopLimit);
    } else {
        for index in 0..limits::SERVING_SET {
            if parcel.pending() & 1 << index != 0 {
                add(parcel, NodeId(u32::from_be(parcel.header.destinations[index])), 1 << index);
            }
        }
    }

    let [first, second, _] = &parcel.legs;
    let suits_xdp = |hop: &Hop| hop.xdp && hop.resolved;
    let is_simple = match (first.pending != 0, parcel.exit) {
        (false, Exit::None) => return Err(parcel.shortfall.unwrap_or(Reason::NoRoute).into()),
        (false, Exit::Client | Exit::Uplink) => suits_xdp(&parcel.exit_hop),
        (true, Exit::None) => second.pending == 0 && suits_xdp(&first.hop) && parcel.segment_length <= first.mtu.into(),
        _ => false,
    };
    ensure(is_simple && !parcel.keeps || !P::IS_XDP, Stop::LeaveToTc)
}

#[inline(always)]
fn add(parcel: &mut Parcel, destination: NodeId, bit: u8) {
    let route =
        maps::ROUTES.find(&destination).and_then(|route| Some((route.link.ifindex, maps::LINKS.find(&route.link)?)));
    let Some((ifindex, link)) = route else {
        parcel.shortfall = Some(Reason::NoRoute);
        return;
    };
    maps::update(&mut link.sent, parcel.now);
    for leg in &mut parcel.legs {
        if leg.pending == 0 {
            *leg = Leg::over(link, ifindex, bit);
            return;
        }
        if leg.peer == link.peer {
            leg.pending |= bit;
            return;
        }
    }
}
