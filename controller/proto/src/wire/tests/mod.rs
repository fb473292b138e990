mod compatibility;
mod extensions;
mod release;

use std::fmt::Debug;

use baton_schema::{FlowKey, Ip, Mac, NodeId, PerFamily};
use proptest::{prelude::*, test_runner::RngSeed};

use serde::{Deserialize, Serialize};

use super::{
    extension::{Extension, MANDATORY},
    *,
};
use crate::{Keys, MAX_NAME_BYTES, MAX_OPERATOR_BYTES, Why};

const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const ENVELOPE: Envelope = Envelope { sender: NodeId(1), receiver: NodeId(2), instance: 3, counter: 4 };

/// The bytes of tail for which every message has room.
const TAIL_BUDGET: usize = 128;

/// An extension of a later release.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Later<const TYPE: u8>(Vec<u8>);

impl<const TYPE: u8> Extension for Later<TYPE> {
    const TYPE: u8 = TYPE;
}

/// A tail with an optional extension that this release does not know.
pub(crate) fn optional_tail() -> Extensions {
    tail_of(&Later::<100>(vec![7, 8, 9]))
}

/// A tail with a mandatory extension that this release does not know.
pub(crate) fn mandatory_tail() -> Extensions {
    tail_of(&Later::<{ MANDATORY | 101 }>(vec![7]))
}

fn tail_of(extension: &impl Extension) -> Extensions {
    let mut tail = Extensions::default();
    tail.set(extension);
    tail
}

/// Random strings, each of which starts with `first`. Small bytes are valid as most tags, lengths and flags, so a good
/// share of them decodes.
fn samples(first: u8) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(first.into());
    (0..400).map(move |_| {
        let byte = |_| match rng.u8(..40) {
            0 => rng.u8(..),
            1..4 => rng.u8(2..8),
            _ => rng.u8(..2),
        };
        std::iter::once(first).chain((0..160).map(byte)).collect()
    })
}

/// Of the samples of each variant, this many must decode, or a test has shown nothing about it.
const MIN_DECODED: usize = 20;

fn keys(signing: u8, also_accepted: &[u8]) -> Keys {
    Keys { mesh_id: [0; 16], signing: [signing; 32], also_accepted: also_accepted.iter().map(|b| [*b; 32]).collect() }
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
            tunnel_endpoints: PerFamily(
                ["198.51.100.7:65535", "[2001:db8::7]:65535"].map(|endpoint| endpoint.parse().ok()),
            ),
            extensions: Extensions::default(),
        }),
        links: vec![Adjacency { peer: NodeId(u32::MAX), cost: Cost::MAX_METRIC }; links],
        has_silent_clients: false,
        extensions: Extensions::default(),
    }
}

fn node_record_with(tail: Extensions, gateway_tail: Extensions) -> NodeRecord {
    let mut record = NodeRecord { extensions: tail, ..node_record(2) };
    record.gateway.as_mut().unwrap().extensions = gateway_tail;
    record
}

fn client_record() -> ClientRecord {
    ClientRecord {
        ipv4: Some(Ip::v4([10, 224, 3, 4])),
        leased: true,
        servers: [NodeId(2), NodeId(1), NodeId::NONE],
        steered: true,
        host_name: Some("phone".to_owned().into()),
        community: "staff".parse().ok(),
        claim: Some(7),
        sources: vec![NodeId(9)],
        ipv6: vec![Ip([0xfd; 16])],
        why: Why::ASKED,
        ..ClientRecord::default()
    }
}

fn hello(extensions: Extensions) -> Hello {
    Hello { sequence: 7, interval_ms: 2000, mtu: 1500, heard: vec![(NodeId(2), 255)], extensions }
}

fn proof(extensions: Extensions) -> Proof {
    let name = "roof".to_owned().into();
    Proof { nonce: 300, secret: *b"abcdefgh", mtu: 1500, name, routing: crate::Routing::OnDemand, extensions }
}

fn record(key: Key, body: &[u8]) -> Record<'_> {
    Record { key, version: 17, author: NodeId(2), lifetime_s: 60, body }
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

#[test]
fn every_variant_keeps_its_shape() {
    shapes::assert_kept::<Message<'_>>("Message", 11);
    shapes::assert_kept_by("Unicast", 21, Unicast::decode);
    shapes::assert_kept::<RouteMessage>("RouteMessage", 8);
    shapes::assert_kept::<Purpose>("Purpose", 4);
    shapes::assert_kept::<Role>("Role", 3);
    shapes::assert_kept::<Group>("Group", 2);
}

