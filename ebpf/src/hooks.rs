//! The programs. Each role of an interface has its own receive stage, and the other stages are the same for all.

use aya_ebpf::{
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};
use baton_schema::Outcome;

use crate::{
    context::{Context, ingress::Path},
    emit,
    headers::ethernet::Ethernet,
    packet::{Packet, Tc, Xdp},
    policy, receive, route,
    stop::Step,
    verdict,
};

/// Ethernet, the overlay over IPv6, IPv4 with all its options, and TCP without. A stage that reads further pulls more.
const USUAL_HEADER_BYTES: usize = 14 + 84 + 60 + 20;

#[inline(always)]
fn run<P: Packet>(mut packet: P, receive: impl FnOnce(&mut P, &mut Context) -> Step<Path>) -> u32 {
    packet.pull(USUAL_HEADER_BYTES);
    let Some(cx) = Context::begin(&packet) else { return P::DROP };
    let result = forward(&mut packet, cx, receive);
    verdict::finish(&mut packet, cx, result)
}

#[inline(always)]
fn forward<P: Packet>(
    packet: &mut P,
    cx: &mut Context,
    receive: impl FnOnce(&mut P, &mut Context) -> Step<Path>,
) -> Step<Outcome> {
    let path = receive(packet, cx)?;
    cx.barrier();
    policy::check(cx, path)?;
    cx.barrier();
    route::plan(packet, cx, path)?;
    cx.barrier();
    // Up to here the packet is as it came. From here on XDP cannot leave it to TC.
    emit::send(packet, cx)
}

/// Declares the TC program of each receive stage, and its XDP program if it has one.
macro_rules! programs {
    ($($receive:path => $tc:ident $(, $xdp:ident)?;)*) => {$(
        #[classifier]
        #[inline(always)]
        fn $tc(context: TcContext) -> i32 {
            run(Tc(context), $receive) as i32
        }

        $(
            #[xdp]
            #[inline(always)]
            fn $xdp(context: XdpContext) -> u32 {
                run(Xdp(context), $receive)
            }
        )?
    )*};
}

programs! {
    receive::access::receive => access_tc, access_xdp;
    receive::backbone::receive => backbone_tc, backbone_xdp;
    receive::shared::receive => shared_tc, shared_xdp;
    receive::uplink::receive => uplink_tc, uplink_xdp;
    receive::inject::receive => inject_tc;
}

/// For a layer-3 device, such as WireGuard or PPP. This runs before the device's other program and gives each packet an
/// Ethernet header, so that no stage needs a second set of offsets. The kernel takes it off again on the way out.
#[classifier]
fn add_ethernet_tc(context: TcContext) -> i32 {
    let mut packet = Tc(context);
    let ethertype = packet.protocol();
    // Without the header, the next program would misread the packet.
    if packet.prepend(Ethernet::BYTES.into()).is_err() {
        return Tc::DROP as i32;
    }
    if let Ok(frame) = packet.ethernet() {
        frame.ethertype.set(ethertype);
    }
    Tc::PASS as i32
}
