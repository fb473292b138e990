//! Pings through the overlay: the kernels relay them as they do clients' packets, and the two controllers time them.
//!
//! After the overlay header come a version, 1 for a request or 2 for an answer, the hops that the request took, a zero,
//! and a token of eight bytes, which the answer repeats.

use std::time::Duration;

use anyhow::Result;
use baton_proto::Instant;
use baton_schema::{NodeId, Reason, limits::HOP_LIMIT, overlay::kind};
use tokio::{sync::mpsc, time};

use super::{ControlHandle, Diagnostics, Output};
use crate::{
    operator::report::Echo,
    os::host::system::now,
    slowpath::frames::overlay::{self, OverlayPacket},
};

const VERSION: u8 = 1;
const REQUEST: u8 = 1;
const ANSWER: u8 = 2;
const BYTES: usize = 12;
const TIMEOUT: Duration = Duration::from_secs(1);

pub struct EchoReply {
    at: Instant,
    hops: u8,
}

pub async fn send(control: &ControlHandle, node: NodeId) -> Result<Option<Echo>> {
    let (sender, mut replies) = mpsc::channel(1);
    let sent = control.with(move |it| {
        let token = it.diagnostics.pings.expect(node, sender)?;
        it.outputs.push(Output::Inject(message(it.node.id(), node, REQUEST, 0, token)));
        anyhow::Ok(now())
    });
    let sent = sent.await??;
    let reply = time::timeout(TIMEOUT, replies.recv()).await.ok().flatten();
    Ok(reply.map(|EchoReply { at, hops }| Echo { round_trip_ms: (at - sent).as_micros() as f32 / 1_000.0, hops }))
}

pub fn take(diagnostics: &mut Diagnostics, me: NodeId, frame: &[u8]) -> Result<Option<OverlayPacket>, Reason> {
    let (header, payload) = overlay::unwrap(frame).ok_or(Reason::Malformed)?;
    let &[version, kind, hops, _, token @ ..] = payload.first_chunk::<BYTES>().ok_or(Reason::Malformed)?;
    let (from, token) = (NodeId(u32::from_be(header.source)), u64::from_be_bytes(token));
    match (version, kind) {
        (VERSION, REQUEST) => {
            // The frame is as it arrived, before this node had counted the last hop.
            let hops = HOP_LIMIT.saturating_sub(header.hop_limit) + u8::from(from != me);
            Ok(Some(message(me, from, ANSWER, hops, token)))
        }
        (VERSION, ANSWER) => {
            diagnostics.pings.receive(from, token, |()| Some(EchoReply { at: now(), hops }));
            Ok(None)
        }
        _ => Err(Reason::UnknownVersion),
    }
}

fn message(from: NodeId, to: NodeId, message_type: u8, hops: u8, token: u64) -> OverlayPacket {
    OverlayPacket::to_node(kind::PING, from, to, [&[VERSION, message_type, hops, 0][..], &token.to_be_bytes()].concat())
}