#[test]
fn a_message_that_cannot_be_read_does_not_hide_the_next() {
    let (unknown_type, cut_short) = ([0, 3, 99, 1, 2], [0, 1, 7]);
    let ack_with_more_bytes = [0, 4, 7, 5, 0xaa, 0xbb];
    let past_the_end = [0, 9, 3];
    let payload =
        [&unknown_type[..], &cut_short, &ack_with_more_bytes, &Message::Goodbye.framed(), &past_the_end].concat();
    assert_eq!(
        messages(&payload).collect::<Vec<_>>(),
        [
            Err(DecodeError::UnknownValue),
            Err(DecodeError::Malformed),
            Ok(Message::Ack { batch: 5 }),
            Ok(Message::Goodbye),
            Err(DecodeError::Malformed),
        ]
    );
    assert_eq!(Unicast::decode(&[99, 1]), Err(DecodeError::UnknownValue));
    assert_eq!(Unicast::decode(&[]), Err(DecodeError::Malformed));
}

#[test]
fn the_largest_messages_fit_a_packet() {
    let tail = tail_of(&Later::<100>(vec![0; TAIL_BUDGET - 3]));
    assert_eq!(encode(&tail).len(), TAIL_BUDGET);
    let (node, flows) = (NodeId(u32::MAX), vec![widest_flow(); FlowPage::MAX_FLOWS]);
    let page = FlowPage { client: Ip([255; 16]), after: Some(widest_flow()), flows, more: true };
    let routed =
        |unicast: Unicast| Message::Routed(Routed { from: node, to: node, hop_limit: 255, payload: unicast.encode() });
    let mut advert = advert(Advert::MAX_LINKS);
    advert.record.extensions = tail.clone();
    let body = [0; Record::MAX_BODY_BYTES];
    let record = Record { key: Key::node(node), version: u64::MAX, author: node, lifetime_s: u32::MAX, body: &body };
    for message in [
        routed(OwnershipMessage::Reply { round: u32::MAX, page }.into()),
        routed(OperatorMessage::Data(vec![0; MAX_OPERATOR_BYTES]).into()),
        Message::Route(RouteMessage::Reply { to: node, asked: true, advert }),
        Message::Records { batch: u32::MAX, records: vec![record] },
        Message::Hello(Hello { heard: vec![(node, 255); Hello::MAX_HEARD], ..hello(tail) }),
    ] {
        assert!(message.framed().len() <= MAX_PAYLOAD_BYTES, "{message:?}");
    }
}

#[test]
fn a_node_record_gives_up_links_to_fit_its_tail() {
    assert_eq!(node_record(0).max_links(), 96);
    for bytes in 0..TAIL_BUDGET {
        let mut widest = NodeRecord { mtu: u16::MAX, ..node_record(1) };
        widest.gateway.as_mut().unwrap().extensions = tail_of(&Later::<100>(vec![0; bytes]));
        widest.links = vec![widest.links[0]; widest.max_links()];
        assert!(encode(&widest).len() <= Record::MAX_BODY_BYTES);
    }
    assert!(encode(&NodeRecord { mtu: u16::MAX, ..node_record(96) }).len() <= Record::MAX_BODY_BYTES);
}

#[test]
fn whatever_decodes_encodes_to_the_same() {
    /// `recode` decodes some bytes, and gives the value as text and encoded again.
    #[track_caller]
    fn assert_stable(first_bytes: u8, recode: impl Fn(&[u8]) -> Result<(String, Vec<u8>), DecodeError>) {
        for first in 0..first_bytes {
            // A tail runs to the end of the bytes, so a sample is cut back to its last whole extension.
            let longest = |bytes: Vec<u8>| (1..=bytes.len()).rev().find_map(|length| recode(&bytes[..length]).ok());
            let decoded: Vec<_> = samples(first).filter_map(longest).collect();
            assert!(decoded.len() >= MIN_DECODED, "only {} samples that start with {first} decode", decoded.len());
            for (text, bytes) in decoded {
                assert_eq!(recode(&bytes), Ok((text, bytes.clone())));
            }
        }
    }
    fn both(value: impl Debug + Serialize) -> (String, Vec<u8>) {
        (format!("{value:?}"), encode(&value))
    }
    assert_stable(11, |bytes| decode::<Message<'_>>(bytes).map(both));
    assert_stable(8, |bytes| decode::<RouteMessage>(bytes).map(both));
    assert_stable(21, |bytes| Unicast::decode(bytes).map(|it| (format!("{it:?}"), it.encode())));
    assert_stable(2, |bytes| decode::<NodeRecord>(bytes).map(both));
    assert_stable(2, |bytes| decode::<ClientRecord>(bytes).map(both));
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
}
