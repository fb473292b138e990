//! IP packets of both families. smoltcp checks what is built here.

use std::net::Ipv6Addr;

use baton_schema::{FlowKey, protocol};
use smoltcp::wire::{Icmpv4Packet, Icmpv6Packet, Ipv4Packet, TcpSeqNumber, UdpPacket};

use super::*;
use crate::slowpath::frames::{errors::Icmp, ip::Fragment};

const IPV4: [&str; 2] = ["10.224.3.4:5000", "203.0.113.9:443"];
const IPV6: [&str; 2] = ["[fd00::4]:5000", "[2001:db8::9]:443"];

fn udp([from, to]: [&str; 2], payload: &[u8]) -> Vec<u8> {
    ip::build_udp(at(from), at(to), payload)
}

/// Hop-by-hop options, a first fragment, long destination options, and UDP.
fn with_extensions() -> Vec<u8> {
    let extensions = [&[44, 0, 1, 4, 0, 0, 0, 0][..], &[60, 0, 0, 1, 0, 0, 0, 9], &[17, 1, 1, 12], &[0; 12]].concat();
    ip::build(ip("fd00::4"), ip("2001:db8::9"), 0, &[extensions, ip::datagram(5000, 443, b"data")].concat())
}

#[test]
fn extension_headers_are_walked_to_the_ports_except_in_a_later_fragment() {
    let mut bytes = with_extensions();
    let first = Packet::parse(&bytes).unwrap();
    assert_eq!(first.endpoints(), Some((at(IPV6[0]), at(IPV6[1]))));
    assert_eq!((first.fragment(), first.udp_payload()), (Some(Fragment { offset: 0, has_more: true }), None));
    assert_eq!(Packet::parse(&bytes[..66]).map(|cut| (cut.protocol(), cut.is_whole())), Some((60, false)));
    bytes[51] = 8;
    let later = Packet::parse(&bytes).unwrap();
    assert_eq!((later.fragment(), later.protocol()), (Some(Fragment { offset: 8, has_more: false }), 60));
}

#[test]
fn an_ipv6_packet_cannot_pass_for_an_ipv4_clients() {
    let mut bytes = udp(IPV6, b"data");
    bytes[8..24].copy_from_slice(&ADDRESS.0);
    assert!(Packet::parse(&bytes).is_none());
}

#[test]
fn an_echo_request_is_a_flow_in_its_own_family_only() {
    for (ends, protocol, kind, is_flow) in [
        (IPV4, protocol::ICMP, 8, true),
        (IPV6, protocol::ICMPV6, 128, true),
        (IPV6, protocol::ICMPV6, 8, false),
        (IPV6, protocol::ICMP, 8, false),
    ] {
        let [client, remote] = ends.map(|end| at(end).ip().into());
        let flow = FlowKey { client, remote, client_port: 7, protocol, ..FlowKey::default() };
        let bytes = ip::build(client, remote, protocol, &[kind, 0, 0, 0, 0, 7, 0, 1]);
        assert_eq!(Packet::parse(&bytes).unwrap().flow(), is_flow.then_some(flow));
    }
}

#[test]
fn only_an_unfinished_checksum_is_finished() {
    // The folded sums of the addresses' words, 17 and 13.
    for (ends, place, unfinished) in [(IPV4, 26, 0x4a0c), (IPV6, 46, 0x2ae5)] {
        let valid = udp(ends, b"hello");
        let with = |sum: u16| [&valid[..place], &sum.to_be_bytes(), &valid[place + 2..]].concat();
        assert_eq!(Packet::parse(&with(unfinished)).unwrap().with_checksum(), valid);
        assert_eq!(Packet::parse(&with(0x1234)).unwrap().with_checksum(), with(0x1234));
    }
}

