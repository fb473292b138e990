//! The copies of a packet: one for each leg of a bi-cast, and one to keep. Only TC can make them.

use core::ops::ControlFlow;

use baton_schema::{Cause, Outcome, Reason, limits};

use crate::{
    emit, exception, keep,
    packet::{Packet, opaque},
    parcel::{Exit, Parcel},
    repeat::repeat,
    verdict::{Step, Stop, count, count_drop, ensure},
};

/// Sends all but the packet itself, which is then for the parcel's exit or else for its leg.
#[inline(never)]
pub fn send<P: Packet>(packet: &mut P, parcel: &mut Parcel) {
    if parcel.keeps {
        keep::copy(packet, parcel);
    }
    let parcel = parcel.afresh();
    // The kernel resolves a next hop only for the packet itself, and not for a copy.
    let unresolved = parcel.legs.iter().position(|leg| leg.pending != 0 && !leg.hop.resolved);
    parcel.cursor = if parcel.exit == Exit::None { unresolved.unwrap_or(0) as i32 } else { -1 };
    let parcel = parcel.afresh();
    repeat(limits::SERVING_SET as u32, |index| {
        if let Err(Stop::Drop(reason)) = send_one(packet, parcel, index) {
            count_drop(parcel, reason);
        }
        ControlFlow::Continue(())
    });
    if let Some(last) = parcel.legs.get(opaque(parcel.cursor as usize)) {
        parcel.leg = *last;
    }
}

#[inline(always)]
fn send_one<P: Packet>(packet: &mut P, parcel: &mut Parcel, index: u32) -> Step {
    parcel.leg = *parcel.legs.get(opaque(index as usize)).ok_or(Stop::Done)?;
    ensure(parcel.leg.pending != 0 && parcel.cursor != index as i32, Stop::Done)?;
    emit::dress(packet, parcel.afresh())?;
    let parcel = parcel.afresh();
    if parcel.segment_length > parcel.leg.mtu.into() {
        parcel.mtu = parcel.leg.mtu;
        exception::raise(packet, parcel, Cause::Oversize);
        return Ok(());
    }
    ensure(parcel.leg.hop.resolved, Reason::NoRoute)?;
    packet.send_copy(parcel.leg.hop.ifindex).map_err(|error| parcel.refused(error))?;
    count(parcel, Outcome::Cloned);
    Ok(())
}
