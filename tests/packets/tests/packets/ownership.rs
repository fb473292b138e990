//! Flows that another gateway owns, or may own.

use crate::prelude::*;

#[test]
fn anothers_flow_is_redirected_even_without_an_uplink() {
    on_both_hooks(|rig| {
        let packets = [udp(CALLER, WEB), tcp(CALLER, WEB, ACK), ping(CALLER, SERVER).ttl(1)];
        for (protocol, remote) in [(UDP, WEB), (TCP, WEB), (ICMP, (SERVER, 0))] {
            rig.redirect_flow(flow_key(protocol, CALLER, remote), PEER.id);
        }
        for uplink in [uplink(), Uplink::default()] {
            rig.set_uplink(uplink);
            for packet in packets.iter().chain([&unreachable(ALICE.ip, &udp(WEB, CALLER), 8)]) {
                let onward = |header| forwarded(PEER.gets(header, packet)).and(Redirected);
                rig.check(ACCESS, &ALICE.sends(packet), onward(header(TO_OWNER, HERE, &[PEER.id])));
                let arriving = EAST.sends(header(TO_GATEWAY, FAR, &[HERE]), packet);
                rig.check(BACKBONE, &arriving, onward(relayed(header(TO_OWNER, FAR, &[PEER.id]))));
            }
        }
        assert!(rig.entries::<FlowKey, Flow>("FLOWS").iter().all(|(_, flow)| flow.used != 0));
        rig.check(ACCESS, &ALICE.sends(&tcp(CALLER, (SERVER, 80), SYN)), dropped(NoGateway));
    });
}

#[test]
fn only_what_must_be_new_is_claimed() {
    on_both_hooks(|rig| {
        let dns = (SERVER, 53);
        let held = |kind, packet: Packet| (kind, packet, None);
        let claimed = |kind, packet: Packet, translated: Packet| (kind, packet, Some(translated));
        for (kind, packet, translated) in [
            claimed(TO_GATEWAY, tcp(CALLER, WEB, SYN), tcp(MAPPED, WEB, SYN)),
            claimed(TO_GATEWAY, udp(CALLER, dns), udp(MAPPED, dns)),
            claimed(TO_OWNER, udp(CALLER, WEB), udp(MAPPED, WEB)),
            claimed(TO_OWNER, ping(CALLER, SERVER), ping(MAPPED, SERVER)),
            held(TO_GATEWAY, udp(CALLER, WEB)),
            held(TO_GATEWAY, ping(CALLER, SERVER)),
            held(TO_GATEWAY, tcp(CALLER, WEB, SYN | ACK)),
            held(TO_OWNER, tcp(CALLER, WEB, ACK)),
        ] {
            rig.reset();
            rig.clear::<Ip, u8>("HOMES");
            let frame = EAST.sends(header(kind, FAR, &[HERE]), &packet);
            let expected = match translated {
                Some(packet) => sent_out(to_router(&packet.routed())).and(Claimed),
                None => excepted(Cause::UnknownFlow, frame.clone()),
            };
            rig.check(BACKBONE, &frame, expected);
        }
    });
}

#[test]
fn some_packets_start_nothing() {
    on_both_hooks(|rig| {
        let ack = ALICE.sends(&tcp(CALLER, WEB, ACK));
        rig.table_of(
            ACCESS,
            [
                ("TCP in mid-flow, even at home", ack.clone(), excepted(Cause::UnknownFlow, ack)),
                ("a reset", ALICE.sends(&tcp(CALLER, WEB, RST)), dropped(NoFlow)),
                ("an echo reply", ALICE.sends(&pong(ALICE.ip, WEB)), dropped(NoFlow)),
            ],
        );
        let foreign = EAST.sends(header(TO_GATEWAY, FAR, &[HERE]), &tcp((Ip::v4([192, 0, 2, 9]), 1), WEB, SYN));
        rig.check(BACKBONE, &foreign, dropped(SpoofedSource));
    });
}

#[test]
fn a_connectionless_port_ignores_the_owner() {
    on_both_hooks(|rig| {
        rig.redirect_flow(flow_key(UDP, CALLER, WEB), PEER.id);
        let time = (SERVER, 123);
        rig.check(
            ACCESS,
            &ALICE.sends(&udp(CALLER, time)),
            sent_out(to_router(&udp(MAPPED, time).routed())).and(Claimed),
        );
        rig.check(UPLINK, &from_router(&udp(time, MAPPED)), delivered(ALICE.gets(&udp(time, CALLER))).and(CameIn));
    });
}
