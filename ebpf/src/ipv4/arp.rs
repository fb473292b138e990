//! Answers ARP in the kernel, so that clients keep their gateway while the controller is stopped.

use baton_schema::{Cause, Ip, Mac, Settings};

use crate::{
    access::Sender,
    maps::{self, Find},
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::{Step, Stop, ensure},
    wire::{Address, Ethernet, ethertype, headers},
};

const ETHERNET: u16 = 1_u16.to_be();
const REQUEST: u16 = 1_u16.to_be();
const REPLY: u16 = 2_u16.to_be();

headers! {
    /// The IP addresses are bytes here, because the sender's is not aligned.
    pub struct Arp {
        pub hardware: u16,
        pub protocol: u16,
        pub hardware_length: u8,
        pub protocol_length: u8,
        pub operation: u16,
        pub sender_mac: Mac,
        pub sender_ip: [u8; 4],
        pub target_mac: Mac,
        pub target_ip: [u8; 4],
    }
}

/// Answers a request that is this node's to answer, and leaves all other ARP to the controller.
#[inline(never)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel, sender: &Sender, settings: &Settings) -> Step {
    let arp = packet.view::<Arp>(BARE)?;
    let is_request = arp.hardware == ETHERNET
        && arp.protocol == ethertype::IPV4
        && arp.hardware_length == 6
        && arp.protocol_length == 4
        && arp.operation == REQUEST;
    ensure(is_request && should_answer(Ip::v4(arp.sender_ip), Ip::v4(arp.target_ip), sender, settings), Cause::Client)?;
    sender.report(packet, parcel)?;

    let arp = packet.view::<Arp>(BARE)?;
    arp.operation = REPLY;
    (arp.sender_mac, arp.target_mac) = (sender.port.gateway_mac, arp.sender_mac);
    (arp.sender_ip, arp.target_ip) = (arp.target_ip, arp.sender_ip);
    let frame = packet.view::<Ethernet>(0_u8)?;
    (frame.destination, frame.source) = (sender.mac, sender.port.gateway_mac);
    Err(Stop::Reflect)
}

#[inline(always)]
fn should_answer(asker: Ip, target: Ip, sender: &Sender, settings: &Settings) -> bool {
    // On a shared medium an answer steers the client, so only its newest server may give one.
    if sender.is_steered() && !sender.is_ours {
        return false;
    }
    if target.is(settings.virtual_gateway.0[0]) {
        return true;
    }
    // An answer to an announcement or a probe would tell the client that its address is taken.
    !asker.is(target)
        && !asker.is(Ip::NONE)
        && maps::ADDRESSES.find(&target).is_some_and(|holder| !holder.is(sender.mac))
}
