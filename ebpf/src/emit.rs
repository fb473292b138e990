//! Sends what was planned: one copy on each leg, and then the packet itself to its exit from the overlay.
//!
//! The packet is wrapped at most once and unwrapped last, because the kernel cannot wrap a buffer a second time.

use baton_schema::{
    Cause, Outcome, Reason, limits,
    overlay::{Header, flag},
};

use crate::{
    exception,
    ipv4::outer,
    keep, maps,
    packet::{Packet, opaque},
    parcel::{Exit, Hop, Leg, Parcel, WRAPPED},
    verdict::{Step, Stop, count, count_drop},
    wire::{Ethernet, ethertype},
};

#[inline(never)]
pub fn send<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if let Some(reason) = parcel.shortfall {
        count_drop(parcel, reason);
    }
    if !P::IS_XDP && parcel.keeps {
        match (keep::copy(packet, parcel), parcel.exit) {
            (Ok(()), Exit::Held) => count(parcel, Outcome::Held),
            (Err(Stop::Drop(reason)), Exit::Held) => count_drop(parcel, reason),
            _ => {}
        }
    }
    if parcel.legs[0].pending == 0 {
        return leave(packet, parcel);
    }
    wrap(packet, parcel)?;
    let mut last = 0;
    if !P::IS_XDP && (parcel.legs[1].pending != 0 || parcel.exit != Exit::None) {
        last = if parcel.exit == Exit::None { last_leg(parcel) } else { limits::SERVING_SET };
        for index in 0..limits::SERVING_SET {
            if index != last && parcel.legs[index].pending != 0 {
                send_copy(packet, parcel, index)?;
            }
        }
        if parcel.exit != Exit::None {
            return leave(packet, parcel);
        }
    }
    dress(packet, parcel, last)?;
    let leg = leg(parcel, last)?;
    if parcel.segment_length > leg.mtu.into() {
        parcel.mtu = leg.mtu;
        return Err(Cause::Oversize.into());
    }
    packet.redirect(&leg.hop);
    Ok(Outcome::Forwarded)
}

/// The leg that gets the packet itself. The kernel resolves a next hop only for that one, and not for a copy.
#[inline(always)]
fn last_leg(parcel: &Parcel) -> usize {
    parcel.legs.iter().position(|leg| leg.pending != 0 && !leg.hop.resolved).unwrap_or(0)
}

#[inline(always)]
fn leg(parcel: &Parcel, index: usize) -> Step<&Leg> {
    parcel.legs.get(opaque(index)).ok_or(Stop::Drop(Reason::NoRoute))
}

#[inline(always)]
fn wrap<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    // Ethernet pads short packets, and the padding should not cross the mesh.
    let end = u32::from(parcel.inner) + parcel.length;
    if parcel.frame_length > end {
        packet.trim(end).map_err(|error| parcel.refused(error))?;
    }
    if !parcel.is_wrapped() {
        packet.wrap().map_err(|error| parcel.refused(error))?;
        parcel.inner = WRAPPED;
    }
    Ok(())
}

/// Writes every header in front of the inner packet, for one leg. Inlined twice in one chain of calls, it would pass
/// the 512 bytes of stack as Linux 6.1 counts them.
#[inline(never)]
pub fn dress<P: Packet>(packet: &mut P, parcel: &Parcel, index: usize) -> Step {
    let leg = leg(parcel, index)?;
    address(packet, &leg.hop)?;
    let flags = parcel.header.flags & !flag::PENDING | leg.pending;
    outer::write(packet, parcel, &leg.tunnel, Header { flags, secret: leg.secret, ..parcel.header })
}

#[inline(never)]
fn send_copy<P: Packet>(packet: &mut P, parcel: &mut Parcel, index: usize) -> Step {
    dress(packet, parcel, index)?;
    let &Leg { hop: Hop { ifindex, resolved, .. }, mtu, .. } = leg(parcel, index)?;
    if parcel.segment_length > mtu.into() {
        parcel.mtu = mtu;
        exception::raise(packet, parcel, Cause::Oversize);
    } else if !resolved {
        count_drop(parcel, Reason::NoRoute);
    } else if let Err(error) = packet.send_copy(ifindex) {
        parcel.error = error;
        count_drop(parcel, Reason::KernelRefused);
    } else {
        count(parcel, Outcome::Cloned);
    }
    Ok(())
}

#[inline(always)]
fn leave<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if parcel.exit == Exit::Piece {
        // The other destinations have their own copies, so the controller must see only this node pending.
        packet.view::<Header>(outer::HEADER)?.flags = parcel.places_of(maps::settings()?.node);
        return Err(Cause::Piece.into());
    }
    if parcel.exit == Exit::Held {
        return Err(Stop::Done);
    }
    if parcel.is_wrapped() {
        packet.unwrap().map_err(|error| parcel.refused(error))?;
    }
    address(packet, &parcel.exit_hop)?;
    packet.redirect(&parcel.exit_hop);
    Ok(if parcel.exit == Exit::Client { Outcome::Delivered } else { Outcome::SentOut })
}

#[inline(always)]
fn address<P: Packet>(packet: &mut P, hop: &Hop) -> Step {
    *packet.view(0_u8)? = Ethernet { destination: hop.destination, source: hop.source, ethertype: ethertype::IPV4 };
    Ok(())
}
