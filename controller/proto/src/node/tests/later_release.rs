//! The first node writes what a later release might, and the other two must cope, under every routing mode.

use baton_schema::{Ip, Mac, Reason};

use super::{ALL_MODES, FIRST, LAST, Line, MIDDLE, id};
use crate::{
    Notice, Routing,
    api::time::seconds,
    fabric::ClientStore,
    wire::{
        self, ClientRecord, DirectoryMessage, Extensions, Key, NodeRecord, Record,
        tests::{mandatory_tail, optional_tail},
    },
};

const CLIENT: Mac = Mac([2, 0, 0, 0, 9, 9]);

fn address(host: u8) -> Ip {
    Ip::v4([10, 224, 1, host])
}

impl Line {
    /// The first node advertises a new name, with a tail. That lasts while its links stay as they are.
    fn rename_first(&mut self, name: &str, tail: Extensions) {
        let first = &mut self.nodes[FIRST];
        first.advertise(NodeRecord { name: name.to_owned().into(), extensions: tail, ..first.own_record() });
        self.run(seconds(1));
    }

    /// The first node gives the client an address, in a record with a tail.
    fn lease(&mut self, host: u8, tail: Extensions) {
        let first = &mut self.nodes[FIRST];
        let record = ClientRecord { extensions: tail, ..first.directory.get(CLIENT).cloned().unwrap_or_default() };
        ClientStore::learn(&mut first.directory, &mut first.cx, CLIENT, Some((record, self.now + seconds(600))));
        assert!(first.directory.grant_lease(&mut first.cx, CLIENT, address(host), None));
        self.run(seconds(1));
    }

    fn first_as_seen_by(&self, index: usize) -> &NodeRecord {
        self.nodes[index].fabric.record(id(FIRST)).expect("the first node is known")
    }

    fn client_as_seen_by(&self, index: usize) -> &ClientRecord {
        self.nodes[index].directory.get(CLIENT).expect("the client is known")
    }

    /// The node has counted something unreadable, and has warned of it exactly once.
    #[track_caller]
    fn assert_reported(&self, index: usize, reason: Reason, kind: &str) {
        let routing = self.nodes[index].cx.config.routing;
        assert!(self.drops[index].contains(&reason), "{routing}: node {index} counted {:?}", self.drops[index]);
        let warnings = self.notices[index].iter().filter_map(|notice| match notice {
            Notice::Unreadable { what, from, .. } => Some((*what, *from)),
            _ => None,
        });
        assert_eq!(warnings.collect::<Vec<_>>(), [(kind, id(FIRST))], "{routing}: node {index}");
    }
}

#[test]
fn an_optional_extension_of_a_node_crosses_a_relay() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        line.rename_first("later", optional_tail());
        let seen = line.first_as_seen_by(LAST);
        assert_eq!((seen.name.to_string(), &seen.extensions), ("later".to_owned(), &optional_tail()), "{routing}");
    }
}

#[test]
fn an_unreadable_node_is_relayed_and_stays_what_it_was() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        line.rename_first("later", mandatory_tail());
        line.rename_first("later still", mandatory_tail());
        for index in [MIDDLE, LAST] {
            line.assert_reported(index, Reason::UnknownVersion, "node record");
            assert_eq!(line.first_as_seen_by(index).name.to_string(), "node", "{routing}");
            assert!(line.nodes[index].tables().routes.get(&id(FIRST)).is_some(), "{routing}");
            assert_eq!(line.nodes[index].fabric.gateways().len(), 2, "{routing}");
        }
        line.rename_first("readable", Extensions::default());
        assert_eq!(line.first_as_seen_by(LAST).name.to_string(), "readable", "{routing}");
    }
}

#[test]
fn a_damaged_node_record_is_flooded_and_removes_no_route() {
    let mut line = Line::new(Routing::LinkState);
    let (first, key) = (&mut line.nodes[FIRST], Key::node(id(FIRST)));
    assert!(first.database.write(&mut first.cx, key, 1, seconds(60), &[1]));
    first.neighbours.flood(key);
    line.run(seconds(1));
    for index in [MIDDLE, LAST] {
        line.assert_reported(index, Reason::Malformed, "node record");
        assert!(line.nodes[index].tables().routes.get(&id(FIRST)).is_some());
    }
}

#[test]
fn an_optional_extension_of_a_client_survives_an_edit_by_another_node() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        line.lease(1, optional_tail());
        let last = &mut line.nodes[LAST];
        assert!(last.directory.grant_lease(&mut last.cx, CLIENT, address(2), None));
        line.run(seconds(1));
        let seen = line.client_as_seen_by(FIRST);
        assert_eq!((seen.ipv4, &seen.extensions), (Some(address(2)), &optional_tail()), "{routing}");
    }
}

#[test]
fn an_unreadable_client_is_relayed_and_keeps_its_address() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        line.lease(1, Extensions::default());
        line.lease(2, mandatory_tail());
        line.assert_reported(LAST, Reason::UnknownVersion, "client record");
        assert_eq!(line.client_as_seen_by(LAST).ipv4, Some(address(1)), "{routing}");
        assert_eq!(line.nodes[LAST].tables().addresses.get(&address(1)), Some(CLIENT), "{routing}");

        line.lease(3, Extensions::default());
        assert_eq!(line.client_as_seen_by(LAST).ipv4, Some(address(3)), "{routing}");
    }
}

#[test]
fn a_client_that_was_never_readable_is_relayed_too() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        line.lease(1, mandatory_tail());
        line.assert_reported(LAST, Reason::UnknownVersion, "client record");
        assert_eq!(line.nodes[LAST].directory.get(CLIENT), None, "{routing}");
    }
}

#[test]
fn a_damaged_client_record_does_not_mean_that_the_client_is_gone() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        line.lease(1, Extensions::default());
        let damaged =
            Record { key: Key::client(CLIENT), version: 1 << 40, author: id(FIRST), lifetime_s: 900, body: &[1] };
        let message = if routing == Routing::LinkState { DirectoryMessage::Divert } else { DirectoryMessage::Record };
        line.nodes[FIRST].cx.send(id(LAST), message(wire::encode(&damaged)));
        line.run(seconds(1));
        line.assert_reported(LAST, Reason::Malformed, "client record");
        assert_eq!(line.client_as_seen_by(LAST).ipv4, Some(address(1)), "{routing}");
    }
}

#[test]
fn a_record_of_an_unknown_kind_is_flooded_and_one_too_large_is_refused() {
    for routing in ALL_MODES {
        let mut line = Line::new(routing);
        let (first, key) = (&mut line.nodes[FIRST], Key([3, 0, 0, 0, 0, 0, 1]));
        let largest = [7; Record::MAX_BODY_BYTES];
        assert!(first.database.write(&mut first.cx, key, 1, seconds(60), &largest));
        assert!(!first.database.write(&mut first.cx, key, 1, seconds(60), &[8; Record::MAX_BODY_BYTES + 1]));
        first.neighbours.flood(key);
        line.run(seconds(1));
        assert_eq!(line.nodes[LAST].database.get(line.now, key).map(|it| it.body), Some(&largest[..]), "{routing}");
        assert_eq!(line.drops, [vec![Reason::TooBig], vec![], vec![]], "{routing}");
        assert!(line.notices[FIRST].contains(&Notice::RecordTooLarge { kind: "record" }), "{routing}");
    }
}
