//! The controller's tap: wrapped frames that it has made or held. They need no link.

use aya_ebpf::{macros::classifier, programs::TcContext};
use baton_schema::{
    Client, Reason,
    overlay::{self, Header, flag, kind},
};

use crate::{
    access, backbone,
    destinations::Destinations,
    gateway::inbound,
    ip::{self, parse},
    packet::{Packet, Tc},
    parcel::{BARE, Origin, Parcel},
    recipient::{self, Approach},
    verdict::{Step, Stop, ensure},
};

#[classifier]
#[inline(always)]
fn inject_tc(context: TcContext) -> i32 {
    super::run(Tc(context), receive) as i32
}

#[inline(always)]
fn receive(packet: &mut Tc, parcel: &mut Parcel) -> Step {
    parcel.inner = BARE + overlay::overhead(ip::family_of(packet).ok_or(Reason::Malformed)?) as u8;
    let parcel = parcel.afresh();
    parcel.header = *packet.view(parcel.inner.wrapping_sub(size_of::<Header>() as u8))?;
    ensure(parcel.header.version == overlay::VERSION, Reason::UnknownVersion)?;
    parcel.length = parcel.frame_length.saturating_sub(parcel.inner.into());
    parcel.segment_length = parcel.length;
    parcel.class = 0;
    parcel.origin = if parcel.header.flags & flag::LAST_ATTEMPT == 0 { Origin::Injected } else { Origin::Replayed };
    // These are the controller's notes to itself. They stay in the frame, in case it is held again, but are not sent.
    parcel.header.flags &= !flag::LAST_ATTEMPT;
    parcel.header.reserved = 0;

    let parcel = parcel.afresh();
    match (parcel.header.kind, parcel.header.pending()) {
        (kind::FROM_UPLINK | kind::FROM_CLIENT, _) | (kind::TO_CLIENT | kind::TO_GATEWAY, 0) => address(packet, parcel),
        _ => backbone::open(packet, parcel),
    }
}

/// Finds the destinations of a packet that has none yet.
#[inline(always)]
fn address(packet: &mut Tc, parcel: &mut Parcel) -> Step {
    parse::wrapped(packet, parcel)?;
    let parcel = parcel.afresh();
    match parcel.header.kind {
        kind::FROM_UPLINK => {
            // The host had its copy when the packet first came.
            return inbound::receive(packet, parcel)
                .map_err(|stop| if matches!(stop, Stop::Host) { Stop::Done } else { stop });
        }
        kind::TO_GATEWAY => {
            parcel.header.readdress(kind::TO_GATEWAY, access::nearest_gateway(parcel)?);
            return Ok(());
        }
        kind::FROM_CLIENT => {
            let sender = recipient::find(&parcel.datagram.ip.source).map(|(_, client)| client);
            parcel.sender.port.community = sender.as_ref().map_or(0, |client| client.community);
            let approach = match sender {
                Some(client) if client.flags & Client::NODE != 0 => Approach::Trusted,
                _ if parcel.is_inside(parcel.datagram.ip.source) => Approach::Client,
                _ => Approach::Outside,
            };
            match access::direct(packet, parcel, approach) {
                // The answer to a ping goes to the client, and not back into the tap.
                Err(Stop::Reflect) => parcel.datagram.ip.destination = parcel.datagram.ip.source,
                other => return other,
            }
        }
        _ => {}
    }
    let parcel = parcel.afresh();
    recipient::address(parcel, parcel.datagram.ip.destination, Approach::Trusted)
}
