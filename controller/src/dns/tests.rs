use std::net::SocketAddr;

use proptest::prelude::*;
use tokio::net::UdpSocket;

use super::*;
use crate::damage::*;

const QUESTION: &[u8] = b"\x12\x34\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x01a\x00\x00\x01\x00\x01";
const RESOLV_CONF: &str = "# made by hand\r\nsearch lan\nnameserver 127.0.0.53 # stub\n;nameserver 192.0.2.1\n\
                           nameserver\tfe80::1%1\nnameserver nonsense\n";

/// A resolver on loopback, and a forwarder whose resolv.conf says `listed`.
async fn resolver_and_forwarder(listed: &str) -> (UdpSocket, Forwarder, tempfile::NamedTempFile) {
    let (resolver, file) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, listed).unwrap();
    let forwarder = Forwarder::new(Resolvers::from_file(file.path().into(), resolver.local_addr().unwrap().port()));
    (resolver, forwarder, file)
}

const PHONE: Mac = Mac([2, 0, 0, 0, 0, 7]);
const IPV4: [&str; 2] = ["10.224.0.2:5000", "10.224.0.1:53"];
const IPV6: [&str; 2] = ["[fd00::2]:5000", "[fd00::1]:53"];

fn question([client, server]: [&str; 2]) -> Vec<u8> {
    ip::build_udp(client.parse().unwrap(), server.parse().unwrap(), QUESTION)
}

#[test]
fn resolv_conf_is_read_as_the_c_library_reads_it() {
    let expected: [SocketAddr; 2] = ["127.0.0.53:53", "[fe80::1%1]:53"].map(|text| text.parse().unwrap());
    assert_eq!(resolvers::parse(RESOLV_CONF, 53), expected);
    assert_eq!(resolvers::parse("search lan", 53), ["127.0.0.1:53".parse().unwrap()]);
}

#[tokio::test]
async fn a_large_answer_of_the_second_resolver_arrives_in_fragments() {
    let (resolver, mut forwarder, _file) = resolver_and_forwarder("nameserver 127.0.0.2\nnameserver 127.0.0.1").await;
    for (ends, largest) in [(IPV4, 1220), (IPV6, 1280)] {
        forwarder.handle(&question(ends), PHONE, 1220).unwrap();
        let (_, asker) = resolver.recv_from(&mut [0; 512]).await.unwrap();
        let answer = [&[0x12, 0x34, 0x81, 0x80][..], &[7; 4000]].concat();
        resolver.send_to(&[&[0x99], &answer[1..]].concat(), asker).await.unwrap();
        resolver.send_to(&answer, asker).await.unwrap();

        let mut datagram = Vec::new();
        while datagram.len() < ip::UDP_BYTES + answer.len() {
            let fragment = forwarder.reply().await;
            assert!(fragment.len() <= largest);
            datagram.extend_from_slice(Packet::parse(&fragment).unwrap().payload());
        }
        assert_eq!(datagram[ip::UDP_BYTES..], answer);
    }
}

#[tokio::test]
async fn a_connection_of_either_family_is_accepted_once_a_resolver_is() {
    let resolver = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut forwarder = Forwarder::new(Resolvers::from_file("".into(), resolver.local_addr().unwrap().port()));
    for ends in [IPV4, IPV6] {
        let [client, server]: [SocketAddr; 2] = ends.map(|end| end.parse().unwrap());
        forwarder.handle(&errors::segment(client, server, |tcp| tcp.set_syn(true)), PHONE, 1220).unwrap();
        let reply = tokio::time::timeout(std::time::Duration::from_secs(5), forwarder.reply()).await.unwrap();
        let packet = Packet::parse(&reply).unwrap();
        assert_eq!(packet.endpoints(), Some((server, client)));
        assert!(packet.tcp().is_some_and(|tcp| tcp.syn() && tcp.ack()) && packet.has_sound_checksum());
    }
}

#[test]
fn a_gateway_that_lists_the_virtual_gateway_does_not_ask_itself() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "nameserver 10.224.0.1\nnameserver ::1").unwrap();
    let mut resolvers = Resolvers::from_file(file.path().into(), 53).without([[10, 224, 0, 1].into()]);
    assert_eq!(*resolvers.current(), ["[::1]:53".parse().unwrap()]);
}

#[tokio::test]
async fn with_no_resolver_the_client_is_told_so_and_a_new_one_is_noticed() {
    let (resolver, mut forwarder, file) = resolver_and_forwarder("nameserver 127.0.0.2").await;
    forwarder.handle(&question(IPV4), PHONE, 1220).unwrap();
    let reply = forwarder.reply().await;
    assert_eq!(Packet::parse(&reply).unwrap().udp_payload().unwrap()[..4], [0x12, 0x34, 0x81, 0x82]);

    std::fs::write(&file, "nameserver 127.0.0.1\n").unwrap();
    forwarder.handle(&question(IPV4), PHONE, 1220).unwrap();
    assert_eq!(resolver.recv(&mut [0; 512]).await.unwrap(), QUESTION.len());
}

#[tokio::test]
async fn one_client_cannot_use_up_the_questions() {
    let (_resolver, mut forwarder, _file) = resolver_and_forwarder("").await;
    let questions = [IPV4, IPV6].map(question);
    let mut admitted = |host| {
        questions.iter().cycle().take(1000).filter(|it| forwarder.handle(it, Mac([host; 6]), 1220).is_ok()).count()
    };
    assert_eq!([2, 3, 4, 5, 6].map(&mut admitted), [64, 64, 64, 64, 0]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_resolv_conf_still_gives_one_to_three_resolvers(edits in edits()) {
        let bytes = damage(RESOLV_CONF.repeat(2).as_bytes(), &edits);
        prop_assert!((1..=3).contains(&resolvers::parse(&String::from_utf8_lossy(&bytes), 53).len()));
    }
}
