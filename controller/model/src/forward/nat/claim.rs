//! Makes this gateway the owner of a new flow.

use baton_schema::{FlowKey, Reason, ReturnKey, Uplink, protocol};

use crate::{
    forward::context::{PacketContext, Stage, ensure},
    maps::{Effect, FlowTable},
    packet::{Endpoint, Packet},
};

/// Ports to try. With nine in ten taken, one claim in a thousand fails.
const TRIES: u32 = 64;
/// 2^64 over the golden ratio, for Fibonacci hashing.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
/// Primes above any number of ports, so that no port is tried twice.
const STRIDES: [u32; 4] = [65_537, 65_539, 65_543, 65_551];

/// Returns the flow's public port.
pub fn claim(cx: &mut PacketContext, packet: &Packet, key: FlowKey, uplink: &Uplink) -> Stage<u16> {
    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    let count = cx.maps.flow_count(key.client);
    if count.is_none() {
        ensure(!cx.maps.is_full(FlowTable::FlowCounts), Reason::TableFull)?;
        cx.effects.push(Effect::StartCount(key.client));
    }
    ensure(count.unwrap_or(0) < uplink.flows_per_client, Reason::ClientFlowLimit)?;

    let is_free = |&port: &u16| {
        // A UDP flow takes everything that arrives on its port, so it must leave the host's alone.
        let local = Endpoint { address: uplink.address, port };
        !(key.protocol == protocol::UDP && cx.maps.has_socket(protocol::UDP, local))
            && cx.maps.return_entry(&ReturnKey::of(&key, port)).is_none()
    };
    let public_port = ports_to_try(&key, uplink).find(is_free).ok_or(Reason::NatPortsExhausted)?;
    ensure(!cx.maps.is_full(FlowTable::Returns) && !cx.maps.is_full(FlowTable::Flows), Reason::FlowTableFull)?;
    cx.effects.push(Effect::Claim { key, remote: packet.flow_destination(), public_port });
    Ok(public_port)
}

/// The order depends only on the client's address and port, so its TCP connections from one port get the same public
/// port wherever that is free (RFC 5382).
fn ports_to_try(key: &FlowKey, uplink: &Uplink) -> impl Iterator<Item = u16> {
    let host_bits = u128::from_be_bytes(key.client.0) as u64;
    let digest = (host_bits >> 32) as u32 ^ host_bits as u32;
    let hash = ((u64::from(digest) << 16 | u64::from(key.client_port)).wrapping_mul(MULTIPLIER) >> 32) as u32;
    let (start, stride) = (hash >> 2, STRIDES[hash as usize % STRIDES.len()]);
    (0..TRIES)
        .filter_map(move |attempt| (start + attempt * stride).checked_rem(uplink.port_count.into()))
        .map(|place| uplink.first_port.wrapping_add(place as u16))
}
