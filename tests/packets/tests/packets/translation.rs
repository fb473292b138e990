//! Flows that this gateway owns, in both directions.

use crate::prelude::*;

/// A public port that no claim takes.
const OWN_PORT: u16 = 61_007;

/// A packet of a flow, given the client's end of it and the far end.
type Make = fn(End, End) -> Packet;

const OUTWARD: [(&str, Make); 6] = [
    ("UDP", udp),
    ("UDP with IP options", |near, far| udp(near, far).with_options()),
    ("UDP without a checksum", |near, far| udp(near, far).without_udp_checksum()),
    ("TCP", |near, far| tcp_with(near, far, ACK, 1, &[1; 12], &filler(99))),
    ("TCP with IP options", |near, far| tcp(near, far, ACK).with_options()),
    ("echo", |near, far| ping(near, far.0)),
];

fn answer(make: Make, near: End, far: End) -> Packet {
    if matches!(make(near, far).protocol, ICMP | ICMPV6) { pong(far.0, near) } else { make(far, near) }
}

fn own_flows(rig: &mut Rig, client: End, public_port: u16) {
    let Fixture { web, own_icmp, .. } = Fixture::of(client.0.family());
    for (protocol, remote) in [(UDP, web), (TCP, web), (own_icmp, (web.0, 0))] {
        rig.own_flow(flow_key(protocol, client, remote), public_port);
    }
}

#[test]
fn packets_are_translated_both_ways() {
    in_both_families(|rig, Fixture { alice, bob, public, router, caller, web, mapped, mss, came_in, .. }| {
        let bobs = (bob.ip, 6000);
        own_flows(rig, caller, OWN_PORT);
        own_flows(rig, bobs, NAT_PORT);
        let (up, down) = (header(TO_GATEWAY, EAST.id, &[HERE]), header(TO_CLIENT, HERE, &[EAST.id]));
        for (name, make) in OUTWARD {
            let out = |public| sent_out(to_router(&make(public, web).routed()));
            rig.table_of(ACCESS, [(name, alice.sends(&make(caller, web)), out((public, OWN_PORT)))]);
            rig.table_of(BACKBONE, [(name, EAST.sends(up, &make(bobs, web)), out(mapped))]);
            let back = |near| answer(make, near, web);
            rig.table_of(
                UPLINK,
                [
                    (name, from_router(&back((public, OWN_PORT))), delivered(alice.gets(&back(caller))).and(came_in)),
                    (name, from_router(&back(mapped)), forwarded(EAST.gets(down, &back(bobs))).and(came_in)),
                ],
            );
        }
        let clamped = delivered(alice.gets(&syn(web, caller, ACK, mss))).and(came_in);
        rig.check(UPLINK, &from_router(&syn(web, (public, OWN_PORT), ACK, 1460)), clamped);
        // RFC 4787: any remote may use a UDP mapping.
        let other = (router, 9);
        rig.check(
            UPLINK,
            &from_router(&udp(other, (public, OWN_PORT))),
            delivered(alice.gets(&udp(other, caller))).and(came_in),
        );
    });
}

#[test]
fn a_udp_checksum_never_becomes_zero() {
    in_both_families(|rig, Fixture { alice, caller, web, mapped, .. }| {
        own_flows(rig, caller, NAT_PORT);
        // As data, the checksum of the rest brings the sum to all ones.
        let data = udp_with(mapped, web, &[0, 0]).payload[6..8].to_vec();
        let translated = udp_with(mapped, web, &data).routed();
        assert_eq!(translated.payload[6..8], [0xff, 0xff]);
        rig.check(ACCESS, &alice.sends(&udp_with(caller, web, &data)), sent_out(to_router(&translated)));
    });
}

