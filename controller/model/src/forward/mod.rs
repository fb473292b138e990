//! The programs' stages, in the order and under the names that they have in `ebpf/`.
//!
//! 1. [`receive`] identifies the sender, and ends whatever is for this link or for the host.
//! 2. [`policy`] drops what may not be forwarded.
//! 3. [`route`] finds the destination nodes, the address translation and the links.
//! 4. [`emit`] rewrites the packet, and sends it and its copies.

mod context;
mod emit;
mod nat;
mod policy;
mod receive;
mod route;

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
    let path = receive::frame(cx)?;
    policy::check(cx, path)?;
    let egresses = route::plan(cx, path)?;
    Ok(emit::send(cx, &egresses))
}
