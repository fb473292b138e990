//! Answers neighbour solicitations for the router in the kernel (RFC 4861), as [`arp`](super::arp) does for IPv4.

use baton_schema::{Ip, Mac, protocol};
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use crate::{
    address::IpWords,
    checksum::Delta,
    context::{Context, Parsed},
    headers::{
        Field,
        ethernet::Ethernet,
        icmp::{self, Icmp},
        ipv6::Ipv6,
    },
    packet::Packet,
    stop::Step,
};

/// Proves that no router has passed the message on.
const HOP_LIMIT: u8 = 255;
/// The flags Router, Solicited and Override.
const FLAGS: u16 = 0xe000_u16.to_be();
/// The option's number and its length in units of 8 bytes.
const TARGET_MAC: [u8; 2] = [2, 1];

const WITHOUT_OPTION: u32 = size_of::<Message>() as u32;
const WITH_OPTION: u32 = WITHOUT_OPTION + size_of::<MacOption>() as u32;

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
struct Message {
    ip: Ipv6,
    icmp: Icmp,
    target: Field<[u32; 4], 48>,
}

#[repr(C)]
#[derive(FromBytes, IntoBytes, Unaligned)]
struct MacOption {
    kind_and_length: [u8; 2],
    mac: Field<Mac, 2>,
}

/// Whether the message is one that only a router may send.
#[inline(always)]
pub fn is_from_router<P: Packet>(packet: &mut P, cx: &Parsed) -> Step<bool> {
    Ok(matches!(packet.view::<Icmp>(cx.datagram.ip.transport)?.kind, icmp::ROUTER_ADVERTISEMENT | icmp::REDIRECT))
}

/// Whether the message asks for the router, and has room for its own answer.
#[inline(always)]
pub fn is_answerable<P: Packet>(packet: &mut P, cx: &Parsed) -> bool {
    let (asker, length) = (cx.datagram.ip.source, cx.ingress.length);
    // An answer without the option confirms the MAC that was asked.
    (length == WITH_OPTION || length == WITHOUT_OPTION && cx.sender.addresses_gateway)
        && !asker.is(Ip::NONE)
        && !asker.is(Ip::ROUTER)
        && asker.0[0] != 0xff
        && packet.view::<Message>(Ethernet::BYTES).is_ok_and(|message| {
            message.ip.next_header == protocol::ICMPV6
                && message.ip.hop_limit == HOP_LIMIT
                && (message.icmp.kind, message.icmp.code) == (icmp::NEIGHBOUR_SOLICITATION, 0)
                && Ip::from_words(message.target.get()).is(Ip::ROUTER)
        })
}

/// Turns the solicitation into its advertisement, all but the Ethernet header.
#[inline(always)]
pub fn answer<P: Packet>(packet: &mut P, cx: &Context) -> Step {
    let mut sum = Delta::NONE.add(u16::from(protocol::ICMPV6).to_be());
    if cx.ingress.length == WITH_OPTION {
        let at = usize::from(Ethernet::BYTES) + size_of::<Message>();
        let option = packet.view::<MacOption>(at)?;
        option.kind_and_length = TARGET_MAC;
        option.mac.set(cx.sender.port.gateway_mac);
        sum = sum.add_all(packet.view::<Field<[u32; 2], 0>>(at)?.get());
    }
    let Message { ip, icmp, target } = packet.view(Ethernet::BYTES)?;
    ip.destination.set(ip.source.get());
    ip.source.set(target.get());
    (icmp.kind, icmp.code) = (icmp::NEIGHBOUR_ADVERTISEMENT, 0);
    icmp.id.set(FLAGS);
    icmp.sequence.set(0);
    let pseudo_header = sum.add_all(ip.source.get()).add_all(ip.destination.get()).add(ip.length.get());
    let kind = u16::from_ne_bytes([icmp::NEIGHBOUR_ADVERTISEMENT, 0]);
    icmp.checksum.set(!pseudo_header.add(kind).add(FLAGS).add_all(target.get()).fold());
    Ok(())
}
