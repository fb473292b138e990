//! Answers ARP in the kernel, so that clients keep their gateway while the controller is stopped.

use baton_schema::{Family, Mac};

use super::Sender;
use crate::{
    ip::v4,
    maps::{self, Find},
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::Step,
    wire::{Address, MacBits, ethertype, headers},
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

/// Whether the frame from `mac` asks for the virtual gateway or for another client.
#[inline(always)]
pub fn is_ours<P: Packet>(packet: &mut P, parcel: &Parcel, mac: Mac) -> Step<bool> {
    let arp = packet.view::<Arp>(BARE)?;
    let is_request = arp.hardware == ETHERNET
        && arp.protocol == ethertype::IPV4
        && arp.hardware_length == 6
        && arp.protocol_length == 4
        && arp.operation == REQUEST;
    let [asker, target] = [arp.sender_ip, arp.target_ip].map(u32::from_ne_bytes);
    let address = v4::address(target);
    // An answer to an announcement or a probe would tell the client that its address is taken.
    let is_for_another =
        || asker != target && asker != 0 && maps::ADDRESSES.find(&address).is_some_and(|holder| !holder.is(mac));
    Ok(is_request && (address.is(parcel.settings.virtual_gateway[Family::V4]) || is_for_another()))
}

#[inline(always)]
pub fn answer<P: Packet>(packet: &mut P, sender: &Sender) -> Step {
    let arp = packet.view::<Arp>(BARE)?;
    arp.operation = REPLY;
    (arp.sender_mac, arp.target_mac) = (sender.port.gateway_mac, arp.sender_mac);
    (arp.sender_ip, arp.target_ip) = (arp.target_ip, arp.sender_ip);
    sender.address_answer(packet)
}
