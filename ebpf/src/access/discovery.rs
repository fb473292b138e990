//! Answers neighbour solicitations for the router in the kernel (RFC 4861), as [`arp`](super::arp) does for IPv4.

use baton_schema::{Ip, Mac, protocol};

use crate::{
    checksum::Delta,
    ip::{
        icmp::{self, Icmp},
        v6::Ipv6,
    },
    packet::Packet,
    parcel::{BARE, Parcel},
    verdict::Step,
    wire::{Address, headers},
};

/// Proves that no router has passed the message on.
const HOP_LIMIT: u8 = 255;
/// The flags Router, Solicited and Override.
const FLAGS: u16 = 0xe000_u16.to_be();
/// The option's number and its length in units of 8 bytes.
const TARGET_MAC: [u8; 2] = [2, 1];

const WITHOUT_OPTION: u32 = size_of::<Message>() as u32;
const WITH_OPTION: u32 = WITHOUT_OPTION + size_of::<MacOption>() as u32;

headers! {
    pub struct Message {
        pub ip: Ipv6,
        pub icmp: Icmp,
        pub target: [u32; 4],
    }

    pub struct MacOption {
        pub kind_and_length: [u8; 2],
        pub mac: Mac,
    }
}

/// Whether the message is one that only a router may send.
#[inline(always)]
pub fn is_from_router<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step<bool> {
    Ok(matches!(packet.view::<Icmp>(parcel.datagram.ip.transport)?.kind, icmp::ROUTER_ADVERTISEMENT | icmp::REDIRECT))
}

/// Whether the message asks for the router, and has room for its own answer.
#[inline(always)]
pub fn is_ours<P: Packet>(packet: &mut P, parcel: &Parcel) -> bool {
    let asker = parcel.datagram.ip.source;
    // An answer without the option confirms the MAC that was asked.
    (parcel.length == WITH_OPTION || parcel.length == WITHOUT_OPTION && parcel.sender.addresses_us)
        && !asker.is(Ip::NONE)
        && !asker.is(Ip::ROUTER)
        && asker.0[0] != 0xff
        && packet.view::<Message>(BARE).is_ok_and(|message| {
            message.ip.next_header == protocol::ICMPV6
                && message.ip.hop_limit == HOP_LIMIT
                && (message.icmp.kind, message.icmp.code) == (icmp::NEIGHBOUR_SOLICITATION, 0)
                && Ip::from_words(message.target).is(Ip::ROUTER)
        })
}

#[inline(always)]
pub fn answer<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let mut sum = Delta::NONE.add(u16::from(protocol::ICMPV6).to_be());
    if parcel.length == WITH_OPTION {
        let at = usize::from(BARE) + size_of::<Message>();
        *packet.view(at)? = MacOption { kind_and_length: TARGET_MAC, mac: parcel.sender.port.gateway_mac };
        sum = sum.add_all(*packet.view::<[u32; 2]>(at)?);
    }
    let Message { ip, icmp, target } = packet.view(BARE)?;
    (ip.source, ip.destination) = (*target, ip.source);
    let kind = u16::from_ne_bytes([icmp::NEIGHBOUR_ADVERTISEMENT, 0]);
    sum = sum.add_all(ip.source).add_all(ip.destination).add(ip.length).add(kind).add(FLAGS).add_all(*target);
    *icmp = Icmp { kind: icmp::NEIGHBOUR_ADVERTISEMENT, code: 0, checksum: !sum.fold(), id: FLAGS, sequence: 0 };
    parcel.sender.address_answer(packet)
}
