//! Frames from clients: who may send, and where a packet is going.

mod arp;
mod discovery;
mod local;
mod sender;

use baton_schema::{
    Cause, Ip, NodeId, Port, Reason,
    overlay::{Header, kind},
};
pub use sender::Sender;
use sender::{Arrival, Holder};

use crate::{
    ip::{self, parse, ping, rewrite},
    packet::Packet,
    parcel::Parcel,
    recipient::{self, Approach},
    verdict::{Step, Stop, ensure},
    wire::{Address, Ethernet, MacBits},
};

#[inline(always)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let is_data = match ip::family_of(packet) {
        Some(family) => {
            parse::datagram(packet, parcel, family)?;
            !parcel.afresh().datagram.is_for_the_link()
        }
        None => false,
    };
    if !is_data {
        return Err(local::receive(packet, parcel));
    }

    let parcel = parcel.afresh();
    let (frame, address, ifindex) =
        (packet.view::<Ethernet>(0_u8)?, &parcel.datagram.ip.source, u64::from(parcel.ifindex));
    let [high, low] = address.halves();
    // The interface's index goes into the bits that the MACs leave free.
    let question = [frame.source.bits() | ifindex << 48, frame.destination.bits() | ifindex >> 16 << 48, high, low];
    parcel.sender = *parcel.memory.senders.recall(parcel.era, question, |sender| {
        sender.identify(
            &Arrival { frame: *frame, ifindex: parcel.ifindex, node: parcel.settings.node, now: parcel.now },
            address,
        )
    })?;
    let parcel = parcel.afresh();
    let sender = &parcel.sender;
    if !(sender.is_expected && sender.addresses_us && sender.holder == Holder::Sender) {
        examine(packet, parcel)?;
    }
    let parcel = parcel.afresh();
    let approach = if parcel.sender.has(Port::HOST) { Approach::Trusted } else { Approach::Client };
    direct(packet, parcel, approach)
}

/// Decides about a packet that is not simply a known client's, for its gateway.
#[inline(never)]
fn examine<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let (sender, source) = (parcel.sender, parcel.datagram.ip.source);
    let is_new = sender.holder == Holder::Nobody && parcel.is_inside(source) && !source.is(parcel.virtual_gateway());
    ensure(!(is_new && sender.addresses_us), Cause::UnknownSource)?;
    sender.report(packet, parcel)?;
    ensure(parcel.is_family_on(), Reason::UnsupportedProtocol)?;
    let parcel = parcel.afresh();
    let (sender, datagram) = (&parcel.sender, &parcel.datagram);
    let is_link_local = datagram.ip.source.is_link_local();
    if !sender.addresses_us {
        let is_member = sender.port.community != 0 && (is_link_local || sender.holder == Holder::Sender);
        return Err(if is_member && datagram.is_multicast_dns() {
            Cause::Multicast.into()
        } else {
            Reason::NotForGateway.into()
        });
    }
    if datagram.is_whole_ping() && is_link_local && datagram.ip.destination.is(Ip::ROUTER) {
        return ping::answer(packet, parcel);
    }
    ensure(parcel.sender.holder == Holder::Sender, Reason::SpoofedSource)
}

/// Addresses a packet whose source has been checked. A ping becomes its answer, and ends with [`Stop::Reflect`].
#[inline(always)]
pub fn direct<P: Packet>(packet: &mut P, parcel: &mut Parcel, approach: Approach) -> Step {
    if parcel.datagram.is_syn() {
        parcel.edits |= rewrite::MSS;
    }
    let destination = parcel.datagram.ip.destination;
    if parcel.is_inside(destination) {
        if !destination.is(parcel.virtual_gateway()) {
            return recipient::address(parcel, destination, approach);
        }
        if parcel.datagram.is_whole_ping() {
            return ping::answer(packet, parcel);
        }
        ensure(parcel.datagram.is_dns(), Reason::ForbiddenDestination)?;
    }
    let gateway = nearest_gateway(parcel)?;
    parcel.header = Header::new(kind::TO_GATEWAY, parcel.settings.node, [gateway, NodeId::NONE, NodeId::NONE]);
    Ok(())
}

/// The gateway for the packet's family. A question for the mesh's name server may go to the other family's, and on
/// an island it stays here.
#[inline(always)]
pub fn nearest_gateway(parcel: &Parcel) -> Step<NodeId> {
    let gateways = &parcel.settings.nearest_gateway;
    let mut gateway = *ip::pick(gateways, parcel.datagram.family);
    if gateway.is_none() && parcel.datagram.ip.destination.is(parcel.virtual_gateway()) {
        let other = NodeId(gateways.0[0].0 | gateways.0[1].0);
        gateway = if other.is_none() { parcel.settings.node } else { other };
    }
    if gateway.is_none() { Err(Stop::Drop(Reason::NoGateway)) } else { Ok(gateway) }
}
