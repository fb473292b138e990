//! Frames from the controller.

use crate::prelude::*;

fn replayed(header: Header) -> Header {
    Header { flags: header.flags | REPLAYED, reserved: 3, ..header }
}

#[test]
fn injected_packets_need_no_link() {
    let mut rig = Rig::lock(Hook::Tc);
    let (to_alice, to_bob, outward) = (udp(WEB, CALLER), udp(WEB, (BOB.ip, 1)), udp(CALLER, WEB));
    let (look_up, onward) = (header(TO_CLIENT, HERE, &[]), header(TO_OWNER, WEST.id, &[FAR]));
    let out = sent_out(to_router(&udp(MAPPED, WEB).routed()));
    rig.table_of(
        TAP,
        [
            ("a client here", injected(look_up, &to_alice), delivered(ALICE.gets(&to_alice))),
            (
                "elsewhere",
                injected(look_up, &to_bob),
                forwarded(EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), &to_bob)),
            ),
            ("its notes are not sent", injected(replayed(onward), &outward), forwarded(EAST.gets(onward, &outward))),
            ("this gateway", injected(header(TO_GATEWAY, FAR, &[HERE]), &outward), out.clone().and(Claimed)),
            ("the nearest gateway", injected(header(TO_GATEWAY, HERE, &[]), &outward), out),
            (
                "from the uplink",
                injected(header(FROM_UPLINK, HERE, &[]), &udp(WEB, MAPPED)),
                delivered(ALICE.gets(&to_alice)).and(CameIn),
            ),
            (
                "the host has its own copy",
                injected(header(FROM_UPLINK, HERE, &[]), &udp(WEB, (PUBLIC, 9))),
                Trace::default(),
            ),
            ("not wrapped", arp(1, (ALICE.mac, ALICE.ip), (Mac::ZERO, GATEWAY), Mac::BROADCAST), dropped(Malformed)),
        ],
    );
}

#[test]
fn a_packet_is_held_again_until_it_is_replayed() {
    let mut rig = Rig::lock(Hook::Tc);
    let ([_, outward], [_, inward]) = (udp(CALLER, WEB).fragments(), udp(WEB, MAPPED).fragments());
    for (kind, packet, cause, reason) in [
        (TO_GATEWAY, tcp(CALLER, WEB, ACK), Cause::UnknownFlow, NoFlow),
        (TO_GATEWAY, outward, Cause::EarlyFragment, OrphanFragment),
        (FROM_UPLINK, inward, Cause::EarlyFragmentFromUplink, OrphanFragment),
    ] {
        let header = Header { reserved: 2, ..header(kind, HERE, &[HERE]) };
        rig.check(TAP, &injected(header, &packet), excepted(cause, injected(header, &packet)));
        rig.check(TAP, &injected(replayed(header), &packet), dropped(reason));
    }
}
