//! Other nodes' messages and pings, and the questions and answers in them and on the control socket.

#![no_main]

use baton::{
    operator::{
        diagnostics::{ControlHandle, Diagnostics},
        report::{Answer, Question},
    },
    slowpath::frames::overlay::OverlayPacket,
};
use baton_schema::{NodeId, overlay::kind};
use tokio::runtime;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    drop((serde_json::from_slice::<Question>(bytes), serde_json::from_slice::<Answer>(bytes)));
    runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let mut diagnostics = Diagnostics::new(ControlHandle::new().0);
        let _ = diagnostics.take_message(NodeId(2), bytes);
        let ping = OverlayPacket::to_node(kind::PING, NodeId(2), NodeId(1), bytes.into());
        drop((diagnostics.take_ping(NodeId(1), &ping.for_injection()), diagnostics.take_ping(NodeId(1), bytes)));
    });
});
