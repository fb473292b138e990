//! The route stage: finds the nodes that a packet is for, whether it leaves the overlay here, and the links it takes.

mod gateway;
mod next_hop;
mod recipient;

use baton_schema::{Family, Outcome, Reason};

pub use self::next_hop::Egress;
use super::context::{PacketContext, Path, Stage, ensure};
use crate::{header, packet::Packet};

pub fn plan(cx: &mut PacketContext, path: Path) -> Stage<Vec<Egress>> {
    // A packet that has not been parsed is only relayed.
    if let Some(packet) = cx.parsed {
        find_destinations(cx, &packet, path)?;
        if cx.is_for_this_gateway() {
            gateway::plan(cx, &packet)?;
        }
    }
    next_hop::plan(cx)
}

fn find_destinations(cx: &mut PacketContext, packet: &Packet, path: Path) -> Stage {
    if path == Path::UplinkToClient {
        cx.also_counted = Some(if packet.family() == Family::V4 { Outcome::CameIn } else { Outcome::CameInIpv6 });
    }
    match path {
        Path::ClientToClient | Path::UplinkToClient | Path::ControllerToClient => recipient::address(cx, packet),
        Path::ClientToGateway => ensure(header::pending(&cx.header) != 0, Reason::NoGateway),
        Path::Overlay => {
            recipient::accept(cx, packet);
            Ok(())
        }
    }
}
