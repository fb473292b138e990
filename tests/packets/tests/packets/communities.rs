//! Who may reach whom: nodes' own hosts, and clients' communities.

use crate::prelude::*;

#[test]
fn only_nodes_reach_nodes() {
    in_both_families(|rig, Fixture { alice, bob, carol, caller, web, mapped, came_in, .. }| {
        change(rig, bob, |client| client.flags = Client::NODE);
        let packet = tcp(caller, (bob.ip, 22), ACK);
        let again = injected(header(FROM_CLIENT, HERE, &[]), &packet);
        let onward = |packet: &Packet| forwarded(EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), packet));
        rig.own_flow(flow_key(UDP, (bob.ip, 1), web), NAT_PORT);
        rig.check(UPLINK, &from_router(&udp(web, mapped)), onward(&udp(web, (bob.ip, 1))).and(came_in));
        rig.check(ACCESS, &alice.sends(&packet), dropped(ForbiddenDestination));
        rig.check(TAP, &again, dropped(ForbiddenDestination));
        rig.check(ACCESS, &bob.sends(&udp((bob.ip, 1), caller)), dropped(SpoofedSource));

        change(rig, alice, |client| (client.flags, client.port.flags) = (Client::NODE, Port::HOST));
        change(rig, carol, |client| client.community = 7);
        rig.check(ACCESS, &alice.sends(&packet), onward(&packet));
        rig.check(TAP, &again, onward(&packet));
        let to_member = udp(caller, (carol.ip, 1));
        rig.check(ACCESS, &alice.sends(&to_member), delivered(carol.gets(&to_member)));
    });
}

#[test]
fn clients_reach_only_their_own_community() {
    in_both_families(|rig, Fixture { alice, bob, carol, caller, .. }| {
        let packet = udp(caller, (carol.ip, 1));
        for (sender, recipient) in [(0, 7), (7, 0), (8, 7), (7, 7)] {
            change(rig, alice, |client| client.community = sender);
            change(rig, carol, |client| client.community = recipient);
            let expected = if sender == recipient { delivered(carol.gets(&packet)) } else { dropped(OtherCommunity) };
            rig.check(ACCESS, &alice.sends(&packet), expected.clone());
            rig.check(TAP, &injected(header(FROM_CLIENT, HERE, &[]), &packet), expected);
        }

        // Bob is served elsewhere, so here his MAC may be borrowed.
        change(rig, bob, |client| client.community = 7);
        let packet = udp((bob.ip, 1), (carol.ip, 1));
        let frame = bob.sends(&packet);
        rig.check(ACCESS, &frame, dropped(OtherCommunity).and_reported(&frame));
        rig.insert("PORTS", ACCESS.index, Port { community: 7, ..ACCESS.port() });
        rig.check(ACCESS, &frame, delivered(carol.gets(&packet)).and_reported(&frame));
    });
}

#[test]
fn a_members_multicast_dns_goes_to_the_controller() {
    on_both_hooks(|rig| {
        let (group4, group6) = (Ip::v4([224, 0, 0, 251]), v6(0xff02, 0, 0, 0xfb));
        let frame =
            |source, group, port| udp((source, 5353), (group, port)).frame(ALICE.mac, Mac([1, 0, 0x5e, 0, 0, 251]));
        rig.check(ACCESS, &frame(ALICE.ip, group4, 5353), dropped(NotForGateway));
        change(rig, ALICE, |client| client.community = 7);
        for (source, group) in [(ALICE.ip, group4), (ALICE.v6().ip, group6), (v6(0xfe80, 0, 0, 9), group6)] {
            let message = frame(source, group, 5353);
            rig.check(ACCESS, &message, excepted(Cause::Multicast, message.clone()));
            rig.check(ACCESS, &frame(source, group, 1900), dropped(NotForGateway));
            rig.check(ACCESS, &frame(source, beside(group, 1), 5353), dropped(NotForGateway));
        }
        rig.check(ACCESS, &frame(BOB.ip, group4, 5353), dropped(NotForGateway));
    });
}
