//! Flows that this gateway owns, in both directions.

use crate::prelude::*;

const PUBLIC_END: End = (PUBLIC, 61_007);
const ROUTER: Ip = Ip::v4([192, 0, 2, 1]);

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
    if make(near, far).protocol == ICMP { pong(far.0, near) } else { make(far, near) }
}

fn own_flows(rig: &mut Rig, client: End, public_port: u16) {
    for (protocol, remote) in [(UDP, WEB), (TCP, WEB), (ICMP, (SERVER, 0))] {
        rig.own_flow(flow_key(protocol, client, remote), public_port);
    }
}

#[test]
fn packets_are_translated_both_ways() {
    on_both_hooks(|rig| {
        let bob = (BOB.ip, 6000);
        own_flows(rig, CALLER, PUBLIC_END.1);
        own_flows(rig, bob, NAT_PORT);
        let (up, down) = (header(TO_GATEWAY, EAST.id, &[HERE]), header(TO_CLIENT, HERE, &[EAST.id]));
        for (name, make) in OUTWARD {
            let out = |public| sent_out(to_router(&make(public, WEB).routed()));
            rig.table_of(ACCESS, [(name, ALICE.sends(&make(CALLER, WEB)), out(PUBLIC_END))]);
            rig.table_of(BACKBONE, [(name, EAST.sends(up, &make(bob, WEB)), out(MAPPED))]);
            let back = |near| answer(make, near, WEB);
            rig.table_of(
                UPLINK,
                [
                    (name, from_router(&back(PUBLIC_END)), delivered(ALICE.gets(&back(CALLER))).and(CameIn)),
                    (name, from_router(&back(MAPPED)), forwarded(EAST.gets(down, &back(bob))).and(CameIn)),
                ],
            );
        }
        let clamped = delivered(ALICE.gets(&syn(WEB, CALLER, ACK, MSS))).and(CameIn);
        rig.check(UPLINK, &from_router(&syn(WEB, PUBLIC_END, ACK, 1460)), clamped);
        // RFC 4787: any remote may use a UDP mapping.
        let other = (ROUTER, 9);
        rig.check(
            UPLINK,
            &from_router(&udp(other, PUBLIC_END)),
            delivered(ALICE.gets(&udp(other, CALLER))).and(CameIn),
        );
    });
}

#[test]
fn a_udp_checksum_never_becomes_zero() {
    on_both_hooks(|rig| {
        own_flows(rig, CALLER, NAT_PORT);
        // As data, the checksum of the rest brings the sum to all ones.
        let data = udp_with(MAPPED, WEB, &[0, 0]).payload[6..8].to_vec();
        let translated = udp_with(MAPPED, WEB, &data).routed();
        assert_eq!(translated.payload[6..8], [0xff, 0xff]);
        rig.check(ACCESS, &ALICE.sends(&udp_with(CALLER, WEB, &data)), sent_out(to_router(&translated)));
    });
}

#[test]
fn icmp_errors_are_translated_with_their_quotes() {
    on_both_hooks(|rig| {
        own_flows(rig, CALLER, PUBLIC_END.1);
        for (name, make) in OUTWARD {
            for quoted in [8, 18, 500] {
                let inward = |near| unreachable(ROUTER, &make(near, WEB), quoted);
                let expected = delivered(ALICE.gets(&inward(CALLER))).and(CameIn);
                rig.table_of(UPLINK, [(name, from_router(&inward(PUBLIC_END)), expected)]);
                let outward = |near: End| unreachable(near.0, &answer(make, near, WEB), quoted).with_options();
                let expected = sent_out(to_router(&outward(PUBLIC_END).routed()));
                rig.table_of(ACCESS, [(name, ALICE.sends(&outward(CALLER)), expected)]);
            }
        }
        assert!(rig.entries::<FlowKey, Flow>("FLOWS").iter().all(|(_, flow)| flow.used == 0));
        assert!(rig.entries::<ReturnKey, Return>("RETURNS").iter().all(|(_, entry)| entry.used == 0));

        let error = |source, near| unreachable(source, &udp(WEB, near), 8);
        rig.check(SHARED, &CAROL.sends(&error(CAROL.ip, CALLER)), dropped(SpoofedSource));
        rig.check(ACCESS, &ALICE.sends(&error(ALICE.ip, (ALICE.ip, 1))), dropped(NoFlow));
        let from_a_relay = EAST.sends(header(TO_GATEWAY, EAST.id, &[HERE]), &error(GATEWAY, CALLER));
        rig.check(BACKBONE, &from_a_relay, sent_out(to_router(&error(PUBLIC, PUBLIC_END).routed())));
    });
}

