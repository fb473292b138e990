//! A packet for the uplink's address: translated back for its client, or left to the host.

use baton_schema::{Cause, Ip, NodeId, Outcome, Reason, ReturnKey, protocol, tcp_seen};

use super::{
    fragments::{self, Direction},
    host, note_use,
};
use crate::{
    exception,
    ipv4::{
        datagram::{self, Endpoint, Ends, Part, Shape},
        rewrite,
    },
    maps::{self, Find},
    packet::Packet,
    parcel::{Origin, Parcel},
    recipient,
    verdict::{Step, Stop, ensure, needs_tc},
    wire::Tcp,
};

#[inline(never)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    datagram::parse(packet, parcel).map_err(|_| Stop::Host)?;
    parcel.translated.source = parcel.datagram.ends.source;
    match translate_back(parcel) {
        Err(Stop::Except(cause)) => {
            // The host gets an early fragment too, since it may be the host's.
            needs_tc::<P>()?;
            exception::raise(packet, parcel, cause);
            Err(Stop::Host)
        }
        Err(Stop::Host) if is_early_syn(packet, parcel) => Err(Reason::NoFlow.into()),
        Err(stop) => Err(stop),
        Ok(()) => {
            parcel.passage = Some(Outcome::CameIn);
            if parcel.datagram.is_syn() {
                parcel.edits |= rewrite::MSS;
            }
            recipient::address(parcel, parcel.translated.destination.address)
        }
    }
}

/// A SYN for a translated port may be ahead of the client's own, in a simultaneous open. The host would reset it, which
/// RFC 5382 forbids.
#[inline(never)]
fn is_early_syn<P: Packet>(packet: &mut P, parcel: &Parcel) -> bool {
    let Ends { source, destination } = parcel.datagram.ends;
    parcel.datagram.tcp_flags & (Tcp::SYN | tcp_seen::ACK) == Tcp::SYN
        && maps::uplink().is_ok_and(|uplink| destination.port.wrapping_sub(uplink.first_port) < uplink.port_count)
        && !host::has_socket::<true>(packet, source, destination)
}

/// Turns round a packet from one client to another's public port, once its source is translated (RFC 4787).
#[inline(never)]
pub fn hairpin(parcel: &mut Parcel) -> Step {
    translate_back(parcel).map_err(|stop| match stop {
        Stop::Host => Reason::ForbiddenDestination.into(),
        Stop::Except(_) => Cause::EarlyFragment.into(),
        stop => stop,
    })?;
    recipient::address(parcel, parcel.translated.destination.address)
}

/// Finds the client's end of a packet whose far end is the parcel's translated source.
#[inline(always)]
fn translate_back(parcel: &mut Parcel) -> Step {
    let is_translatable = matches!(parcel.datagram.protocol, protocol::TCP | protocol::UDP | protocol::ICMP);
    ensure(is_translatable, Stop::Host)?;
    parcel.translated.destination = Endpoint { address: Ip::NONE, port: 0 };
    if parcel.datagram.part == Part::Later {
        let Some(fate) = fragments::recall(parcel, Direction::In) else {
            ensure(parcel.origin != Origin::Replayed, Reason::OrphanFragment)?;
            return Err(Cause::EarlyFragmentFromUplink.into());
        };
        parcel.translated.destination.address = fate.client;
    } else {
        find_client(parcel);
        fragments::record(parcel, Direction::In, NodeId::NONE, parcel.translated.destination.address);
    }
    ensure(parcel.translated.destination.address.words()[3] != 0, Stop::Host)?;
    parcel.edits |= rewrite::DESTINATION;
    Ok(())
}

#[inline(always)]
fn find_client(parcel: &mut Parcel) {
    let (datagram, far) = (&parcel.datagram, parcel.translated.source);
    if matches!(datagram.shape, Shape::Opaque | Shape::EchoRequest) {
        return;
    }
    let is_udp = datagram.flow_protocol == protocol::UDP;
    let key = ReturnKey {
        remote: if is_udp { Ip::NONE } else { far.address },
        public_port: datagram.ends.destination.port,
        remote_port: if is_udp { 0 } else { far.port },
        protocol: datagram.flow_protocol,
        family: 0,
        padding: [0; 2],
    };
    if let Some(entry) = maps::RETURNS.find(&key) {
        note_use(parcel, &mut entry.used, &mut entry.tcp_seen);
        parcel.translated.destination = Endpoint { address: entry.client, port: entry.client_port };
    }
}
