use baton_schema::{FlowKey, Ip, Mac, NodeId, PerFamily};
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::{Keys, MAX_NAME_BYTES, MAX_OPERATOR_BYTES, Why, wire::Cost};

const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const ENVELOPE: Envelope = Envelope { sender: NodeId(1), receiver: NodeId(2), instance: 3, counter: 4 };

fn keys(signing: u8, also_accepted: &[u8]) -> Keys {
    Keys { mesh_id: [0; 16], signing: [signing; 32], also_accepted: also_accepted.iter().map(|b| [*b; 32]).collect() }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn widest_flow() -> FlowKey {
    let (ip, port) = (Ip([255; 16]), u16::MAX);
    FlowKey { client: ip, remote: ip, client_port: port, remote_port: port, protocol: 255, padding: [0; 3] }
}

fn node_record(links: usize) -> NodeRecord {
    NodeRecord {
        instance: u64::MAX,
        superseded: Some(u64::MAX),
        name: "n".repeat(200).into(),
        prefixes: u32::MAX,
        mtu: 1440,
        leaving: false,
        gateway: Some(GatewayRecord {
            health: PerFamily([Health::Doubtful, Health::Down]),
            tunnel_endpoints: PerFamily(["198.51.100.7:65535", "[2001:db8::7]:65535"].map(|wire| wire.parse().ok())),
        }),
        links: vec![Adjacency { peer: NodeId(u32::MAX), cost: Cost::MAX_METRIC }; links],
        has_silent_clients: false,
    }
}

fn advert(links: usize) -> Advert {
    let (node, nearest_gateways) = (NodeId(u32::MAX), PerFamily([Some(NodeId(u32::MAX)); 2]));
    let record = node_record(links);
    Advert {
        node,
        sequence: u64::MAX,
        hops: 255,
        weight: u64::MAX,
        age_ms: u32::MAX,
        role: Role::Observer,
        nearest_gateways,
        record,
    }
}

/// Released nodes send these bytes. A change here breaks every mesh that is being upgraded.
#[test]
fn version_1_stays_as_it_is() {
    let hello = Message::Hello(Hello { sequence: 7, interval_ms: 2000, mtu: 1500, heard: vec![(NodeId(2), 255)] });
    assert_eq!(
        hex(&seal(&keys(1, &[]), MAC, ENVELOPE, &hello.framed())),
        "8100000001000000020000000000000003000000000000000400090007d00fdc0b0102ffb8b71bfa68781cbc7c077e86542d717c"
    );

    let client = ClientRecord {
        ipv4: Some(Ip::v4([10, 224, 3, 4])),
        leased: true,
        servers: [NodeId(2), NodeId(1), NodeId::NONE],
        steered: true,
        host_name: Some("phone".to_owned().into()),
        community: "staff".parse().ok(),
        claim: Some(7),
        declined: None,
        sources: vec![NodeId(9)],
        ipv6: vec![Ip([0xfd; 16])],
        link_local: None,
        why: Why::ASKED,
        is_node: false,
    };
    let record =
        Record { key: Key::client(MAC), version: 17, author: NodeId(2), lifetime_s: 60, body: &encode(&client) };
    assert_eq!(
        hex(&Message::Records { batch: 1, records: vec![record] }.framed()),
        "00410601010202000000000111023c3301010ae003040102010001010570686f6e650001090102fdfdfdfdfdfdfdfdfdfdfdfdfdfdfdfd000400010573746166660107"
    );
    assert_eq!(
        hex(&encode(&NodeRecord { name: "roof".to_owned().into(), ..node_record(1) })),
        "ffffffffffffffffff0101ffffffffffffffffff0104726f6f66ffffffff0fa00b000101020100c6336407ffff03010120010db8000000000000000000000007ffff0301ffffffff0fffffffff0f00"
    );

    let ask = Unicast::from(OwnershipMessage::Query {
        client: Ip::v4([10, 224, 3, 4]),
        round: 5,
        after: Some(widest_flow()),
    })
    .encode();
    assert_eq!(
        hex(&Message::Routed(Routed { from: NodeId(1), to: NodeId(2), hop_limit: 96, payload: ask }).framed()),
        "0036080102603104010ae00304050102ffffffffffffffffffffffffffffffff02ffffffffffffffffffffffffffffffffffff03ffff03ff"
    );
    assert_eq!(hex(&Unicast::from(DirectoryMessage::Divert(vec![1])).encode()), "0c0101");

    let purpose = Purpose::Client(Query { mac: Some(MAC), address: Some(Ip::v4([10, 224, 3, 4])), probe: true });
    let request = encode(&Message::Route(RouteMessage::Request { reach: 4, purpose, advert: advert(0) }));
    assert_eq!(
        hex(request.strip_suffix(&encode(&node_record(0))[..]).unwrap()),
        "090004020102000000000101010ae0030401ffffffff0fffffffffffffffffff01ffffffffffffffffffff01ffffffff0f0201ffffffff0f01ffffffff0f"
    );
}

#[test]
fn every_variant_keeps_its_shape() {
    shapes::assert_kept::<Message<'_>>("Message", 11);
    shapes::assert_kept_by("Unicast", 21, Unicast::take);
    shapes::assert_kept::<RouteMessage>("RouteMessage", 8);
    shapes::assert_kept::<Purpose>("Purpose", 4);
    shapes::assert_kept::<Role>("Role", 3);
    shapes::assert_kept::<Group>("Group", 2);
}

#[test]
fn later_types_and_fields_are_skipped() {
    let unknown_type = [0, 3, 99, 1, 2];
    let ack_with_a_new_field = [0, 4, 7, 5, 0xaa, 0xbb];
    let payload = [&unknown_type[..], &ack_with_a_new_field, &Message::Goodbye.framed()].concat();
    assert_eq!(messages(&payload).collect::<Vec<_>>(), [Message::Ack { batch: 5 }, Message::Goodbye]);
}

#[test]
fn the_largest_messages_fit_a_packet() {
    let (node, flows) = (NodeId(u32::MAX), vec![widest_flow(); FlowPage::MAX_FLOWS]);
    let page = FlowPage { client: Ip([255; 16]), after: Some(widest_flow()), flows, more: true };
    let unicast = Unicast::from(OwnershipMessage::Reply { round: u32::MAX, page }).encode();
    let body = encode(&node_record(NodeRecord::MAX_LINKS));
    let record = Record { key: Key::node(node), version: u64::MAX, author: node, lifetime_s: u32::MAX, body: &body };
    assert!(body.len() <= Record::MAX_BODY_BYTES);
    let routed = |payload| Message::Routed(Routed { from: node, to: node, hop_limit: 255, payload });
    for message in [
        routed(unicast),
        routed(Unicast::from(OperatorMessage::Data(vec![0; MAX_OPERATOR_BYTES])).encode()),
        Message::Route(RouteMessage::Reply { to: node, asked: true, advert: advert(Advert::MAX_LINKS) }),
        Message::Records { batch: u32::MAX, records: vec![record] },
    ] {
        assert!(message.framed().len() <= MAX_PAYLOAD_BYTES);
    }
}

#[test]
fn a_packet_opens_only_with_an_accepted_key_and_from_its_sender() {
    let packet = seal(&keys(1, &[]), MAC, ENVELOPE, b"payload");
    assert_eq!(open(&keys(2, &[1]), MAC, &packet), Ok((ENVELOPE, &b"payload"[..])));
    assert_eq!(open(&keys(2, &[3]), MAC, &packet), Err(Rejected::BadSignature(NodeId(1))));
    assert_eq!(open(&keys(1, &[]), Mac::ZERO, &packet), Err(Rejected::BadSignature(NodeId(1))));
}

#[test]
fn a_name_from_the_network_stays_text() {
    let name: Name = decode(&encode(&"Küche\x1b[2J\u{202e}\n")).unwrap();
    assert_eq!(name.to_string(), "Küche?[2J??");
    assert_eq!(Name::from("é".repeat(99)).to_string().len(), MAX_NAME_BYTES - 1);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4096,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn any_change_to_a_packet_is_refused(place: prop::sample::Index, bit in 0..8u8, cut: bool) {
        let mut packet = seal(&keys(1, &[]), MAC, ENVELOPE, b"payload");
        let place = place.index(packet.len());
        if cut { packet.truncate(place) } else { packet[place] ^= 1 << bit }
        prop_assert!(open(&keys(1, &[]), MAC, &packet).is_err());
    }

    /// Small bytes are mostly valid types, lengths and flags, so a good share of these decodes.
    #[test]
    fn whatever_decodes_encodes_to_the_same(kind in 0..20u8, rest in prop::collection::vec(prop_oneof![9 => 0..3u8, 1 => any::<u8>()], 0..80)) {
        fn round_trip<'a, T: Serialize + Deserialize<'a>>(bytes: &'a [u8], again: &'a mut Vec<u8>) -> bool {
            *again = decode::<T>(bytes).map(|value| encode(&value)).unwrap_or_default();
            again.is_empty() || decode::<T>(again).is_some_and(|value| encode(&value) == *again)
        }
        let bytes = [&[kind][..], &rest].concat();
        prop_assert!(round_trip::<Message<'_>>(&bytes, &mut Vec::new()));
        let again = Unicast::decode(&bytes).map(|it| it.encode());
        prop_assert_eq!(again.as_deref().and_then(Unicast::decode).map(|it| it.encode()), again);
        prop_assert!(round_trip::<NodeRecord>(&bytes, &mut Vec::new()));
        prop_assert!(round_trip::<ClientRecord>(&bytes, &mut Vec::new()));
        prop_assert!(messages(&bytes).count() <= bytes.len() / 3);
    }
}
