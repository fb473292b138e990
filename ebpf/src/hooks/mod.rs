//! The programs. Each hook has its own first stage, and the rest of the way is the same for all.

mod access;
mod backbone;
mod inject;
mod shared;
mod tunnel;
mod uplink;

use baton_schema::{Outcome, overlay::kind};

use crate::{
    destinations::Destinations,
    emit,
    gateway::outbound,
    ip::rewrite,
    packet::Packet,
    parcel::Parcel,
    route,
    verdict::{self, Step},
};

/// Ethernet, the overlay over IPv6, IPv4 with all its options, and TCP without. A stage that reads on exposes more.
const USUAL_HEADERS: usize = 14 + 84 + 60 + 20;

/// `receive` either ends the packet or leaves a header in the parcel that says where it is going.
#[inline(always)]
fn run<P: Packet>(mut packet: P, receive: impl FnOnce(&mut P, &mut Parcel) -> Step) -> u32 {
    packet.expose(USUAL_HEADERS);
    let Some(parcel) = Parcel::begin(&packet) else { return P::DROP };
    let result = receive(&mut packet, parcel).and_then(|()| carry(&mut packet, parcel.afresh()));
    verdict::conclude(&mut packet, parcel, result)
}

#[inline(always)]
fn carry<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    let header = &parcel.header;
    if matches!(header.kind, kind::TO_GATEWAY | kind::TO_OWNER)
        && header.places_of(parcel.settings.node) & header.flags != 0
    {
        outbound::decide(packet, parcel.afresh())?;
    }
    route::plan::<P>(parcel.afresh())?;
    // Up to here the packet is as it came. From here on XDP cannot leave it to TC.
    rewrite::apply(packet, parcel.afresh())?;
    emit::send(packet, parcel.afresh())
}

/// Declares a hook's TC and XDP programs over its first stage.
macro_rules! programs {
    ($tc:ident, $xdp:ident, $receive:path) => {
        #[aya_ebpf::macros::classifier]
        #[inline(always)]
        fn $tc(context: aya_ebpf::programs::TcContext) -> i32 {
            $crate::hooks::run($crate::packet::Tc(context), $receive) as i32
        }

        #[aya_ebpf::macros::xdp]
        #[inline(always)]
        fn $xdp(context: aya_ebpf::programs::XdpContext) -> u32 {
            $crate::hooks::run($crate::packet::Xdp(context), $receive)
        }
    };
}
use programs;
