//! What this release does with the tails of a later one.

use super::*;

fn read<T: Body>(body: &[u8]) -> Result<T, DecodeError> {
    record(Key([0; 7]), body).read()
}

#[test]
fn a_tail_is_types_lengths_and_values_after_the_head() {
    let bytes = encode(&node_record_with(optional_tail(), mandatory_tail()));
    let tail = bytes.strip_prefix(&encode(&node_record(2))[..]).unwrap();
    assert_eq!(tail, [100, 4, 3, 7, 8, 9, 2, 4, 0x80 | 101, 2, 1, 7]);
}

#[test]
fn an_unknown_extension_survives_an_edit() {
    let later = ClientRecord { extensions: optional_tail(), ..client_record() };
    let mut client: ClientRecord = read(&encode(&later)).unwrap();
    client.servers = [NodeId(5), NodeId::NONE, NodeId::NONE];
    client.extensions.set(&Features::NONE);
    client.extensions.set(&Features::SUPPORTED);

    let client: ClientRecord = read(&encode(&client)).unwrap();
    assert_eq!(client.leader(), Some(NodeId(5)));
    assert_eq!(client.extensions.get(), Some(Later::<100>(vec![7, 8, 9])));
    assert_eq!(client.extensions.get(), Some(Features::SUPPORTED));
}

#[test]
fn a_gateway_keeps_a_tail_of_its_own() {
    let node = node_record_with(tail_of(&Later::<100>(vec![1])), tail_of(&Later::<100>(vec![2])));
    assert_eq!(read(&encode(&node)), Ok(node));
}

#[test]
fn an_unknown_mandatory_extension_makes_a_record_unreadable_but_not_unrelayable() {
    let none = Extensions::default;
    for node in [node_record_with(mandatory_tail(), none()), node_record_with(none(), mandatory_tail())] {
        assert_eq!(read::<NodeRecord>(&encode(&node)), Err(DecodeError::MandatoryExtension));
        let advert = Advert { record: node, ..advert(0) };
        let reply = Message::Route(RouteMessage::Reply { to: NodeId(1), asked: true, advert });
        assert_eq!(messages(&reply.framed()).collect::<Vec<_>>(), [Ok(reply.clone())]);
    }
    let client = ClientRecord { extensions: mandatory_tail(), ..client_record() };
    assert_eq!(read::<ClientRecord>(&encode(&client)), Err(DecodeError::MandatoryExtension));
    assert_eq!(read::<(u8, ClientRecord)>(&encode(&(1u8, client))), Err(DecodeError::MandatoryExtension));
}

#[test]
fn a_hello_or_a_proof_with_an_unknown_mandatory_extension_is_refused() {
    for message in [|tail| Message::Hello(hello(tail)), |tail| Message::Proof(proof(tail))] {
        let payload = [message(mandatory_tail()).framed(), message(optional_tail()).framed()].concat();
        assert_eq!(
            messages(&payload).collect::<Vec<_>>(),
            [Err(DecodeError::MandatoryExtension), Ok(message(optional_tail()))]
        );
    }
}

#[test]
fn a_record_that_is_cut_anywhere_but_after_its_head_is_malformed() {
    let head_bytes = encode(&client_record()).len();
    let bytes = encode(&ClientRecord { extensions: optional_tail(), ..client_record() });
    for length in 0..bytes.len() {
        let expected = if length == head_bytes { Ok(client_record()) } else { Err(DecodeError::Malformed) };
        assert_eq!(read(&bytes[..length]), expected, "{length} bytes");
    }
}

#[test]
fn a_damaged_optional_extension_counts_as_absent() {
    let body = [encode(&client_record()), vec![Features::TYPE, 0]].concat();
    assert_eq!(read::<ClientRecord>(&body).unwrap().extensions.get::<Features>(), None);
}
