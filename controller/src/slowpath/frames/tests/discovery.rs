//! Neighbour discovery. smoltcp, which shares no code with ours for it, reads what is sent.

use baton_proto::{Advertisement, Ipv6Prefix};
use baton_schema::protocol;
use smoltcp::wire::{Icmpv6Packet, NdiscNeighborFlags as Flags, NdiscPrefixInfoFlags, NdiscRepr};

use super::*;

const OWN_MAC: &[u8] = &[1, 1, 2, 0, 0, 0, 0, 7];
/// What Linux adds to its test for a duplicate (RFC 7527).
const NONCE: &[u8] = &[14, 1, 1, 2, 3, 4, 5, 6];
const GROUP: &str = "ff02::1:ff00:4";

fn frame_with_hops(from: &str, to: &str, hops: u8, message: &[u8]) -> Vec<u8> {
    let payload = &ip::build_with_hops(ip(from), ip(to), protocol::ICMPV6, hops, message);
    let destination = if to.starts_with("ff") { Mac([0x33, 0x33, 0, 0, 0, 1]) } else { ROUTER };
    Ethernet { destination, source: PHONE, protocol: EthernetProtocol::Ipv6, payload }.build()
}

fn frame(from: &str, to: &str, message: &[u8]) -> Vec<u8> {
    frame_with_hops(from, to, 255, message)
}

fn message(kind: u8, flags: u8, target: &str, options: &[u8]) -> Vec<u8> {
    let target = if target.is_empty() { Vec::new() } else { ip(target).0.to_vec() };
    [&[kind, 0, 0, 0, flags, 0, 0, 0], &target[..], options].concat()
}

fn valid() -> [(Vec<u8>, ClientMessage); 5] {
    let neighbour = |request, broadcast, sender, target| ClientMessage::Neighbour {
        request,
        broadcast,
        sender: ip(sender),
        target: ip(target),
    };
    [
        (frame("fe80::7", "ff02::2", &message(133, 0, "", OWN_MAC)), ClientMessage::Solicit { source: ip("fe80::7") }),
        (frame("::", "ff02::2", &message(133, 0, "", &[])), ClientMessage::Solicit { source: Ip::NONE }),
        (frame("::", GROUP, &message(135, 0, "fd00::4", NONCE)), neighbour(true, true, "::", "fd00::4")),
        (
            frame("fd00::4", "fe80::1", &message(135, 0, "fe80::1", OWN_MAC)),
            neighbour(true, false, "fd00::4", "fe80::1"),
        ),
        (
            frame("fe80::7", "fe80::2", &message(136, 0x40, "fd00::4", &[])),
            neighbour(false, false, "fd00::4", "fe80::2"),
        ),
    ]
}

/// Its addresses, and its message.
fn read(frame: &[u8]) -> (String, Icmpv6Packet<&[u8]>) {
    let ethernet = Ethernet::parse(frame).unwrap();
    let packet = ethernet.packet().unwrap();
    let message = Icmpv6Packet::new_checked(packet.icmp().unwrap()).unwrap();
    assert!(message.verify_checksum(&packet.source().0.into(), &packet.destination().0.into()));
    assert_eq!((packet.hop_limit(), ethernet.source), (255, ROUTER));
    (format!("{} > {} at {}", packet.source(), packet.destination(), ethernet.destination), message)
}

#[test]
fn solicitations_and_advertisements_are_understood() {
    for (frame, parsed) in valid() {
        assert_eq!(client::parse(&frame), Ok((PHONE, parsed)));
    }
    let ping = frame("fd00::4", "fd00::1", &message(128, 0, "", &[]));
    assert_eq!(client::parse(&ping), Ok((PHONE, ClientMessage::Other { source: Some(ip("fd00::4")) })));
}

#[test]
fn what_rfc_4861_calls_invalid_is_refused() {
    let solicitation = message(135, 0, "fd00::4", &[]);
    let mut garbled = frame("fe80::7", GROUP, &solicitation);
    *garbled.last_mut().unwrap() ^= 1;
    let mut fragment = frame("fe80::7", GROUP, &solicitation);
    (fragment[19], fragment[20]) = (fragment[19] + 8, 44);
    fragment.splice(54..54, [58, 0, 0, 1, 0, 0, 0, 1]);
    for (what, frame) in [
        ("a wrong checksum", garbled),
        ("a fragment", fragment),
        ("from beyond a router", frame_with_hops("fe80::7", GROUP, 254, &solicitation)),
        ("a code", frame("fe80::7", GROUP, &[&[135, 1], &solicitation[2..]].concat())),
        ("too short", frame("fe80::7", GROUP, &solicitation[..23])),
        ("from a group", frame("ff02::1", GROUP, &solicitation)),
        ("an option of no length", frame("fe80::7", GROUP, &message(135, 0, "fd00::4", &[1, 0, 0, 0, 0, 0, 0, 0]))),
        ("an option cut short", frame("fe80::7", "ff02::2", &message(133, 0, "", &OWN_MAC[..7]))),
        ("about a group", frame("fe80::7", GROUP, &message(135, 0, "ff02::1", &[]))),
        ("about an IPv4 address", frame("fe80::7", "fe80::2", &message(136, 0, "10.224.3.4", &[]))),
        ("a test by unicast", frame("::", "fe80::1", &solicitation)),
        ("a test with a MAC", frame("::", GROUP, &message(135, 0, "fd00::4", OWN_MAC))),
        ("a MAC for no address", frame("::", "ff02::2", &message(133, 0, "", OWN_MAC))),
        ("solicited by everyone", frame("fe80::7", "ff02::1", &message(136, 0x40, "fd00::4", &[]))),
    ] {
        assert_eq!(client::parse(&frame), Err(Reason::Malformed), "{what}");
    }
    assert_eq!(client::parse(&frame("fe80::7", "ff02::1", &message(134, 0, "::", &[]))), Err(Reason::RogueRouter));
}

