//! Multicast DNS (RFC 6762), as one controller passes it to another for the members of a community.
//!
//! ```text
//! community u32, big-endian | the sender's MAC | the IP packet
//! ```
//!
//! It has no version of its own, because it travels in overlay fragments, which have one.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use baton_schema::Mac;

use super::ip::Packet;

const PORT: u16 = 5353;
const GROUP_4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);

#[derive(Clone, Copy)]
pub struct Multicast<'a> {
    pub community: u32,
    pub sender: Mac,
    pub packet: Packet<'a>,
}

/// Whether it is a whole multicast DNS packet.
pub fn is_mdns(packet: &Packet<'_>) -> bool {
    let groups: [SocketAddr; 2] = [(GROUP_4, PORT).into(), (GROUP_6, PORT).into()];
    let is_for_group = packet.endpoints().is_some_and(|(_, to)| groups.contains(&to));
    is_for_group && packet.is_whole() && packet.udp_payload().is_some()
}

impl<'a> Multicast<'a> {
    /// `None` for anything but a whole multicast DNS packet.
    pub fn new(community: u32, sender: Mac, packet: Packet<'a>) -> Option<Self> {
        is_mdns(&packet).then_some(Self { community, sender, packet })
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (community, rest) = bytes.split_first_chunk()?;
        let (sender, packet) = rest.split_first_chunk()?;
        Self::new(u32::from_be_bytes(*community), Mac(*sender), Packet::parse(packet)?)
    }

    pub fn build(&self) -> Vec<u8> {
        [&self.community.to_be_bytes()[..], &self.sender.0, &self.packet.with_checksum()].concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{mutators::*, slowpath::frames::ip};

    fn message(from: &str, to: &str) -> Vec<u8> {
        let packet = ip::build_udp(from.parse().unwrap(), to.parse().unwrap(), b"who is there");
        [&[0, 0, 1, 2][..], &[2; 6], &packet].concat()
    }

    #[test]
    fn only_multicast_dns_is_passed_on() {
        for (from, to, is_passed) in [
            ("10.224.0.9:5353", "224.0.0.251:5353", true),
            ("[fe80::9]:40000", "[ff02::fb]:5353", true),
            ("10.224.0.9:5353", "10.224.0.7:5353", false),
            ("10.224.0.9:5353", "224.0.0.251:1900", false),
        ] {
            let bytes = message(from, to);
            let read = Multicast::parse(&bytes).map(|it| (it.community, it.sender, it.build()));
            assert_eq!(read, is_passed.then_some((258, Mac([2; 6]), bytes)), "{to}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_message_is_refused_or_still_for_the_group(edits in edits()) {
            let bytes = mutate(&message("10.224.0.9:5353", "224.0.0.251:5353"), &edits);
            prop_assert!(Multicast::parse(&bytes).is_none_or(|it| it.packet.destination() == GROUP_4.into()));
        }
    }
}
