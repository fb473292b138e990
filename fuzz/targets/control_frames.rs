//! Frames from a stranger on a backbone, who has no key.

#![no_main]

use baton::slowpath::frames::{control, overlay};
use baton_fuzz::mesh::{BACKBONE, Pair};
use baton_proto::{Endpoint, Event};
use baton_schema::Mac;

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    overlay::parse_echo(frame);
    overlay::udp_payload(frame);
    let (mac, bytes) = control::parse(frame).unwrap_or((Mac::ZERO, frame));
    Pair::new(0)
        .handle(0, Event::Datagram { from: Endpoint::Backbone(BACKBONE, mac), bytes, waited: Default::default() });
});
