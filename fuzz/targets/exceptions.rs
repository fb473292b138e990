//! Packets that the programs hand over: to be held, split, rejoined, fragmented or answered.

#![no_main]

use std::time::Duration;

use baton::{
    config::ClientNetworks,
    slowpath::{
        exceptions::{Context, Exceptions, Output},
        frames::{ip::Packet, overlay::OverlayPacket},
    },
};
use baton_fuzz::{Input, mesh::keys, packets};
use baton_proto::{ClientPrefix, Instant, Ipv6Prefix, Tables};
use baton_schema::{Cause, Exception, NodeId, overlay::kind};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let clients = ClientNetworks::new(ClientPrefix::default(), Some(Ipv6Prefix::of_mesh(&keys().mesh_id)));
    let (tables, mut exceptions, mut input) = (Tables::default(), Exceptions::new(0), Input(bytes));
    let mut context =
        Context { now: Instant::default(), node: NodeId(1), clients: &clients, tables: &tables, mtu: 1436 };
    while !input.is_spent() {
        let (cause, how, mtu) = (input.byte(), input.byte(), input.word());
        let frame = match how & 3 {
            0 => input.string().into(),
            1 | 2 => {
                OverlayPacket::to_node(input.byte(), NodeId(2), NodeId(1), packets::packet(&mut input)).for_injection()
            }
            _ => packets::frame(&packets::packet(&mut input)),
        };
        let (wrapped, length) = (u8::from(how & 3 != 3), frame.len() as u32);
        let head = Exception { cause, mtu, wrapped, length, segment_size: (how & 4).into(), ..Exception::default() };
        exceptions.handle(context, &head, &frame);
        for output in exceptions.take_outputs() {
            match output {
                Output::Inject(fragment) if fragment.header.kind == kind::FRAGMENT && how & 8 == 0 => {
                    let head = Exception { cause: Cause::OverlayFragment as u8, wrapped: 1, ..head };
                    exceptions.handle(context, &head, &fragment.for_injection());
                }
                Output::Inject(packet) => drop(Packet::parse(&packet.payload).map(Packet::with_checksum)),
                Output::UnknownFlow(flow) if how & 8 == 0 => exceptions.reset(context.node, flow),
                Output::UnknownFlow(flow) => exceptions.release(flow.client),
                _ => {}
            }
        }
        context.now = context.now + Duration::from_millis(300) * u32::from(how >> 4);
        exceptions.handle_timer(context.now);
        exceptions.handle_tables(context, true);
    }
});