#[test]
fn icmp_errors_are_translated_with_their_quotes() {
    in_both_families(|rig, Fixture { alice, carol, gateway, public, router, caller, web, came_in, .. }| {
        own_flows(rig, caller, OWN_PORT);
        for (name, make) in OUTWARD {
            for quoted in [8, 18, 500] {
                let inward = |near| unreachable(router, &make(near, web), quoted);
                let expected = delivered(alice.gets(&inward(caller))).and(came_in);
                rig.table_of(UPLINK, [(name, from_router(&inward((public, OWN_PORT))), expected)]);
                let outward = |near: End| unreachable(near.0, &answer(make, near, web), quoted).with_options();
                let expected = sent_out(to_router(&outward((public, OWN_PORT)).routed()));
                rig.table_of(ACCESS, [(name, alice.sends(&outward(caller)), expected)]);
            }
        }
        assert!(rig.entries::<FlowKey, Flow>("FLOWS").iter().all(|(_, flow)| flow.used.0 == 0));
        assert!(rig.entries::<ReturnKey, Return>("RETURNS").iter().all(|(_, entry)| entry.used.0 == 0));

        let error = |source, near| unreachable(source, &udp(web, near), 8);
        rig.check(SHARED, &carol.sends(&error(carol.ip, caller)), dropped(SpoofedSource));
        rig.check(ACCESS, &alice.sends(&error(alice.ip, (alice.ip, 1))), dropped(NoFlow));
        let from_a_relay = EAST.sends(header(TO_GATEWAY, EAST.id, &[HERE]), &error(gateway, caller));
        rig.check(BACKBONE, &from_a_relay, sent_out(to_router(&error(public, (public, OWN_PORT)).routed())));
    });
}

#[test]
fn the_rest_is_the_hosts() {
    in_both_families(|rig, Fixture { public, server, router, caller, web, mapped, .. }| {
        own_flows(rig, caller, NAT_PORT);
        let rows = [
            ("its SSH", tcp(web, (public, 22), SYN)),
            ("TCP from another remote", tcp((server, 444), mapped, ACK)),
            ("its other address", udp(web, (beside(public, 3), NAT_PORT))),
            ("a client's own address", udp(web, caller)),
            ("a ping", ping((server, NAT_PORT), public)),
            ("an error about its own packet", unreachable(router, &udp((public, 7647), web), 8)),
            ("an error that quotes too little", unreachable(router, &udp(mapped, web), 4)),
            ("another protocol", Packet::new(server, public, 50, filler(40))),
            ("a broken packet", Packet::new(server, public, TCP, filler(5))),
        ];
        rig.table_of(UPLINK, rows.map(|(name, packet)| (name, from_router(&packet), to_host())));
    });
}

#[test]
fn private_and_reserved_addresses_are_refused() {
    on_both_hooks(|rig| {
        let mut allowed = uplink().allowed;
        allowed[7] = Prefix::new(Ip::v4([192, 168, 7, 0]), 24);
        rig.set_uplink(Uplink { allowed, ..uplink() });
        own_flows(rig, CALLER, NAT_PORT);
        let refused = [[0, 1], [10, 0], [100, 64], [100, 127], [127, 0], [169, 254], [172, 16], [172, 31], [192, 168]];
        for [a, b] in refused.into_iter().chain([[224, 0], [240, 0], [255, 255]]) {
            rig.check(ACCESS, &ALICE.sends(&udp(CALLER, (Ip::v4([a, b, 1, 1]), 9))), dropped(ForbiddenDestination));
        }
        for [a, b] in [[9, 255], [100, 63], [100, 128], [172, 15], [172, 32], [223, 255], [192, 168]] {
            let remote = (Ip::v4([a, b, 7, 1]), 9);
            rig.check(ACCESS, &ALICE.sends(&udp(CALLER, remote)), sent_out(to_router(&udp(MAPPED, remote).routed())));
        }
        rig.table_of(
            ACCESS,
            [
                ("the host's SSH", ALICE.sends(&tcp(CALLER, (PUBLIC, 22), SYN)), dropped(ForbiddenDestination)),
                ("ping to the host", ALICE.sends(&ping(CALLER, PUBLIC)), dropped(ForbiddenDestination)),
                ("GRE", ALICE.sends(&Packet::new(ALICE.ip, SERVER, 47, filler(8))), dropped(UnsupportedProtocol)),
                (
                    "a timestamp request",
                    ALICE.sends(&icmp(ALICE.ip, SERVER, [13, 0], 1, &[0; 12])),
                    dropped(UnsupportedProtocol),
                ),
            ],
        );
    });
}

