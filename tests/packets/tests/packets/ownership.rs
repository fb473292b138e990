//! Flows that another gateway owns, or may own.

use crate::prelude::*;

#[test]
fn anothers_flow_is_redirected_even_without_an_uplink() {
    in_both_families(|rig, Fixture { alice, server, caller, web, own_icmp, family, uplink, .. }| {
        let packets = [udp(caller, web), tcp(caller, web, ACK), ping(caller, server).ttl(1)];
        for (protocol, remote) in [(UDP, web), (TCP, web), (own_icmp, (server, 0))] {
            rig.redirect_flow(flow_key(protocol, caller, remote), PEER.id);
        }
        for state in [uplink, Uplink::default()] {
            rig.set("UPLINK", family as u32, state);
            for packet in packets.iter().chain([&unreachable(alice.ip, &udp(web, caller), 8)]) {
                let onward = |header| forwarded(PEER.gets(header, packet)).and(Redirected);
                rig.check(ACCESS, &alice.sends(packet), onward(header(TO_OWNER, HERE, &[PEER.id])));
                let arriving = EAST.sends(header(TO_GATEWAY, FAR, &[HERE]), packet);
                rig.check(BACKBONE, &arriving, onward(relayed(header(TO_OWNER, FAR, &[PEER.id]))));
            }
        }
        assert!(rig.entries::<FlowKey, Flow>("FLOWS").iter().all(|(_, flow)| flow.used.0 != 0));
        rig.check(ACCESS, &alice.sends(&tcp(caller, (server, 80), SYN)), dropped(NoGateway));
    });
}

#[test]
fn only_what_must_be_new_is_claimed() {
    in_both_families(|rig, Fixture { server, caller, web, mapped, .. }| {
        let dns = (server, 53);
        let held = |kind, packet: Packet| (kind, packet, None);
        let claimed = |kind, packet: Packet, translated: Packet| (kind, packet, Some(translated));
        for (kind, packet, translated) in [
            claimed(TO_GATEWAY, tcp(caller, web, SYN), tcp(mapped, web, SYN)),
            claimed(TO_GATEWAY, udp(caller, dns), udp(mapped, dns)),
            claimed(TO_OWNER, udp(caller, web), udp(mapped, web)),
            claimed(TO_OWNER, ping(caller, server), ping(mapped, server)),
            held(TO_GATEWAY, udp(caller, web)),
            held(TO_GATEWAY, ping(caller, server)),
            held(TO_GATEWAY, tcp(caller, web, SYN | ACK)),
            held(TO_OWNER, tcp(caller, web, ACK)),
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
    in_both_families(|rig, Fixture { alice, router, caller, web, .. }| {
        let ack = alice.sends(&tcp(caller, web, ACK));
        rig.table_of(
            ACCESS,
            [
                ("TCP in mid-flow, even at home", ack.clone(), excepted(Cause::UnknownFlow, ack)),
                ("a reset", alice.sends(&tcp(caller, web, RST)), dropped(NoFlow)),
                ("an echo reply", alice.sends(&pong(alice.ip, web)), dropped(NoFlow)),
            ],
        );
        let foreign = EAST.sends(header(TO_GATEWAY, FAR, &[HERE]), &tcp((router, 1), web, SYN));
        rig.check(BACKBONE, &foreign, dropped(SpoofedSource));
    });
}

#[test]
fn a_connectionless_port_ignores_the_owner() {
    in_both_families(|rig, Fixture { alice, server, caller, web, mapped, came_in, .. }| {
        rig.redirect_flow(flow_key(UDP, caller, web), PEER.id);
        let time = (server, 123);
        rig.check(
            ACCESS,
            &alice.sends(&udp(caller, time)),
            sent_out(to_router(&udp(mapped, time).routed())).and(Claimed),
        );
        rig.check(UPLINK, &from_router(&udp(time, mapped)), delivered(alice.gets(&udp(time, caller))).and(came_in));
    });
}
