//! Frames from the controller.

use crate::prelude::*;

#[test]
fn injected_packets_need_no_link() {
    on_tc_in_both_families(|rig, Fixture { alice, bob, public, caller, web, mapped, came_in, .. }| {
        let (to_alice, to_bob, outward) = (udp(web, caller), udp(web, (bob.ip, 1)), udp(caller, web));
        let (look_up, onward) = (header(TO_CLIENT, HERE, &[]), header(TO_OWNER, WEST.id, &[FAR]));
        let out = sent_out(to_router(&udp(mapped, web).routed()));
        rig.table_of(
            TAP,
            [
                ("a client here", injected(look_up, &to_alice), delivered(alice.gets(&to_alice))),
                (
                    "elsewhere",
                    injected(look_up, &to_bob),
                    forwarded(EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), &to_bob)),
                ),
                (
                    "its notes are not sent",
                    injected(last_attempt(onward), &outward),
                    forwarded(EAST.gets(onward, &outward)),
                ),
                ("this gateway", injected(header(TO_GATEWAY, FAR, &[HERE]), &outward), out.clone().and(Claimed)),
                ("the nearest gateway", injected(header(TO_GATEWAY, HERE, &[]), &outward), out),
                (
                    "from the uplink",
                    injected(header(FROM_UPLINK, HERE, &[]), &udp(web, mapped)),
                    delivered(alice.gets(&to_alice)).and(came_in),
                ),
                (
                    "the host has its own copy",
                    injected(header(FROM_UPLINK, HERE, &[]), &udp(web, (public, 9))),
                    Trace::default(),
                ),
                (
                    "not encapsulated",
                    arp(1, (ALICE.mac, ALICE.ip), (Mac::ZERO, GATEWAY), Mac::BROADCAST),
                    dropped(Malformed),
                ),
            ],
        );
    });
}

#[test]
fn a_packet_is_held_again_until_its_last_attempt() {
    on_tc_in_both_families(|rig, Fixture { caller, web, mapped, .. }| {
        let ([_, outward], [_, inward]) = (udp(caller, web).fragments(), udp(web, mapped).fragments());
        for (kind, packet, cause, reason) in [
            (TO_GATEWAY, tcp(caller, web, ACK), Cause::UnknownFlow, NoFlow),
            (TO_GATEWAY, outward, Cause::EarlyFragment, OrphanFragment),
            (FROM_UPLINK, inward, Cause::EarlyFragmentFromUplink, OrphanFragment),
        ] {
            let header = Header { reserved: 2, ..header(kind, HERE, &[HERE]) };
            rig.check(TAP, &injected(header, &packet), excepted(cause, injected(header, &packet)));
            rig.check(TAP, &injected(last_attempt(header), &packet), dropped(reason));
        }
    });
}
