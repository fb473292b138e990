//! Questions about the mesh's own names, and multicast DNS that another node relays.

#![no_main]

use baton::{
    config::ClientNetworks,
    slowpath::{dns::Zone, frames::multicast::Multicast},
};
use baton_fuzz::mesh::keys;
use baton_proto::{ClientPrefix, Ipv6Prefix, Named};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    Multicast::parse(bytes).map(|multicast| multicast.build());
    let clients = ClientNetworks::new(ClientPrefix::default(), Some(Ipv6Prefix::of_mesh(&keys().mesh_id)));
    let named = Named { label: "phone".into(), addresses: clients.virtual_gateways.0.into() };
    let zone = Zone::new("mesh", clients).expect("a sound domain");
    for found in [None, Some(named)] {
        if let Some(answer) = zone.question(bytes).and_then(|question| zone.answer(question, found)) {
            assert!(answer.len() <= 512 && answer[..2] == bytes[..2]);
        }
    }
});
