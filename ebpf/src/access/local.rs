//! Frames that end at the first node: ARP, neighbour discovery, DHCP, and whatever is not IP.

use baton_schema::{Cause, Ip, Port, Reason};

use super::{arp, discovery, sender::Arrival};
use crate::{
    ip,
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::{Step, Stop, ensure},
    wire::{Ethernet, ethertype},
};

#[inline(never)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Stop {
    sort(packet, parcel).err().unwrap_or(Stop::Reflect)
}

/// Succeeds if the frame has become its own answer.
#[inline(always)]
fn sort<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let frame = *packet.view::<Ethernet>(0_u8)?;
    pass_to_host(packet, frame.ethertype)?;
    let arrival = Arrival { frame, ifindex: parcel.ifindex, node: parcel.settings.node, now: parcel.now };
    parcel.sender.identify(&arrival, &Ip::NONE)?;

    let parcel = parcel.afresh();
    let verdict = judge(packet, parcel);
    if !matches!(verdict, Err(Stop::Except(_))) {
        parcel.stop = verdict.err().unwrap_or(Stop::Reflect);
        let sender = parcel.afresh().sender;
        sender.report(packet, parcel)?;
        ensure(matches!(parcel.afresh().stop, Stop::Reflect), parcel.stop)?;
        return if ip::family_of(packet).is_some() {
            discovery::answer(packet, parcel)
        } else {
            arp::answer(packet, &parcel.sender)
        };
    }
    verdict
}

/// Succeeds for a question that this node is to answer.
#[inline(always)]
fn judge<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let Ethernet { destination, source, ethertype } = *packet.view(0_u8)?;
    let (sender, datagram) = (&parcel.sender, &parcel.datagram);
    // On a shared medium, other nodes' dealings with their clients are overheard.
    let is_overheard = sender.has(Port::STEERED) && !sender.addresses_us && !destination.is_group();
    match ethertype {
        ethertype::ARP => ensure(sender.may_be_answered() && arp::is_ours(packet, parcel, source)?, Cause::Client),
        ethertype::IPV4 if !datagram.is_dhcp_request() => Err(Reason::RogueDhcp.into()),
        ethertype::IPV4 => Err(if is_overheard { Reason::NotForGateway.into() } else { Cause::Client.into() }),
        ethertype::IPV6 if discovery::is_from_router(packet, parcel)? => {
            Err(if is_overheard { Reason::NotForGateway } else { Reason::RogueRouter }.into())
        }
        ethertype::IPV6 if parcel.is_family_on() => {
            ensure(sender.may_be_answered() && discovery::is_ours(packet, parcel), Cause::Client)
        }
        _ => Err(Reason::UnsupportedProtocol.into()),
    }
}

/// Lets through what the access point's own software needs, and other networks' frames.
#[inline(always)]
fn pass_to_host<P: Packet>(packet: &mut P, ethertype: u16) -> Step {
    use ethertype::{EAPOL, FAST_TRANSITION, OUI_EXTENDED, PREAUTHENTICATION, SERVICE_VLAN, VLAN};
    let tag = match (packet.stripped_vlan(), ethertype) {
        (Some(tag), _) => tag,
        (None, VLAN | SERVICE_VLAN) => u16::from_be(*packet.view(BARE)?),
        (None, EAPOL | PREAUTHENTICATION | FAST_TRANSITION | OUI_EXTENDED) => return Err(Stop::Host),
        (None, _) => return Ok(()),
    };
    // The host takes VLAN 0 for untagged, which would be a way in.
    Err(if tag & 0x0fff == 0 { Reason::UnsupportedProtocol.into() } else { Stop::Host })
}
