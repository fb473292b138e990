//! This release and version 0.1.0 read each other's bytes.

use super::*;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The encoder of version 0.1.0 made these bytes. A change here breaks every mesh that is being upgraded.
#[test]
fn version_1_stays_as_it_is() {
    let hello = Message::Hello(hello(Extensions::default()));
    assert_eq!(
        hex(&seal(&keys(1, &[]), MAC, ENVELOPE, &hello.framed())),
        "8100000001000000020000000000000003000000000000000400090007d00fdc0b0102ffb8b71bfa68781cbc7c077e86542d717c"
    );

    let body = encode(&client_record());
    assert_eq!(
        hex(&Message::Records { batch: 1, records: vec![record(Key::client(MAC), &body)] }.framed()),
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

/// Version 0.1.0 as a relay: it decodes, and encodes what it has understood.
fn through_the_release<'a, T: Serialize + Deserialize<'a>>(bytes: &'a [u8]) -> Option<Vec<u8>> {
    postcard::to_allocvec(&postcard::from_bytes::<T>(bytes).ok()?).ok()
}

#[test]
fn whatever_the_release_writes_is_read_and_written_alike() {
    #[track_caller]
    fn assert_alike(
        first_bytes: u8,
        release: impl Fn(&[u8]) -> Option<Vec<u8>>,
        ours: impl Fn(&[u8]) -> Result<Vec<u8>, DecodeError>,
    ) {
        for first in 0..first_bytes {
            let written: Vec<_> = samples(first).filter_map(|bytes| release(&bytes)).collect();
            assert!(written.len() >= MIN_DECODED, "only {} samples that start with {first} decode", written.len());
            for bytes in written {
                assert_eq!(ours(&bytes), Ok(bytes.clone()));
            }
        }
    }
    assert_alike(
        11,
        |it| through_the_release::<release::Message<'_>>(it),
        |it| Ok(encode(&decode::<Message<'_>>(it)?)),
    );
    assert_alike(
        8,
        |it| through_the_release::<release::RouteMessage>(it),
        |it| Ok(encode(&decode::<RouteMessage>(it)?)),
    );
    assert_alike(21, |it| through_the_release::<release::Letter>(it), |it| Ok(Unicast::decode(it)?.encode()));
    assert_alike(2, |it| through_the_release::<release::NodeRecord>(it), |it| Ok(encode(&decode::<NodeRecord>(it)?)));
    assert_alike(
        2,
        |it| through_the_release::<release::ClientRecord>(it),
        |it| Ok(encode(&decode::<ClientRecord>(it)?)),
    );
}

#[test]
fn the_release_reads_the_head_in_front_of_any_tail() {
    for tail in [optional_tail(), mandatory_tail(), tail_of(&Features::SUPPORTED)] {
        let node = node_record_with(tail.clone(), tail.clone());
        assert_eq!(through_the_release::<release::NodeRecord>(&encode(&node)), Some(encode(&node_record(2))));

        let client = ClientRecord { extensions: tail.clone(), ..client_record() };
        assert_eq!(through_the_release::<release::ClientRecord>(&encode(&client)), Some(encode(&client_record())));

        let none = Extensions::default;
        let request = |advert| Message::Route(RouteMessage::Request { reach: 4, purpose: Purpose::Poll, advert });
        let reply = |advert| Message::Route(RouteMessage::Reply { to: NodeId(1), asked: true, advert });
        let extended = Advert { record: node, ..advert(2) };
        for (with_tail, without) in [
            (Message::Hello(hello(tail.clone())), Message::Hello(hello(none()))),
            (Message::Proof(proof(tail.clone())), Message::Proof(proof(none()))),
            (request(extended.clone()), request(advert(2))),
            (reply(extended), reply(advert(2))),
        ] {
            assert_ne!(encode(&with_tail), encode(&without));
            assert_eq!(through_the_release::<release::Message<'_>>(&encode(&with_tail)), Some(encode(&without)));
        }
    }
}

#[test]
fn the_release_relays_tails_and_unknown_kinds_within_records() {
    let node = encode(&node_record_with(optional_tail(), mandatory_tail()));
    let client = encode(&ClientRecord { extensions: optional_tail(), ..client_record() });
    let records =
        vec![record(Key::node(NodeId(2)), &node), record(Key::client(MAC), &client), record(Key([3; 7]), b"later")];
    for one in &records {
        let unicast = Unicast::from(DirectoryMessage::Record(encode(one))).encode();
        assert_eq!(through_the_release::<release::Letter>(&unicast), Some(unicast.clone()));
    }
    let batch = encode(&Message::Records { batch: 1, records });
    assert_eq!(through_the_release::<release::Message<'_>>(&batch), Some(batch.clone()));
}

#[test]
fn a_proof_of_the_release_names_no_features() {
    let (name, routing) = ("roof".to_owned().into(), release::Routing::OnDemand);
    let theirs = encode(&release::Message::Proof { nonce: 300, secret: *b"abcdefgh", mtu: 1500, name, routing });
    assert_eq!(hex(&theirs), "02ac026162636465666768dc0b04726f6f6601");
    assert_eq!(decode(&theirs), Ok(Message::Proof(proof(Extensions::default()))));

    let ours = encode(&Message::Proof(proof(tail_of(&Features::SUPPORTED))));
    assert_eq!(hex(&ours), hex(&theirs) + "010101");
}
