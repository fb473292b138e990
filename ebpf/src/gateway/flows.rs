//! Which flow an outward packet is of, who owns it, and whether this gateway may claim it.

use baton_schema::{Cause, FlowKey, Ip, NodeId, Reason, Stamp, Uplink, overlay::kind, protocol, tcp_seen};

use super::{
    claim,
    fragments::{self, Direction},
    is_routine, note_use, ports_and_protocol,
};
use crate::{
    ip::datagram::{Datagram, Shape},
    maps::{self, Find},
    packet::Packet,
    parcel::{Origin, Parcel},
    verdict::{Step, Stop, ensure},
    wire::Tcp,
};

/// What a flow's packets need of its entry.
#[derive(Clone, Copy)]
pub struct Course {
    owner: NodeId,
    public_port: u16,
}

/// Finds or claims the packet's flow, takes its public port, and gives its owner.
#[inline(always)]
pub fn find_owner<P: Packet>(packet: &mut P, parcel: &mut Parcel, uplink: &Uplink) -> Step<NodeId> {
    if !parcel.datagram.shape.names_flow() {
        ensure(parcel.datagram.may_follow_flow(), Reason::UnsupportedProtocol)?;
        ensure(fragments::recall(parcel, Direction::Out), hold(parcel, Cause::EarlyFragment))?;
        return Ok(parcel.fate.owner);
    }
    ensure(parcel.datagram.shape != Shape::EchoReply, Reason::NoFlow)?;
    let datagram = &parcel.datagram;
    let ([a, b], [c, d]) = (datagram.flow_source.address.halves(), datagram.ip.destination.halves());
    let question = [a, b, c, d, ports_and_protocol(datagram.flow_source.port, datagram)];
    let look_up = |course: &mut Course| {
        name_flow(&mut parcel.flow, datagram, uplink);
        look_up(&parcel.flow, datagram, parcel.now, course)
    };
    match parcel.memory.flows.recall_if(is_routine(datagram), parcel.era, question, look_up) {
        Ok(course) => parcel.course = *course,
        Err(_) => open(packet, parcel.afresh(), uplink)?,
    }
    let parcel = parcel.afresh();
    parcel.new_source.port = parcel.course.public_port;
    fragments::record(parcel, Direction::Out, parcel.course.owner);
    Ok(parcel.course.owner)
}

#[inline(always)]
fn look_up(key: &FlowKey, datagram: &Datagram, now: Stamp, course: &mut Course) -> Step {
    let flow = maps::FLOWS.find(key).ok_or(Reason::NoFlow)?;
    note_use(datagram, now, &mut flow.used, &mut flow.tcp_seen);
    *course = Course { owner: flow.owner, public_port: flow.public_port };
    Ok(())
}

/// Claims the parcel's flow if it may, and sets its course.
#[inline(never)]
fn open<P: Packet>(packet: &mut P, parcel: &mut Parcel, uplink: &Uplink) -> Step {
    may_claim(parcel)?;
    claim::claim(packet, parcel.afresh(), uplink)?;
    let parcel = parcel.afresh();
    look_up(&parcel.flow, &parcel.datagram, parcel.now, &mut parcel.course)
}

#[inline(always)]
fn name_flow(key: &mut FlowKey, datagram: &Datagram, uplink: &Uplink) {
    (key.client, key.client_port) = (datagram.flow_source.address, datagram.flow_source.port);
    (key.remote, key.remote_port) = (datagram.ip.destination, datagram.destination_port);
    key.protocol = datagram.flow_protocol;
    if key.protocol == protocol::UDP {
        key.remote = Ip::NONE;
        let mut ports = uplink.connectionless_ports.iter().take_while(|port| **port != 0);
        if !ports.any(|port| *port == datagram.destination_port) {
            key.remote_port = 0;
        }
    }
}

/// Goes on if no other gateway can own the flow.
#[inline(always)]
fn may_claim(parcel: &Parcel) -> Step {
    let (Datagram { shape, tcp_flags, .. }, key) = (&parcel.datagram, &parcel.flow);
    ensure(*shape != Shape::Error && tcp_flags & tcp_seen::RST == 0, Reason::NoFlow)?;
    let is_new = if key.protocol == protocol::TCP {
        tcp_flags & (Tcp::SYN | tcp_seen::ACK) == Tcp::SYN
    } else {
        key.is_connectionless() || parcel.header.kind == kind::TO_OWNER || maps::HOMES.find(&key.client).is_some()
    };
    ensure(is_new, hold(parcel, Cause::UnknownFlow))
}

/// Has the controller hold the packet, unless it has done so for as long as it will.
#[inline(always)]
fn hold(parcel: &Parcel, cause: Cause) -> Stop {
    match (parcel.origin, cause) {
        (Origin::Replayed, Cause::UnknownFlow) => Reason::NoFlow.into(),
        (Origin::Replayed, _) => Reason::OrphanFragment.into(),
        _ => cause.into(),
    }
}