#[test]
fn a_reset_fits_the_segment_and_never_answers_a_reset() {
    for [client, server] in [IPV4, IPV6].map(|ends| ends.map(at)) {
        let ack = errors::segment(client, server, |tcp| {
            tcp.set_ack(true);
            tcp.set_ack_number(TcpSeqNumber(77));
        });
        let reset = errors::reset(Packet::parse(&ack).unwrap()).unwrap();
        let (packet, tcp) = Packet::parse(&reset).and_then(|packet| Some((packet, packet.tcp()?))).unwrap();
        assert_eq!(packet.endpoints(), Some((server, client)));
        assert_eq!((tcp.rst(), tcp.ack(), tcp.seq_number().0), (true, false, 77));
        assert!(tcp.verify_checksum(&server.ip().into(), &client.ip().into()));
        assert_eq!(errors::reset(packet), None);
    }
}

#[test]
fn an_icmp_error_quotes_its_cause_and_gets_no_error_itself() {
    for (ends, router, length, kind, mtu) in
        [(IPV4, ADDRESS, 576, [3, 4], 1220u16), (IPV6, ip("fd00::1"), 1196, [2, 0], 1280)]
    {
        let large = udp(ends, &[7; 1400]);
        let error = errors::icmp(router, Icmp::TooBig { mtu: 1220 }, Packet::parse(&large).unwrap()).unwrap();
        let packet = Packet::parse(&error).unwrap();
        let message = packet.icmp().unwrap();
        assert!(match packet.destination().as_v6() {
            None => Icmpv4Packet::new_unchecked(message).verify_checksum(),
            Some(client) => Icmpv6Packet::new_unchecked(message).verify_checksum(&Ipv6Addr::from(router.0), &client),
        });
        assert_eq!((error.len(), &message[..2], &message[6..8]), (length, &kind[..], &mtu.to_be_bytes()[..]));
        assert!(large.starts_with(&message[8..]));
        assert_eq!(errors::icmp(router, Icmp::TimeExceeded, packet), None);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn fragments_fit_and_make_up_the_packet(is_ipv6: bool, length in 0..4000usize, mtu in 68..1500u16) {
        let (ends, most) = if is_ipv6 { (IPV6, mtu.max(1280)) } else { (IPV4, mtu) };
        let payload: Vec<_> = (0..length).map(|index| (index * 7) as u8).collect();
        let mut joined = Vec::new();
        for bytes in ip::fragment_own(udp(ends, &payload), 9, mtu) {
            let packet = Packet::parse(&bytes).unwrap();
            prop_assert!(bytes.len() <= most.into() && packet.is_whole() && packet.protocol() == protocol::UDP);
            prop_assert!(is_ipv6 || Ipv4Packet::new_unchecked(&bytes).verify_checksum());
            let fragment = packet.fragment().unwrap_or(Fragment { offset: 0, has_more: false });
            prop_assert_eq!(usize::from(fragment.offset), joined.len());
            joined.extend_from_slice(packet.payload());
            prop_assert_eq!(fragment.has_more, joined.len() < ip::UDP_BYTES + length);
        }
        let datagram = UdpPacket::new_checked(&joined).unwrap();
        prop_assert!(datagram.verify_checksum(&at(ends[0]).ip().into(), &at(ends[1]).ip().into()));
        prop_assert_eq!(datagram.payload(), payload);
    }

    #[test]
    fn a_damaged_packet_is_refused_or_read_within_its_bounds(which in 0..3usize, edits in edits()) {
        let bytes = mutate(&[udp(IPV4, b"data"), udp(IPV6, b"data"), with_extensions()][which], &edits);
        if let Some(packet) = Packet::parse(&bytes) {
            prop_assert!(bytes.starts_with(packet.bytes()) && packet.bytes().ends_with(packet.payload()));
            prop_assert_eq!(packet.with_checksum().len(), packet.length().min(bytes.len()));
            prop_assert!(packet.flow().is_none_or(|flow| flow.client == packet.source()));
            let error = errors::icmp(packet.destination(), Icmp::TimeExceeded, packet);
            prop_assert!(error.is_none_or(|error| Packet::parse(&error).unwrap().destination() == packet.source()));
        }
    }
}
