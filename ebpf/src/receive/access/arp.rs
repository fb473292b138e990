//! Answers ARP in the kernel, so that clients keep their gateway while the controller is stopped.

use baton_schema::{Family, Ip};

use crate::{
    address::{IpWords, MacBits},
    context::Context,
    headers::ethernet::{Arp, Ethernet, ethertype},
    maps::{self, Find},
    packet::Packet,
    stop::Step,
};

/// Whether the frame asks for the virtual gateway or for another client.
#[inline(always)]
pub fn is_answerable<P: Packet>(packet: &mut P, cx: &Context) -> Step<bool> {
    let mac = packet.ethernet()?.source.get();
    let arp = packet.view::<Arp>(Ethernet::BYTES)?;
    let is_request = arp.hardware.get() == Arp::ETHERNET
        && arp.protocol.get() == ethertype::IPV4
        && arp.hardware_length == 6
        && arp.protocol_length == 4
        && arp.operation.get() == Arp::REQUEST;
    let [asker, target] = [arp.sender_ip, arp.target_ip].map(u32::from_ne_bytes);
    let address = Ip::from_word(target);
    // An answer to an announcement or a probe would tell the client that its address is taken.
    let is_for_another =
        || asker != target && asker != 0 && maps::ADDRESSES.find(&address).is_some_and(|holder| !holder.get().is(mac));
    Ok(is_request && (address.is(cx.epoch.settings.virtual_gateway[Family::V4]) || is_for_another()))
}

/// Turns the request into its reply, all but the Ethernet header.
#[inline(always)]
pub fn answer<P: Packet>(packet: &mut P, cx: &Context) -> Step {
    let arp = packet.view::<Arp>(Ethernet::BYTES)?;
    arp.operation.set(Arp::REPLY);
    arp.target_mac.set(arp.sender_mac.replace(cx.sender.port.gateway_mac));
    (arp.sender_ip, arp.target_ip) = (arp.target_ip, arp.sender_ip);
    Ok(())
}
