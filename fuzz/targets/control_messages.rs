//! Control messages from a node that has the key: two nodes talk, and their packets are changed and signed again.

#![no_main]

use baton_fuzz::{
    Input,
    mesh::{Pair, keys, mac_of},
    packets,
};

// Of the envelope.
const HEAD_BYTES: usize = 25;
const TAG_BYTES: usize = 16;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let mut pair = Pair::new(input.byte());
    let is_untouched = input.is_spent();
    let mut tamper = |sender: usize, packet: &mut Vec<u8>| {
        packet.truncate(packet.len() - TAG_BYTES);
        let payload_bytes = packet.len() - HEAD_BYTES;
        match input.byte() % 8 {
            1 => drop(packet.splice(HEAD_BYTES.., input.string().iter().copied())),
            2 => {
                let message = input.string();
                packet.extend([&(message.len() as u16).to_be_bytes(), message].concat());
            }
            edits @ 3..6 if payload_bytes > 0 => {
                for _ in 2..edits {
                    packet[HEAD_BYTES + usize::from(input.byte()) % payload_bytes] = input.byte();
                }
            }
            _ => {}
        }
        let tag = blake3::Hasher::new_keyed(&keys().signing).update(packet).update(&mac_of(sender).0).finalize();
        packet.extend(&tag.as_bytes()[..TAG_BYTES]);
    };
    pair.run(60, &mut tamper);
    // A client asks for an address, from each node in turn.
    for node in [1, 0] {
        pair.hear(node, &packets::frame(&packets::packet(&mut Input(&[7, 4, 53, 1, 1, 255]))));
        pair.run(60, &mut tamper);
    }
    pair.look();
    assert!(pair.is_linked() || !is_untouched, "this target no longer signs as a node does");
});
