//! The route stage: finds the nodes that a packet is for, whether it leaves the overlay here, and the links that it
//! takes. It writes all that into the context, and leaves the packet as it came.

mod gateway;
mod next_hop;
mod recipient;

use baton_schema::{Family, Outcome, Reason};

use crate::{
    context::{Context, Parsed, ingress::Path},
    headers::overlay::Destinations,
    packet::Packet,
    stop::{Step, ensure},
};

#[inline(always)]
pub fn plan<P: Packet>(packet: &mut P, cx: &mut Context, path: Path) -> Step {
    // A packet that has not been parsed is only relayed.
    if let Some(cx) = cx.parsed() {
        find_destinations(cx, path)?;
        cx.barrier();
        if cx.is_for_this_gateway() {
            cx.barrier();
            gateway::plan(packet, cx)?;
        }
    }
    cx.barrier();
    next_hop::plan::<P>(cx)
}

#[inline(always)]
fn find_destinations(cx: &mut Parsed, path: Path) -> Step {
    if path == Path::UplinkToClient {
        let is_v4 = cx.datagram.family == Family::V4;
        cx.report.extra_outcome = Some(if is_v4 { Outcome::CameIn } else { Outcome::CameInIpv6 });
    }
    match path {
        Path::ClientToClient | Path::UplinkToClient | Path::ControllerToClient => recipient::address(cx),
        Path::ClientToGateway => ensure(cx.header.pending() != 0, Reason::NoGateway),
        Path::Overlay => {
            recipient::accept(cx);
            Ok(())
        }
    }
}
