//! Makes this gateway the owner of a new flow, without a trip to the controller.

use core::ops::ControlFlow;

use aya_ebpf::bindings::{BPF_NOEXIST, BPF_RB_NO_WAKEUP};
use baton_schema::{Flow, FlowKey, FlowOpened, Ip, Outcome, Reason, Return, ReturnKey, RoughStamp, Uplink, protocol};

use super::host;
use crate::{
    ip::datagram::Endpoint,
    maps::{self, Find},
    memo::scatter,
    packet::Packet,
    parcel::Parcel,
    repeat::repeat,
    verdict::{Step, Stop, count, count_drop, ensure},
    wire::Address,
};

/// Ports to try. With nine in ten taken, one claim in a thousand fails.
const TRIES: u32 = 64;

const E2BIG: i32 = -7;
const EEXIST: i32 = -17;

/// On success `FLOWS` has the parcel's flow, though another CPU or the controller may have been the one to put it there.
#[inline(always)]
pub fn claim<P: Packet>(packet: &mut P, parcel: &mut Parcel, uplink: &Uplink) -> Step {
    ensure(uplink.ifindex != 0, Reason::NoGateway)?;
    let flows = flows_of(&parcel.flow.client).ok_or(Reason::TableFull)?;
    ensure(*flows < uplink.flows_per_client, Reason::ClientFlowLimit)?;

    // The way back comes first, so that no answer can outrun it.
    reserve_port(packet, parcel, uplink)?;
    let key = &parcel.flow;
    let public_port = parcel.new_source.port;
    let Endpoint { address: remote, port: remote_port } = parcel.datagram.flow_destination();
    let flow = Flow { remote, remote_port, public_port, used: RoughStamp::of(parcel.now), ..Flow::default() };
    if let Err(error) = maps::FLOWS.insert(key, flow, BPF_NOEXIST.into()) {
        // It cannot fail: the entry was made a moment ago, and nobody else knows of it.
        let _ = maps::RETURNS.remove(ReturnKey::of(key, public_port));
        return if error == EEXIST { Ok(()) } else { Err(refusal(parcel, error)) };
    }

    // A count lost in a race is made good when the controller next writes the true one.
    *flows += 1;
    count(parcel, Outcome::Claimed);
    if maps::JOURNAL.output(FlowOpened { key: *key, remote }, BPF_RB_NO_WAKEUP.into()).is_err() {
        count_drop(parcel, Reason::JournalFull);
    }
    Ok(())
}

#[inline(always)]
fn flows_of(client: &Ip) -> Option<&'static mut u32> {
    maps::FLOW_COUNTS.find(client).or_else(|| {
        // Whoever wins a race to make the entry, the second lookup finds it.
        let _ = maps::FLOW_COUNTS.insert(client, 0, BPF_NOEXIST.into());
        maps::FLOW_COUNTS.find(client)
    })
}

/// Takes a free port in `RETURNS`, and leaves it in the parcel's new source.
#[inline(always)]
fn reserve_port<P: Packet>(packet: &mut P, parcel: &mut Parcel, uplink: &Uplink) -> Step {
    ensure(uplink.port_count != 0, Reason::NatPortsExhausted)?;
    parcel.cursor = EEXIST;
    repeat(TRIES, |attempt| {
        let key = &parcel.flow;
        let port = port_to_try(key, uplink, attempt);
        // A UDP flow takes everything that arrives on its port, so it must leave the host's alone.
        let (remote, local) = (parcel.datagram.flow_destination(), Endpoint { address: uplink.address, port });
        if key.protocol != protocol::UDP || !host::has_socket::<false>(packet, parcel.datagram.family, remote, local) {
            let entry = Return {
                client: key.client,
                client_port: key.client_port,
                used: RoughStamp::of(parcel.now),
                ..Return::default()
            };
            parcel.new_source.port = port;
            parcel.cursor =
                maps::RETURNS.insert(ReturnKey::of(key, port), entry, BPF_NOEXIST.into()).err().unwrap_or(0);
        }
        if parcel.cursor == EEXIST { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    match parcel.cursor {
        0 => Ok(()),
        EEXIST => Err(Reason::NatPortsExhausted.into()),
        error => Err(refusal(parcel, error)),
    }
}

/// The order depends only on the client's address and port, so its TCP connections from one port get the same public
/// port wherever that is free (RFC 5382).
#[inline(always)]
fn port_to_try(key: &FlowKey, uplink: &Uplink, attempt: u32) -> u16 {
    let endpoint = u64::from(key.client.digest()) << 16 | u64::from(key.client_port);
    let hash = (scatter(endpoint) >> 32) as u32;
    // 65,537, 65,539, 65,543 or 65,551: primes above any number of ports, so no port is tried twice.
    let stride = 65_535 + (2 << (hash & 3));
    let place = ((hash >> 2) + attempt * stride).checked_rem(uplink.port_count.into()).unwrap_or(0);
    uplink.first_port.wrapping_add(place as u16)
}

#[inline(always)]
fn refusal(parcel: &mut Parcel, error: i32) -> Stop {
    if error == E2BIG { Reason::FlowTableFull.into() } else { parcel.refused(error) }
}
