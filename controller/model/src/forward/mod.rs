//! The programs' stages, in the order and under the names that they have in `ebpf/`.
//!
//! 1. [`receive`] checks the sender, and gives the packet an overlay header that says where it is going.
//! 2. [`policy`] has the rules on who may reach whom. At a gateway, [`gateway`] then finds the packet's flow.
//! 3. [`route`] finds a link for each destination.
//! 4. [`emit`] rewrites the packet, and sends it and its copies.

mod context;
mod emit;
mod gateway;
mod policy;
mod receive;
mod recipient;
mod route;

use baton_schema::overlay::kind;

use self::context::{PacketContext, Stage};
use crate::{
    decision::{Decision, Step, Verdict},
    frame::Arrival,
    maps::MapView,
};

/// What the programs do with a frame. The maps are only read: the writes are in [`Decision::effects`].
pub fn decide(maps: &dyn MapView, arrival: &Arrival) -> Decision {
    let mut cx = PacketContext::new(maps, arrival);
    let result = run(&mut cx);
    cx.conclude(result)
}

/// The same, with the steps that have led there.
pub fn explain(maps: &dyn MapView, arrival: &Arrival) -> (Decision, Vec<Step>) {
    let mut cx = PacketContext::new(maps, arrival);
    cx.steps = Some(Vec::new());
    let result = run(&mut cx);
    let steps = cx.steps.take().unwrap_or_default();
    (cx.conclude(result), steps)
}

fn run(cx: &mut PacketContext) -> Stage<Verdict> {
    receive::frame(cx)?;
    if matches!(cx.header.kind, kind::TO_GATEWAY | kind::TO_OWNER) && cx.pending_here() != 0 {
        gateway::outbound(cx)?;
    }
    let egresses = route::plan(cx)?;
    Ok(emit::send(cx, &egresses))
}
