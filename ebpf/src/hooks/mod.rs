//! The programs. Each hook has its own first stage, and the rest of the way is the same for all.

mod access;
mod backbone;
mod inject;
mod shared;
mod tunnel;
mod uplink;

use baton_schema::{Outcome, overlay::kind};

use crate::{
    emit,
    gateway::outbound,
    ipv4::rewrite,
    maps,
    packet::Packet,
    parcel::Parcel,
    route,
    verdict::{self, Step},
};

/// `receive` either ends the packet or leaves a header in the parcel that says where it is going.
#[inline(always)]
fn run<P: Packet>(mut packet: P, receive: impl FnOnce(&mut P, &mut Parcel) -> Step) -> u32 {
    let Some(parcel) = Parcel::begin(&packet) else { return P::DROP };
    let result = receive(&mut packet, parcel).and_then(|()| carry(&mut packet, parcel));
    verdict::conclude(&mut packet, parcel, result)
}

#[inline(always)]
fn carry<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<Outcome> {
    if matches!(parcel.header.kind, kind::TO_GATEWAY | kind::TO_OWNER) && parcel.is_pending_for(maps::settings()?.node)
    {
        outbound::decide(packet, parcel)?;
    }
    route::plan::<P>(parcel)?;
    // Up to here the packet is as it came. From here on XDP cannot leave it to TC.
    rewrite::apply(packet, parcel)?;
    emit::send(packet, parcel)
}

/// Declares a hook's TC and XDP programs over its first stage.
macro_rules! programs {
    ($tc:ident, $xdp:ident, $receive:path) => {
        #[aya_ebpf::macros::classifier]
        fn $tc(context: aya_ebpf::programs::TcContext) -> i32 {
            $crate::hooks::run($crate::packet::Tc(context), $receive) as i32
        }

        #[aya_ebpf::macros::xdp]
        fn $xdp(context: aya_ebpf::programs::XdpContext) -> u32 {
            $crate::hooks::run($crate::packet::Xdp(context), $receive)
        }
    };
}
use programs;
