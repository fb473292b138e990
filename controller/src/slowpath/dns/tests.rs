use std::net::SocketAddr;

use baton_proto::{ClientPrefix, Ipv6Prefix, Named, Subject};
use baton_schema::Ip;
use hickory_proto::{
    op::{Message, MessageType, OpCode, Query},
    rr::{Name, RecordType},
};
use proptest::prelude::*;
use tokio::net::UdpSocket;

use super::*;
use crate::{config::ClientNetworks, mutators::*};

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

impl Forwarder {
    async fn reply(&mut self) -> Vec<u8> {
        let Output::Reply(packet) = self.next().await else { panic!("there is no zone to look anything up in") };
        packet
    }
}

fn zone() -> Zone {
    let ipv6 = Ipv6Prefix::new("fd00::".parse().unwrap(), 64).ok();
    Zone::new("mesh.internal", ClientNetworks::new(ClientPrefix::default(), ipv6)).unwrap()
}

fn query(name: &str, kind: RecordType) -> Vec<u8> {
    let mut message = Message::new(7, MessageType::Query, OpCode::Query);
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), kind));
    message.to_vec().unwrap()
}

#[test]
fn the_mesh_answers_for_its_domain_and_its_networks_and_for_nothing_else() {
    use RecordType::{A, AAAA, MX, PTR};
    let addresses = ["10.224.3.4", "fd00::4"].map(|text| Ip::from(text.parse::<std::net::IpAddr>().unwrap()));
    let find = |subject: &Subject| {
        let is_phone = *subject == Subject::Name("phone".into()) || addresses.map(Subject::Address).contains(subject);
        is_phone.then(|| Named { label: "phone".into(), addresses: addresses.into() })
    };
    let reverse_6 = format!("4.{}d.f.ip6.arpa.", "0.".repeat(29));
    for (name, kind, expected) in [
        ("PHone.Mesh.internal.", A, Some("NoError 10.224.3.4")),
        ("phone.mesh.internal.", AAAA, Some("NoError fd00::4")),
        ("phone.mesh.internal.", MX, Some("NoError ")),
        ("mesh.internal.", A, Some("NoError ")),
        ("tablet.mesh.internal.", A, Some("NXDomain ")),
        ("phone.phone.mesh.internal.", A, Some("NXDomain ")),
        ("4.3.224.10.in-addr.arpa.", PTR, Some("NoError phone.mesh.internal.")),
        (&reverse_6, PTR, Some("NoError phone.mesh.internal.")),
        ("5.3.224.10.in-addr.arpa.", PTR, Some("NXDomain ")),
        ("4.3.2.10.in-addr.arpa.", PTR, None),
        ("phone.amesh.internal.", A, None),
    ] {
        let answer = zone().question(&query(name, kind)).map(|question| {
            let found = question.subject.as_ref().and_then(find);
            let answer = Message::from_vec(&zone().answer(question, found).unwrap()).unwrap();
            assert_eq!((answer.metadata.id, answer.queries[0].name.to_ascii().as_str()), (7, name));
            let data: String = answer.answers.iter().map(|record| record.data.to_string()).collect();
            format!("{:?} {data}", answer.metadata.response_code)
        });
        assert_eq!(answer.as_deref(), expected, "{name} {kind}");
    }
}

#[tokio::test]
async fn a_name_that_is_being_searched_for_is_looked_up_again() {
    let mut forwarder = Forwarder::new(Resolvers::from_file("".into(), 0));
    forwarder.configure(Some(zone()), false);
    let [client, server] = IPV4.map(|end| end.parse().unwrap());
    forwarder.handle(&ip::build_udp(client, server, &query("tv.mesh.internal.", RecordType::A)), PHONE, 1220).unwrap();
    let named = Named { label: "tv".into(), addresses: vec![Ip::v4([10, 224, 0, 9])] };
    for finding in [LookupResult::NotYet, LookupResult::Certain(Some(named))] {
        let Output::Lookup(lookup) = forwarder.next().await else { panic!("it has answered too soon") };
        assert_eq!((lookup.asker, lookup.subject), (client.ip().into(), Subject::Name("tv".into())));
        assert!(lookup.finding.send(finding).is_ok());
    }
    assert!(forwarder.reply().await.ends_with(&[10, 224, 0, 9]));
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
async fn a_connection_of_either_family_is_accepted() {
    let mut forwarder = Forwarder::new(Resolvers::from_file("".into(), 0));
    for ends in [IPV4, IPV6] {
        let [client, server]: [SocketAddr; 2] = ends.map(|end| end.parse().unwrap());
        forwarder.handle(&errors::segment(client, server, |tcp| tcp.set_syn(true)), PHONE, 1220).unwrap();
        let reply = tokio::time::timeout(std::time::Duration::from_secs(5), forwarder.reply()).await.unwrap();
        let packet = Packet::parse(&reply).unwrap();
        assert_eq!(packet.endpoints(), Some((server, client)));
        assert!(packet.tcp().is_some_and(|tcp| tcp.syn() && tcp.ack()) && packet.has_valid_checksum());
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
    fn a_damaged_question_is_passed_on_or_answered_under_its_own_id(is_reverse: bool, edits in edits()) {
        let name = if is_reverse { "4.3.224.10.in-addr.arpa." } else { "phone.mesh.internal." };
        let bytes = mutate(&query(name, RecordType::ANY), &edits);
        let found = Named { label: "x".repeat(63), addresses: vec![Ip::ROUTER; 9] };
        if let Some(answer) = zone().question(&bytes).and_then(|question| zone().answer(question, Some(found))) {
            prop_assert!(answer[..2] == bytes[..2] && answer.len() <= 512);
        }
    }

    #[test]
    fn a_damaged_resolv_conf_still_gives_one_to_three_resolvers(edits in edits()) {
        let bytes = mutate(RESOLV_CONF.repeat(2).as_bytes(), &edits);
        prop_assert!((1..=3).contains(&resolvers::parse(&String::from_utf8_lossy(&bytes), 53).len()));
    }
}
