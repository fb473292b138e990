mod discovery;
mod packets;

use std::{net::SocketAddr, time::Duration};

use baton_proto::{ClientMessage, ClientPrefix, ClientReply, DhcpAnswer, DhcpKind, DhcpRequest, Lease};
use baton_schema::{Ip, Link, NodeId, Reason};
use dhcproto::{
    Decodable,
    v4::{DhcpOption, Message, MessageType, OptionCode},
};
use proptest::prelude::*;

use super::{ip::Packet, *};
use crate::mutators::*;

const PHONE: Mac = Mac([2, 0, 0, 0, 0, 7]);
const ROUTER: Mac = Mac([2, 0, 0, 0, 0, 1]);
const ADDRESS: Ip = Ip::v4([10, 224, 3, 4]);

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn ip(text: &str) -> Ip {
    text.parse::<std::net::IpAddr>().unwrap().into()
}

fn gateway() -> client::Gateway<'static> {
    client::Gateway { mac: ROUTER, prefix: ClientPrefix::default(), dns: &[], domain: Some("mesh.internal"), mtu: 1436 }
}

fn reply(what: ClientReply) -> Vec<u8> {
    client::build(&gateway(), PHONE, &what).unwrap()
}

/// A broadcast from `PHONE` in the name of `chaddr`.
fn dhcp_frame(chaddr: Mac, options: &[u8]) -> Vec<u8> {
    let mut message = [&[1, 1, 6, 0, 0, 0, 0, 42][..], &[0; 228], &[99, 130, 83, 99], options].concat();
    message[28..34].copy_from_slice(&chaddr.0);
    let payload = &ip::build_udp(at("0.0.0.0:68"), at("255.255.255.255:67"), &message);
    Ethernet { destination: Mac::BROADCAST, source: PHONE, protocol: EthernetProtocol::Ipv4, payload }.build()
}

fn request(options: &[u8]) -> DhcpRequest {
    match client::parse(&dhcp_frame(PHONE, options)) {
        Ok((PHONE, ClientMessage::Dhcp(request))) => request,
        other => panic!("{other:?}"),
    }
}

#[test]
fn odd_options_do_not_hide_the_ones_that_matter() {
    // A Latin-1 host name, a rapid commit of the wrong length, padding, and an address in two parts.
    let request = request(b"\x0c\x04k\xfcc\0\x50\x01\x01\0\0\x32\x02\x0a\xe0\x35\x01\x03\x32\x02\x03\x04\xff");
    assert_eq!((request.kind, request.requested, request.transaction), (DhcpKind::Request, Some(ADDRESS), 42));
    assert_eq!(request.host_name.as_deref(), Some("k\u{fffd}c"));
}

#[test]
fn a_request_in_anothers_name_is_refused() {
    assert_eq!(client::parse(&dhcp_frame(ROUTER, &[53, 1, 1, 255])), Err(Reason::SpoofedSource));
}

#[test]
fn an_answer_goes_where_rfc_2131_says() {
    let [duration, renew_after, rebind_after] = [600, 300, 525].map(Duration::from_secs);
    let lease = Lease { address: ADDRESS, mask: Ip::v4([255; 4]), duration, renew_after, rebind_after };
    let plain = request(&[53, 1, 3, 61, 2, 1, 9, 255]);
    let answer = |request: &DhcpRequest, answer| {
        let frame = reply(ClientReply::Dhcp { request: request.clone(), answer });
        let packet = Packet::parse(&frame[ETHERNET_BYTES..]).unwrap();
        (packet.destination(), Message::from_bytes(packet.udp_payload().unwrap()).unwrap())
    };
    let renewing = DhcpRequest { current: Some(ADDRESS), wants_broadcast: true, ..plain.clone() };
    assert_eq!(
        answer(&DhcpRequest { wants_broadcast: true, ..plain.clone() }, DhcpAnswer::Ack(lease)).0,
        Ip::v4([255; 4])
    );
    assert_eq!(answer(&renewing, DhcpAnswer::Ack(lease)).0, ADDRESS);
    let (to, nak) = answer(&renewing, DhcpAnswer::Nak);
    assert_eq!((to, nak.opts().msg_type(), nak.opts().len()), (Ip::v4([255; 4]), Some(MessageType::Nak), 3));

    let (to, ack) = answer(&plain, DhcpAnswer::Ack(lease));
    assert_eq!((to, ack.yiaddr().into(), ack.xid()), (ADDRESS, ADDRESS, 42));
    let mut codes: Vec<u8> = ack.opts().iter().map(|(code, _)| (*code).into()).collect();
    codes.sort();
    assert_eq!(codes, [1, 3, 6, 15, 51, 53, 54, 58, 59, 61]);
    assert_eq!(ack.opts().get(OptionCode::Renewal), Some(&DhcpOption::Renewal(300)));
}

#[test]
fn arp_has_the_forms_that_clients_obey() {
    let body = |what| reply(what)[ETHERNET_BYTES + 6..].to_vec();
    let gateway = [10, 224, 0, 1];
    assert_eq!(
        body(ClientReply::Steer(Ip::v4(gateway))),
        [&[0, 2][..], &ROUTER.0, &gateway, &ROUTER.0, &gateway].concat()
    );
    assert_eq!(
        body(ClientReply::Probe { address: ADDRESS, for_all: true }),
        [&[0, 1][..], &[0xff; 6], &[10, 239, 255, 254], &[0; 6], &ADDRESS.0[12..]].concat()
    );
    let heard = client::parse(&reply(ClientReply::Answer { address: Ip::v4(gateway), asker: ADDRESS }));
    assert_eq!(
        heard,
        Ok((
            ROUTER,
            ClientMessage::Neighbour { request: false, broadcast: false, sender: Ip::v4(gateway), target: ADDRESS }
        ))
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_control_message_or_an_echo_comes_back_as_it_went(message: Vec<u8>, token: u64, size in 0..1500u16) {
        let frame = control::build(NodeId(1), ROUTER, Mac::BROADCAST, &message);
        prop_assert_eq!(control::parse(&frame), Some((ROUTER, &message[..])));
        for (end, least) in [(ADDRESS, 72), (ip("2001:db8::7"), 92)] {
            let link = Link { secret: [5, 6], source_ip: end, destination_ip: end, ..Link::default() };
            let echo = overlay::echo(NodeId(1), &link, token, size);
            prop_assert_eq!(overlay::parse_echo(&echo), Some(([5, 6], token)));
            prop_assert_eq!(Ethernet::parse(&echo).unwrap().packet().unwrap().length(), usize::from(size).max(least));
        }
    }

    #[test]
    fn whatever_options_a_request_has_it_can_be_answered(options: Vec<u8>) {
        let request = request(&[&[53, 1, 1], &options[..]].concat());
        let frame = reply(ClientReply::Dhcp { request, answer: DhcpAnswer::Nak });
        prop_assert!(frame.len() <= ETHERNET_BYTES + 576);
    }

    #[test]
    fn a_damaged_frame_is_refused_or_comes_from_its_source(which in 0..3usize, edits in edits()) {
        let hello = control::build(NodeId(1), ROUTER, PHONE, b"hi");
        let valid = [dhcp_frame(PHONE, &[53, 1, 1, 255]), reply(ClientReply::Steer(ADDRESS)), hello];
        let frame = mutate(&valid[which], &edits);
        for source in [client::parse(&frame).ok().map(|it| it.0), control::parse(&frame).map(|it| it.0)].iter().flatten() {
            prop_assert_eq!(&source.0, &frame[6..12]);
        }
    }
}
