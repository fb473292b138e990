//! A client's frames: ARP, DHCP, neighbour discovery and the rest, into a node, which builds its answers.

#![no_main]

use baton_fuzz::{Input, mesh::Pair, packets};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let mut pair = Pair::new(input.byte());
    pair.run(25, |_, _| {});
    while !input.is_spent() {
        let how = input.byte();
        let frame = if how & 2 == 0 { packets::frame(&packets::packet(&mut input)) } else { input.string().into() };
        pair.hear(usize::from(how & 1), &frame);
        pair.run(usize::from(how >> 4), |_, _| {});
    }
    pair.look();
});
