//! Sends what was planned: any [`copies`], and then the packet itself, to its exit from the overlay or over a link.
//!
//! The packet is wrapped at most once and unwrapped last, because the kernel cannot wrap a buffer a second time.

use baton_schema::{
    Cause, Family, Outcome,
    overlay::{Header, kind},
};

use crate::{
    copies,
    destinations::Destinations,
    ip::outer,
    packet::Packet,
    parcel::{BARE, Exit, Parcel},
    route::Hop,
    verdict::{Step, Stop, count_drop},
    wire::{Ethernet, ethertype},
};

#[inline(always)]
pub fn send<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if let Some(reason) = parcel.shortfall {
        count_drop(parcel, reason);
    }
    let parcel = parcel.afresh();
    if !P::IS_XDP && parcel.has_copies {
        copies::send(packet, parcel);
    }
    let parcel = parcel.afresh();
    match parcel.exit {
        Exit::Client | Exit::Uplink => return leave(packet, parcel),
        Exit::None | Exit::Echo | Exit::Miss => dress(packet, parcel)?,
        Exit::Held => return Err(Stop::Done),
        Exit::Controller => {
            // The other destinations have their own copies, so the controller must see only this node pending.
            let header = packet.view::<Header>(parcel.inner.wrapping_sub(size_of::<Header>() as u8))?;
            header.flags = parcel.header.places_of(parcel.settings.node);
            return Err(if parcel.header.kind == kind::PING { Cause::Ping } else { Cause::OverlayFragment }.into());
        }
    }
    let parcel = parcel.afresh();
    if parcel.exit != Exit::None {
        return Err(if parcel.exit == Exit::Echo { Stop::Reflect } else { Cause::Miss.into() });
    }
    if !P::IS_XDP && parcel.segment_length > parcel.leg.mtu.into() {
        parcel.mtu = parcel.leg.mtu;
        return Err(Cause::Oversize.into());
    }
    packet.redirect(&parcel.leg.hop);
    Ok(Outcome::Forwarded)
}

/// Makes room for the headers of the parcel's leg in front of the inner packet, and writes them.
#[inline(always)]
pub fn dress<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    // Ethernet pads short packets, and the padding should not cross the mesh.
    let end = u32::from(parcel.inner) + parcel.length;
    if packet.length() > end {
        packet.trim(end).map_err(|error| parcel.refused(error))?;
    }
    let parcel = parcel.afresh();
    let (growth, family) = (i32::from(parcel.leg.inner) - i32::from(parcel.inner), parcel.leg.tunnel.family);
    if growth != 0 {
        packet.wrap(growth, family, parcel.is_wrapped()).map_err(|error| parcel.refused(error))?;
        parcel.inner = parcel.leg.inner;
    }
    let parcel = parcel.afresh();
    address(packet, &parcel.leg.hop, parcel.leg.tunnel.family)?;
    outer::write(packet, parcel.afresh())
}

#[inline(always)]
fn leave<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if parcel.is_wrapped() {
        let growth = i32::from(BARE) - i32::from(parcel.inner);
        packet.unwrap(growth, parcel.datagram.family).map_err(|error| parcel.refused(error))?;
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
