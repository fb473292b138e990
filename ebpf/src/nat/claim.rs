//! Makes this gateway the owner of a new flow, without a trip to the controller.

use core::ops::ControlFlow;

use aya_ebpf::bindings::{BPF_NOEXIST, BPF_RB_NO_WAKEUP};
use baton_schema::{Flow, FlowKey, FlowOpened, Ip, Outcome, Reason, Return, ReturnKey, RoughStamp, Uplink, protocol};

use super::host_sockets::has_socket;
use crate::{
    address::IpWords,
    context::{Context, Parsed, cache::hash, datagram::Endpoint},
    counters::{count, count_drop},
    maps::{self, Find, Shared},
    packet::Packet,
    stop::{Step, Stop, ensure},
    verifier::repeat,
};

/// Ports to try. With nine in ten taken, one claim in a thousand fails.
const ATTEMPTS: u32 = 64;

const E2BIG: i32 = -7;
const EEXIST: i32 = -17;

/// On success `FLOWS` has the flow, though another CPU or the controller may have been the one to put it there.
#[inline(always)]
pub fn claim<P: Packet>(packet: &mut P, cx: &mut Parsed, key: &FlowKey, uplink: &Uplink) -> Step {
    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    let flow_count = flow_count(&key.client).ok_or(Reason::TableFull)?;
    ensure(flow_count.get() < uplink.flows_per_client, Reason::ClientFlowLimit)?;

    // The reverse entry comes first, so that no answer can arrive before it.
    let public_port = reserve_port(packet, cx, key, uplink)?;
    let Endpoint { address: remote, port: remote_port } = cx.datagram.flow_destination();
    let flow = Flow { remote, remote_port, public_port, used: RoughStamp::of(cx.epoch.now), ..Flow::default() };
    if let Err(error) = maps::FLOWS.insert(key, flow, BPF_NOEXIST.into()) {
        // It cannot fail: the entry was made a moment ago, and nobody else knows of it.
        let _ = maps::RETURNS.remove(ReturnKey::of(key, public_port));
        return if error == EEXIST { Ok(()) } else { Err(insertion_failed(cx, error)) };
    }

    // A count lost in a race is made good when the controller next writes the true one.
    flow_count.set(flow_count.get() + 1);
    count(cx, Outcome::Claimed);
    if maps::JOURNAL.output(FlowOpened { key: *key, remote }, BPF_RB_NO_WAKEUP.into()).is_err() {
        count_drop(cx, Reason::JournalFull);
    }
    Ok(())
}

#[inline(always)]
fn flow_count(client: &Ip) -> Option<&'static Shared<u32>> {
    maps::FLOW_COUNTS.find(client).or_else(|| {
        // Whoever wins a race to make the entry, the second lookup finds it.
        let _ = maps::FLOW_COUNTS.insert(client, 0, BPF_NOEXIST.into());
        maps::FLOW_COUNTS.find(client)
    })
}

/// Takes a free port in `RETURNS`.
#[inline(always)]
fn reserve_port<P: Packet>(packet: &mut P, cx: &mut Parsed, key: &FlowKey, uplink: &Uplink) -> Step<u16> {
    ensure(uplink.port_count != 0, Reason::NatPortsExhausted)?;
    cx.scratch.port_result = EEXIST;
    repeat(ATTEMPTS, |attempt| {
        let port = port_to_try(key, uplink, attempt);
        // A UDP flow takes everything that arrives on its port, so it must leave the host's alone.
        let (remote, local) = (cx.datagram.flow_destination(), Endpoint { address: uplink.address, port });
        if key.protocol != protocol::UDP || !has_socket::<false>(packet, cx.datagram.family, remote, local) {
            let used = RoughStamp::of(cx.epoch.now);
            let entry = Return { client: key.client, client_port: key.client_port, used, ..Return::default() };
            cx.scratch.port = port;
            cx.scratch.port_result =
                maps::RETURNS.insert(ReturnKey::of(key, port), entry, BPF_NOEXIST.into()).err().unwrap_or(0);
        }
        if cx.scratch.port_result == EEXIST { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    match cx.scratch.port_result {
        0 => Ok(cx.scratch.port),
        EEXIST => Err(Reason::NatPortsExhausted.into()),
        error => Err(insertion_failed(cx, error)),
    }
}

/// The order depends only on the client's address and port, so its TCP connections from one port get the same public
/// port wherever that is free (RFC 5382).
#[inline(always)]
fn port_to_try(key: &FlowKey, uplink: &Uplink, attempt: u32) -> u16 {
    let endpoint = u64::from(key.client.digest()) << 16 | u64::from(key.client_port);
    let hash = (hash(endpoint) >> 32) as u32;
    // 65,537, 65,539, 65,543 or 65,551: primes above any number of ports, so no port is tried twice.
    let stride = 65_535 + (2 << (hash & 3));
    let index = ((hash >> 2) + attempt * stride).checked_rem(uplink.port_count.into()).unwrap_or(0);
    uplink.first_port.wrapping_add(index as u16)
}

#[inline(always)]
fn insertion_failed(cx: &mut Context, error: i32) -> Stop {
    if error == E2BIG { Reason::FlowTableFull.into() } else { cx.refused(error) }
}
