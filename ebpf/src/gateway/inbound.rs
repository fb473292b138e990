//! A packet from the uplink: translated back or routed to its client, or left to the host.

use baton_schema::{Cause, Family, Ip, NodeId, Outcome, Reason, ReturnKey, Uplink, protocol, tcp_seen};

use super::{
    fragments::{self, Direction},
    host, is_routine, is_translated_port, note_use, ports_and_protocol,
};
use crate::{
    exception,
    ip::{
        datagram::{Endpoint, Part, Shape},
        rewrite,
    },
    maps::{self, Find},
    packet::Packet,
    parcel::{Origin, Parcel},
    recipient::{self, Approach},
    verdict::{Step, Stop, ensure, needs_tc},
    wire::{Address, Tcp},
};

/// Takes a packet that has been parsed.
#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let uplink = maps::uplink(parcel.datagram.family)?;
    if uplink.flags & Uplink::ROUTED != 0 {
        screen_routed(parcel)?;
        parcel.new_destination.address = parcel.datagram.ip.destination;
    } else {
        ensure(parcel.datagram.ip.destination.is(uplink.address), Stop::Host)?;
        parcel.new_source = parcel.datagram.flow_source;
        if let Err(stop) = translate_back(parcel) {
            parcel.stop = stop;
            return Err(refuse(packet, parcel));
        }
    }
    let parcel = parcel.afresh();
    parcel.passage = Some(if parcel.datagram.family == Family::V4 { Outcome::CameIn } else { Outcome::CameInIpv6 });
    let approach = if parcel.edits == 0 { Approach::Outside } else { Approach::Trusted };
    if parcel.datagram.is_syn() {
        parcel.edits |= rewrite::MSS;
    }
    let parcel = parcel.afresh();
    recipient::address(parcel, parcel.new_destination.address, approach)
}

/// Anybody may send to a routed prefix, but not from it, and not from an address that only its own link knows.
#[inline(always)]
fn screen_routed(parcel: &Parcel) -> Step {
    let (source, destination) = (parcel.datagram.ip.source, parcel.datagram.ip.destination);
    ensure(parcel.is_inside(destination) && parcel.datagram.shape != Shape::Discovery, Stop::Host)?;
    // The next router may send its errors from a link-local address.
    let is_local = source.is_link_local() && parcel.datagram.shape != Shape::Error;
    ensure(!parcel.is_inside(source) && !is_local && source.0[0] != 0xff, Reason::SpoofedSource)?;
    ensure(!destination.is(parcel.virtual_gateway()), Reason::ForbiddenDestination)
}

/// What becomes of a packet that could not be translated, for the reason in the parcel.
#[inline(never)]
fn refuse<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Stop {
    match parcel.stop {
        Stop::Except(_) if needs_tc::<P>().is_err() => Stop::LeaveToTc,
        Stop::Except(_) => {
            // The host gets an early fragment too, since it may be the host's.
            exception::raise(packet, parcel, Cause::EarlyFragmentFromUplink);
            Stop::Host
        }
        Stop::Host if is_early_syn(packet, parcel) => Reason::NoFlow.into(),
        stop => stop,
    }
}

/// A SYN for a translated port may be ahead of the client's own, in a simultaneous open. The host would reset it, which
/// RFC 5382 forbids.
#[inline(always)]
fn is_early_syn<P: Packet>(packet: &mut P, parcel: &Parcel) -> bool {
    let datagram = &parcel.datagram;
    datagram.tcp_flags & (Tcp::SYN | tcp_seen::ACK) == Tcp::SYN
        && maps::uplink(datagram.family).is_ok_and(|uplink| is_translated_port(uplink, datagram.destination_port))
        && !host::has_socket::<true>(packet, datagram.family, datagram.flow_source, datagram.flow_destination())
}

/// Turns round a packet from one client to another's public port, once its source is translated (RFC 4787).
#[inline(never)]
pub fn hairpin(parcel: &mut Parcel) -> Step {
    translate_back(parcel).map_err(|stop| match stop {
        Stop::Host => Reason::ForbiddenDestination.into(),
        stop => stop,
    })?;
    let parcel = parcel.afresh();
    recipient::address(parcel, parcel.new_destination.address, Approach::Trusted)
}

/// Finds the client's end of a packet whose far end is the parcel's new source.
#[inline(always)]
fn translate_back(parcel: &mut Parcel) -> Step {
    parcel.new_destination = Endpoint { address: Ip::NONE, port: 0 };
    if parcel.datagram.ip.part != Part::Later {
        find_client(parcel);
        fragments::record(parcel, Direction::In, NodeId::NONE);
    } else if parcel.datagram.may_follow_flow() {
        let early = if parcel.origin == Origin::Replayed {
            Reason::OrphanFragment.into()
        } else {
            Stop::from(Cause::EarlyFragment)
        };
        ensure(fragments::recall(parcel, Direction::In), early)?;
        parcel.new_destination.address = parcel.fate.client;
    }
    let parcel = parcel.afresh();
    ensure(!parcel.new_destination.address.is(Ip::NONE), Stop::Host)?;
    parcel.edits |= rewrite::DESTINATION;
    Ok(())
}

#[inline(always)]
fn find_client(parcel: &mut Parcel) {
    let (datagram, far) = (&parcel.datagram, &parcel.new_source);
    if !datagram.shape.names_flow() || datagram.shape == Shape::EchoRequest {
        return;
    }
    let [high, low] = far.address.halves();
    let question = [high, low, ports_and_protocol(far.port, datagram)];
    let look_up = |client: &mut Endpoint| {
        let mut key = ReturnKey {
            public_port: datagram.destination_port,
            protocol: datagram.flow_protocol,
            family: datagram.family as u8,
            ..ReturnKey::default()
        };
        if key.protocol != protocol::UDP {
            (key.remote, key.remote_port) = (far.address, far.port);
        }
        let entry = maps::RETURNS.find(&key).ok_or(Reason::NoFlow)?;
        note_use(datagram, parcel.now, &mut entry.used, &mut entry.tcp_seen);
        *client = Endpoint { address: entry.client, port: entry.client_port };
        Ok(())
    };
    if let Ok(client) = parcel.memory.returns.recall_if(is_routine(datagram), parcel.era, question, look_up) {
        parcel.new_destination = *client;
    }
}