#[test]
fn an_announcement_has_the_flags_that_clients_obey() {
    let (phone, router) = (ip("fd00::4"), Ip::ROUTER);
    for (what, to, target, expected) in [
        (ClientReply::Steer(router), "ff02::1", router, Flags::ROUTER),
        (ClientReply::Answer { address: router, asker: phone }, "fd00::4", router, Flags::ROUTER | Flags::SOLICITED),
        (ClientReply::Defend(phone), "ff02::1", phone, Flags::empty()),
    ] {
        let frame = reply(what);
        let (way, message) = read(&frame);
        assert_eq!(way, format!("fe80::1 > {to} at {PHONE}"));
        let Ok(NdiscRepr::NeighborAdvert { flags, target_addr, lladdr }) = NdiscRepr::parse(&message) else { panic!() };
        assert_eq!((flags, target_addr.into()), (expected | Flags::OVERRIDE, target));
        assert_eq!(lladdr.unwrap().as_bytes(), ROUTER.0);
    }
}

#[test]
fn a_probe_goes_to_its_client_or_else_to_the_group_of_its_address() {
    for (client, for_all, expected, answer_to) in [
        (PHONE, true, "fe80::2 > fd00::4 at 02:00:00:00:00:07", Mac::BROADCAST),
        (Mac::BROADCAST, false, "fe80::2 > ff02::1:ff00:4 at 33:33:ff:00:00:04", ROUTER),
    ] {
        let frame = client::build(&gateway(), client, &ClientReply::Probe { address: ip("fd00::4"), for_all }).unwrap();
        let (way, message) = read(&frame);
        let Ok(NdiscRepr::NeighborSolicit { target_addr, lladdr }) = NdiscRepr::parse(&message) else { panic!() };
        assert_eq!((way.as_str(), target_addr.into()), (expected, ip("fd00::4")));
        assert_eq!(lladdr.unwrap().as_bytes(), answer_to.0);
    }
}

#[test]
fn an_advertisement_offers_addresses_a_route_and_a_name_server_but_no_link() {
    let [valid, preferred, router_lifetime] = [7200, 3600, 1800].map(Duration::from_secs);
    let prefix = Ipv6Prefix::new("fd00::".parse().unwrap(), 64).unwrap();
    let what = ClientReply::Advertise(Advertisement { prefix, valid, preferred, router_lifetime });
    for (dns, mtu, told_server, told_mtu) in
        [(ADDRESS, 1216, "fd00::1", 1280), (ip("fd01::53"), 1436, "fd01::53", 1436)]
    {
        let frame = client::build(&client::Gateway { dns: &[dns], mtu, ..gateway() }, PHONE, &what).unwrap();
        let (way, message) = read(&frame);
        let Ok(NdiscRepr::RouterAdvert { router_lifetime, mtu, prefix_info: Some(info), .. }) =
            NdiscRepr::parse(&message)
        else {
            panic!()
        };
        assert_eq!((way, router_lifetime.secs(), mtu), (format!("fe80::1 > ff02::1 at {PHONE}"), 1800, Some(told_mtu)));
        assert_eq!(
            (info.prefix.into(), info.prefix_len, info.flags),
            (ip("fd00::"), 64, NdiscPrefixInfoFlags::ADDRCONF)
        );
        assert_eq!((info.valid_lifetime.secs(), info.preferred_lifetime.secs()), (7200, 3600));
        let route = [&[24, 3, 64, 0], &3600u32.to_be_bytes()[..], &ip("fd00::").0].concat();
        let servers = [&[25, 3, 0, 0], &1800u32.to_be_bytes()[..], &ip(told_server).0].concat();
        let search = [&[31, 3, 0, 0], &1800u32.to_be_bytes()[..], b"\x04mesh\x08internal\0\0"].concat();
        assert!(frame.ends_with(&[route, servers, if dns == ADDRESS { search } else { Vec::new() }].concat()));
    }
}

proptest! {
    #![proptest_config(seeded())]

    /// The checksum is made right again, or it would hide all the rest.
    #[test]
    fn a_damaged_message_never_speaks_of_a_group_or_an_ipv4_address(which in 0..5usize, edits in edits()) {
        let mut frame = mutate(&valid()[which].0, &edits);
        if let Some(packet) = Ethernet::parse(&frame).and_then(|ethernet| ethernet.packet()) {
            let (from, to) = (packet.source(), packet.destination());
            let mended = ip::build_with_hops(from, to, packet.protocol(), 255, packet.payload());
            frame = [&frame[..ETHERNET_BYTES], &mended].concat();
        }
        if let Ok((_, ClientMessage::Neighbour { request, sender, target, .. })) = client::parse(&frame) {
            let about = if request { target } else { sender };
            prop_assert!([sender, about].iter().all(|it| it.as_v6().is_some_and(|it| !it.is_multicast())));
        }
    }
}