#[test]
fn the_rest_is_the_hosts() {
    on_both_hooks(|rig| {
        own_flows(rig, CALLER, NAT_PORT);
        let rows = [
            ("its SSH", tcp(WEB, (PUBLIC, 22), SYN)),
            ("TCP from another remote", tcp((SERVER, 444), MAPPED, ACK)),
            ("its DHCP", udp((ROUTER, 67), (Ip::v4([255; 4]), 68))),
            ("its other address", udp(WEB, (Ip::v4([198, 51, 100, 3]), NAT_PORT))),
            ("a ping", ping((SERVER, NAT_PORT), PUBLIC)),
            ("an error about its own packet", unreachable(ROUTER, &udp((PUBLIC, 7647), WEB), 8)),
            ("an error that quotes too little", unreachable(ROUTER, &udp(MAPPED, WEB), 4)),
            ("another protocol", Packet::new(SERVER, PUBLIC, 50, filler(40))),
            ("a broken packet", Packet::new(SERVER, PUBLIC, TCP, filler(5))),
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
                    ALICE.sends(&icmp(ALICE.ip, SERVER, 13, 1, &[0; 12])),
                    dropped(UnsupportedProtocol),
                ),
            ],
        );
    });
}

#[test]
fn what_the_kernel_cannot_answer_goes_to_the_controller_untranslated() {
    on_both_hooks(|rig| {
        rig.set_uplink(Uplink { mtu: 1400, ..uplink() });
        own_flows(rig, CALLER, NAT_PORT);
        let row = |name, cause, packet: Packet, mtu| {
            (name, ALICE.sends(&packet), excepted(cause, ALICE.sends(&packet)).with_mtu(mtu))
        };
        let last_error = unreachable(ALICE.ip, &udp(WEB, CALLER), 8).ttl(1);
        rig.table_of(
            ACCESS,
            [
                row("DNS", Cause::Dns, udp(CALLER, (GATEWAY, 53)), 0),
                row("traceroute", Cause::TimeExceeded, udp(CALLER, WEB).ttl(1), 0),
                row("a byte over", Cause::OversizeForUplink, udp_with(CALLER, WEB, &filler(1373)), 1400),
                ("no error about an error", ALICE.sends(&last_error), dropped(HopLimit)),
            ],
        );
    });
}

#[test]
fn neighbours_of_the_uplink_are_reached_directly() {
    on_both_hooks(|rig| {
        own_flows(rig, CALLER, NAT_PORT);
        let (printer, mac) = ((Ip::v4([198, 51, 100, 9]), 631), Mac([2, 0, 0, 0, 3, 9]));
        let (sent, translated) = (ALICE.sends(&udp(CALLER, printer)), udp(MAPPED, printer).routed());
        rig.check(ACCESS, &sent, sent_out(translated.frame(UPLINK.mac(), Mac::ZERO)).on_tc());
        rig.insert("NEIGHBOURS", printer.0, mac);
        rig.check(ACCESS, &sent, sent_out(translated.frame(UPLINK.mac(), mac)));
    });
}

#[test]
fn clients_reach_each_other_by_their_public_ports() {
    on_both_hooks(|rig| {
        rig.set_uplink(Uplink { port_count: 100, ..uplink() });
        let carol = (CAROL.ip, 6000);
        for protocol in [UDP, TCP] {
            rig.own_flow(flow_key(protocol, CALLER, PUBLIC_END), NAT_PORT);
            rig.own_flow(flow_key(protocol, carol, MAPPED), PUBLIC_END.1);
        }
        for (name, make) in &OUTWARD[..5] {
            let arrived = make(MAPPED, carol).routed();
            rig.table_of(ACCESS, [(*name, ALICE.sends(&make(CALLER, PUBLIC_END)), delivered(CAROL.gets(&arrived)))]);
            let error = unreachable(PUBLIC, &make(CALLER, PUBLIC_END).routed(), 99).routed();
            let sent = CAROL.sends(&unreachable(CAROL.ip, &arrived, 99));
            rig.table_of(SHARED, [(*name, sent, delivered(ALICE.gets(&error)))]);
        }
        rig.check(ACCESS, &ALICE.sends(&udp(CALLER, (PUBLIC, 61_050))), dropped(ForbiddenDestination));
    });
}

#[test]
fn tcp_flags_are_noted_each_way_until_a_syn() {
    on_both_hooks(|rig| {
        let key = flow_key(TCP, CALLER, WEB);
        rig.own_flow(key, NAT_PORT);
        for (flags, seen) in [(SYN, 0), (ACK, ACK), (FIN | 8, FIN | ACK), (RST, FIN | RST | ACK), (SYN | ACK, ACK)] {
            rig.receive(ACCESS, &ALICE.sends(&tcp(CALLER, WEB, flags)));
            let flow: Flow = rig.get("FLOWS", key);
            rig.receive(UPLINK, &from_router(&tcp(WEB, MAPPED, flags)));
            let back: Return = rig.get("RETURNS", ReturnKey::of(&key, NAT_PORT));
            assert_eq!((flow.tcp_seen, back.tcp_seen), (seen, seen), "after {flags:#x}");
            assert!(flow.used != 0 && back.used != 0);
        }
    });
}
