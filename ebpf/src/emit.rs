//! Sends what was planned: one copy on each leg, and then the packet itself to its exit from the overlay.
//!
//! The packet is wrapped at most once and unwrapped last, because the kernel cannot wrap a buffer a second time.

use core::ops::ControlFlow;

use baton_schema::{
    Cause, Family, Link, Outcome, Reason, limits,
    overlay::{self, Header, kind},
};

use crate::{
    destinations::Destinations,
    exception,
    ip::outer,
    keep,
    packet::{Packet, opaque},
    parcel::{BARE, Exit, Parcel},
    repeat::repeat,
    route::Hop,
    verdict::{Step, Stop, count, count_drop},
    wire::{Ethernet, ethertype},
};

#[inline(always)]
pub fn send<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if let Some(reason) = parcel.shortfall {
        count_drop(parcel, reason);
    }
    let is_plain = match parcel.exit {
        Exit::None => !parcel.forks,
        Exit::Client | Exit::Uplink => parcel.legs[0].pending == 0 && !parcel.keeps,
        _ => false,
    };
    if !P::IS_XDP && !is_plain {
        send_copies(packet, parcel)?;
    }
    let parcel = parcel.afresh();
    if parcel.exit != Exit::None {
        return leave(packet, parcel);
    }
    dress(packet, parcel, 0)?;
    let leg = &parcel.legs[0];
    if !P::IS_XDP && parcel.segment_length > leg.mtu.into() {
        parcel.mtu = leg.mtu;
        return Err(Cause::Oversize.into());
    }
    packet.redirect(&leg.hop);
    Ok(Outcome::Forwarded)
}

/// Sends all but the packet itself, which is then for the exit or else for the first leg.
#[inline(never)]
fn send_copies<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    if parcel.keeps {
        match (keep::copy(packet, parcel), parcel.exit) {
            (Ok(()), Exit::Held) => count(parcel, Outcome::Held),
            (Err(Stop::Drop(reason)), Exit::Held) => count_drop(parcel, reason),
            _ => {}
        }
    }
    if parcel.exit == Exit::Miss {
        // The controller needs only the overlay header, so the others stay blank.
        parcel.legs[0].lay_over(&Link::default(), 0);
        (parcel.legs[0].tunnel.family, parcel.legs[0].pending) = (Family::V4, parcel.header.pending());
        return dress_apart(packet, parcel, 0).and(Err(Cause::Miss.into()));
    }
    // The kernel resolves a next hop only for the packet itself, and not for a copy.
    let unresolved = parcel.legs.iter().position(|leg| leg.pending != 0 && !leg.hop.resolved);
    parcel.cursor = if parcel.exit == Exit::None { unresolved.unwrap_or(0) as i32 } else { -1 };
    repeat(if parcel.forks { limits::SERVING_SET as u32 } else { 1 }, |index| {
        if parcel.cursor != index as i32
            && let Err(Stop::Drop(reason)) = send_copy(packet, parcel, index as usize)
        {
            count_drop(parcel, reason);
        }
        ControlFlow::Continue(())
    });
    if let Some(last) = parcel.legs.get(opaque(parcel.cursor as usize)) {
        parcel.legs[0] = *last;
    }
    match parcel.exit {
        Exit::Held => Err(Stop::Done),
        Exit::Controller => {
            // The other destinations have their own copies, so the controller must see only this node pending.
            let header = packet.view::<Header>(parcel.inner.wrapping_sub(size_of::<Header>() as u8))?;
            header.flags = parcel.header.places_of(parcel.settings.node);
            Err(if parcel.header.kind == kind::PING { Cause::Ping } else { Cause::Piece }.into())
        }
        _ => Ok(()),
    }
}

#[inline(always)]
fn send_copy<P: Packet>(packet: &mut P, parcel: &mut Parcel, index: usize) -> Step {
    let leg = parcel.legs.get(opaque(index)).filter(|leg| leg.pending != 0).ok_or(Stop::Done)?;
    let (Hop { ifindex, resolved, .. }, mtu) = (leg.hop, leg.mtu);
    dress_apart(packet, parcel, index)?;
    if parcel.segment_length > mtu.into() {
        parcel.mtu = mtu;
        exception::raise(packet, parcel, Cause::Oversize);
    } else if resolved {
        packet.send_copy(ifindex).map_err(|error| parcel.refused(error))?;
        count(parcel, Outcome::Cloned);
    } else {
        return Err(Reason::NoRoute.into());
    }
    Ok(())
}

/// [`dress`], for the paths on which a call does not matter.
#[inline(never)]
pub fn dress_apart<P: Packet>(packet: &mut P, parcel: &mut Parcel, index: usize) -> Step {
    dress(packet, parcel, opaque(index))
}

/// Makes room for one leg's headers in front of the inner packet, and writes them.
#[inline(always)]
fn dress<P: Packet>(packet: &mut P, parcel: &mut Parcel, index: usize) -> Step {
    let family = parcel.legs.get(index).ok_or(Reason::NoRoute)?.tunnel.family;
    // Ethernet pads short packets, and the padding should not cross the mesh.
    let end = u32::from(parcel.inner) + parcel.length;
    if packet.length() > end {
        packet.trim(end).map_err(|error| parcel.refused(error))?;
    }
    let inner = BARE + overlay::overhead(family) as u8;
    if parcel.inner != inner {
        let growth = i32::from(inner) - i32::from(parcel.inner);
        let moved = if parcel.is_wrapped() { packet.resize(growth, family) } else { packet.wrap(family) };
        moved.map_err(|error| parcel.refused(error))?;
        parcel.inner = inner;
    }
    let parcel = parcel.afresh();
    let leg = parcel.legs.get(index).ok_or(Reason::NoRoute)?;
    address(packet, &leg.hop, leg.tunnel.family)?;
    outer::write(packet, parcel, leg)
}

#[inline(always)]
fn leave<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if parcel.is_wrapped() {
        let growth = i32::from(BARE) - i32::from(parcel.inner);
        packet.resize(growth, parcel.datagram.family).map_err(|error| parcel.refused(error))?;
    }
    address(packet, &parcel.exit_hop, parcel.datagram.family)?;
    packet.redirect(&parcel.exit_hop);
    Ok(if parcel.exit == Exit::Client { Outcome::Delivered } else { Outcome::SentOut })
}

#[inline(always)]
fn address<P: Packet>(packet: &mut P, hop: &Hop, family: Family) -> Step {
    let frame = packet.view::<Ethernet>(0_u8)?;
    (frame.destination, frame.source, frame.ethertype) = (hop.destination, hop.source, ethertype::of(family));
    Ok(())
}
