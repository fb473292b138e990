//! Remembers what became of a first fragment, so that the later ones, which have no ports, can follow it.

use baton_schema::{Cause, Family, Ip, NodeId, Reason};

use crate::{
    forward::context::{PacketContext, Stage},
    maps::{Direction, Effect, FragmentKey, FragmentVerdict},
    packet::{Fragment, Packet},
};

/// Does nothing unless the packet is a first fragment.
pub fn record(cx: &mut PacketContext, packet: &Packet, direction: Direction, client: Ip, owner: NodeId) {
    if let Fragment::First(id) = packet.fragment {
        let verdict = FragmentVerdict { client, owner, at: cx.arrival.now };
        cx.effects.push(Effect::FirstFragment(key(packet, id, direction), verdict));
    }
}

/// The verdict on a later fragment's first. If that has not come, the controller holds this one for a while.
pub fn recall(cx: &PacketContext, packet: &Packet, direction: Direction) -> Stage<FragmentVerdict> {
    if let Fragment::Later(id) = packet.fragment
        && let Some(verdict) = cx.maps.fragment(&key(packet, id, direction))
        && verdict.is_fresh(cx.arrival.now)
    {
        return Ok(verdict);
    }
    Err(if cx.is_last_attempt { Reason::OrphanFragment.into() } else { Cause::EarlyFragment.into() })
}

fn key(packet: &Packet, id: u32, direction: Direction) -> FragmentKey {
    let protocol = if packet.family() == Family::V4 { packet.protocol() } else { 0 };
    FragmentKey { source: packet.source, destination: packet.destination, id, protocol, direction }
}