#[test]
fn what_the_kernel_cannot_answer_goes_to_the_controller_untranslated() {
    in_both_families(|rig, Fixture { alice, gateway, caller, web, uplink, .. }| {
        rig.set_uplink(Uplink { mtu: 1400, ..uplink });
        own_flows(rig, caller, NAT_PORT);
        let row = |name, cause, packet: Packet, mtu| {
            (name, alice.sends(&packet), excepted(cause, alice.sends(&packet)).with_mtu(mtu))
        };
        let last_error = unreachable(alice.ip, &udp(web, caller), 8).ttl(1);
        rig.table_of(
            ACCESS,
            [
                row("DNS", Cause::Dns, udp(caller, (gateway, 53)), 0),
                row("traceroute", Cause::TimeExceeded, udp(caller, web).ttl(1), 0),
                row("a byte over", Cause::OversizeForUplink, udp_of(caller, web, 1401), 1400),
                ("no error about an error", alice.sends(&last_error), dropped(HopLimit)),
            ],
        );
    });
}

#[test]
fn neighbours_of_the_uplink_are_reached_directly() {
    in_both_families(|rig, Fixture { alice, public, caller, mapped, .. }| {
        own_flows(rig, caller, NAT_PORT);
        let (printer, mac) = ((beside(public, 9), 631), Mac([2, 0, 0, 0, 3, 9]));
        let (sent, translated) = (alice.sends(&udp(caller, printer)), udp(mapped, printer).routed());
        rig.check(ACCESS, &sent, sent_out(translated.frame(UPLINK.mac(), Mac::ZERO)).on_tc());
        rig.insert("NEIGHBOURS", printer.0, mac);
        rig.check(ACCESS, &sent, sent_out(translated.frame(UPLINK.mac(), mac)));
    });
}

#[test]
fn clients_reach_each_other_by_their_public_ports() {
    in_both_families(|rig, Fixture { alice, carol, public, caller, mapped, uplink, .. }| {
        rig.set_uplink(Uplink { port_count: 100, ..uplink });
        let carols = (carol.ip, 6000);
        for protocol in [UDP, TCP] {
            rig.own_flow(flow_key(protocol, caller, (public, OWN_PORT)), NAT_PORT);
            rig.own_flow(flow_key(protocol, carols, mapped), OWN_PORT);
        }
        for (name, make) in &OUTWARD[..5] {
            let arrived = make(mapped, carols).routed();
            rig.table_of(
                ACCESS,
                [(*name, alice.sends(&make(caller, (public, OWN_PORT))), delivered(carol.gets(&arrived)))],
            );
            let error = unreachable(public, &make(caller, (public, OWN_PORT)).routed(), 99).routed();
            let sent = carol.sends(&unreachable(carol.ip, &arrived, 99));
            rig.table_of(SHARED, [(*name, sent, delivered(alice.gets(&error)))]);
        }
        rig.check(ACCESS, &alice.sends(&udp(caller, (public, 61_050))), dropped(ForbiddenDestination));
    });
}

#[test]
fn tcp_flags_are_noted_each_way_until_a_syn() {
    in_both_families(|rig, Fixture { alice, caller, web, mapped, .. }| {
        let key = flow_key(TCP, caller, web);
        rig.own_flow(key, NAT_PORT);
        let steps = [(SYN, 0), (ACK, ACK), (FIN | 8, FIN | ACK), (RST, FIN | RST | ACK), (SYN | ACK, ACK)];
        // Twice, since the second lookup is answered by the cache.
        for (flags, seen) in steps.repeat(2) {
            rig.receive(ACCESS, &alice.sends(&tcp(caller, web, flags)));
            let flow: Flow = rig.get("FLOWS", key);
            rig.receive(UPLINK, &from_router(&tcp(web, mapped, flags)));
            let back: Return = rig.get("RETURNS", ReturnKey::of(&key, NAT_PORT));
            assert_eq!((flow.tcp_seen, back.tcp_seen), (seen, seen), "after {flags:#x}");
            assert!(flow.used.0 != 0 && back.used.0 != 0);
        }
    });
}
