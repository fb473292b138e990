//! Sound outer headers around fuzzed contents, since a fuzzer seldom guesses a length, a cookie and a checksum at once.

use baton::slowpath::frames::ip;
use baton_proto::{ClientPrefix, Ipv6Prefix};
use baton_schema::{Ip, Mac, protocol};

use crate::{Input, mesh::keys};

pub const CLIENT: Mac = Mac([2, 0, 0, 0, 0, 9]);

/// An IP packet: as the input has it, or with the input as its payload and a right checksum.
pub fn packet(input: &mut Input) -> Vec<u8> {
    let (form, mut payload) = (input.byte(), input.string().to_vec());
    let (ipv4, ipv6) = (ClientPrefix::default(), Ipv6Prefix::of_mesh(&keys().mesh_id));
    let mut client6 = ipv6.virtual_gateway();
    client6.0[15] = 9;
    let (source, destination) = match form & 7 {
        0 => return payload,
        1 => (ipv4.preferred_address(CLIENT), ipv4.virtual_gateway()),
        2 => (Ip::v4([203, 0, 113, 10]), ipv4.preferred_address(CLIENT)),
        3 => (client6, ipv6.virtual_gateway()),
        4 => (client6, Ip::ROUTER),
        5 => (Ip::NONE, Ip::ROUTER),
        6 => (Ip::v4([0; 4]), Ip::v4([255; 4])),
        _ => return dhcp(&payload),
    };
    // With the offset of the checksum. The last three are IPv6's hop-by-hop, routing and fragment headers.
    let protocols = [(protocol::UDP, 6), (protocol::TCP, 16), (protocol::ICMP, 2), (protocol::ICMPV6, 2)];
    let (protocol, at) =
        protocols.into_iter().chain([0, 43, 44].map(|it| (it, 0))).nth(usize::from(form >> 3) % 7).unwrap();
    if form & 0x80 != 0 {
        payload.resize(2_000, 0);
    }
    let length = (payload.len() as u16).to_be_bytes();
    if protocol == protocol::UDP && payload.len() >= 8 {
        payload[4..6].copy_from_slice(&length);
    }
    if at > 0 && payload.len() >= at + 2 {
        payload[at..at + 2].fill(0);
        // The marks of two mapped addresses add up to nothing.
        let sum = checksum(&[&source.0[..], &destination.0, &[0, protocol], &length, &payload].concat());
        payload[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    }
    ip::build_with_hops(source, destination, protocol, 255, &payload)
}

pub fn frame(packet: &[u8]) -> Vec<u8> {
    let ethertype = if packet.first().is_some_and(|byte| byte >> 4 == 6) { [0x86, 0xdd] } else { [8, 0] };
    [&Mac::BROADCAST.0[..], &CLIENT.0, &ethertype, packet].concat()
}

fn dhcp(options: &[u8]) -> Vec<u8> {
    let mut message = vec![0; 236];
    message[..3].copy_from_slice(&[1, 1, 6]);
    message[28..34].copy_from_slice(&CLIENT.0);
    message.extend([&[99, 130, 83, 99], options].concat());
    ip::build_udp(([0; 4], 68).into(), ([255; 4], 67).into(), &message)
}

fn checksum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    !words.fold(0, |sum, word| ((sum + word) & 0xffff) + ((sum + word) >> 16)) as u16
}
