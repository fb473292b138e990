//! The controller's tap: wrapped frames that it has made or held. They need no link.

use aya_ebpf::{macros::classifier, programs::TcContext};
use baton_schema::{
    Reason,
    overlay::{self, flag, kind},
};

use crate::{
    backbone,
    gateway::inbound,
    ipv4::{datagram, outer},
    maps,
    packet::{Packet, Tc},
    parcel::{Origin, Parcel, WRAPPED},
    recipient,
    verdict::{Step, Stop, ensure},
};

#[classifier]
fn inject_tc(context: TcContext) -> i32 {
    super::run(Tc(context), receive) as i32
}

#[inline(always)]
fn receive(packet: &mut Tc, parcel: &mut Parcel) -> Step {
    ensure(outer::header_of(packet).is_some(), Reason::Malformed)?;
    parcel.header = *packet.view(outer::HEADER)?;
    ensure(parcel.header.version == overlay::VERSION, Reason::UnknownVersion)?;
    parcel.inner = WRAPPED;
    parcel.length = parcel.frame_length.saturating_sub(WRAPPED.into());
    parcel.segment_length = parcel.length;
    parcel.class = 0;
    parcel.origin = if parcel.header.flags & flag::REPLAYED == 0 { Origin::Injected } else { Origin::Replayed };
    // These are the controller's notes to itself. They stay in the frame, in case it is held again, but are not sent.
    parcel.header.flags &= !flag::REPLAYED;
    parcel.header.reserved = 0;

    match (parcel.header.kind, parcel.pending()) {
        // The host had its copy when the packet first came.
        (kind::FROM_UPLINK, _) => {
            inbound::receive(packet, parcel).map_err(|stop| if matches!(stop, Stop::Host) { Stop::Done } else { stop })
        }
        (kind::TO_CLIENT, 0) => {
            datagram::parse(packet, parcel)?;
            recipient::address(parcel, parcel.datagram.destination)
        }
        (kind::TO_GATEWAY, 0) => {
            let nearest = maps::settings()?.nearest_gateway.0[0];
            ensure(!nearest.is_none(), Reason::NoGateway)?;
            parcel.readdress(kind::TO_GATEWAY, nearest);
            datagram::parse(packet, parcel)
        }
        _ => backbone::open(packet, parcel),
    }
}
