//! What IPv6 does not share with IPv4: its headers, its scopes and its gateways.

use crate::prelude::*;

#[test]
fn bad_packets_are_dropped_with_their_reason() {
    on_both_hooks(|rig| {
        let Fixture { alice, bob, carol, gateway, caller, web, .. } = Fixture::of(Family::V6);
        let good = udp(caller, (carol.ip, 7));
        let with = |extensions: &[(u8, usize)]| Packet { extensions: extensions.to_vec(), ..good.clone() };
        let passes = |name, packet: Packet| (name, alice.sends(&packet), delivered(carol.gets(&packet)));
        let sent = || alice.sends(&good);
        rig.table_of(
            ACCESS,
            [
                passes("the longest chain", with(&[(DESTINATION_OPTIONS, 32); 4])),
                passes("DHCP's ports mean nothing", udp((alice.ip, 67), (carol.ip, 68))),
                ("a longer one", alice.sends(&with(&[(DESTINATION_OPTIONS, 136)])), dropped(UnsupportedProtocol)),
                ("a routing header", alice.sends(&with(&[(ROUTING, 24)])), dropped(UnsupportedProtocol)),
                ("another's address", alice.sends(&udp((bob.ip, 1), web)), dropped(SpoofedSource)),
                ("the gateway's address", alice.sends(&udp((gateway, 1), web)), dropped(SpoofedSource)),
                ("another network's", alice.sends(&udp(web, caller)), dropped(SpoofedSource)),
                ("its IPv4 address, mapped", sent().patched(22, &ALICE.ip.0), dropped(Malformed)),
                ("to a mapped address", sent().patched(38, &CAROL.ip.0), dropped(Malformed)),
                ("version 4", sent().patched(14, &[0x45]), dropped(Malformed)),
                ("cut short", sent().resized(70), dropped(Malformed)),
                ("length ends inside UDP", sent().patched(18, &[0, 4]), dropped(Malformed)),
                ("the gateway's SSH", alice.sends(&tcp(caller, (gateway, 22), SYN)), dropped(ForbiddenDestination)),
            ],
        );
    });
}

#[test]
fn only_global_addresses_are_reached() {
    on_both_hooks(|rig| {
        let Fixture { alice, public, caller, web, mapped, mut uplink, .. } = Fixture::of(Family::V6);
        uplink.allowed[7] = Prefix::new(v6(0xfd00, 7, 0, 0), 48);
        rig.set_uplink(uplink);
        rig.own_flow(flow_key(UDP, caller, web), NAT_PORT);
        let parse = |text: &str| Ip::from(text.parse::<std::net::Ipv6Addr>().unwrap());
        let refused = ["::", "::1", "::10.0.0.1", "fc00::1", "fd00:8::1", "fe80::1", "fec0::1", "ff0e::1", "4000::1"];
        for address in refused.into_iter().chain(["64:ff9b::192.168.1.1", "64:ff9b::127.0.0.1"]).map(parse) {
            rig.check(ACCESS, &alice.sends(&udp(caller, (address, 9))), dropped(ForbiddenDestination));
        }
        for address in ["2000::1", "3fff::1", "fd00:7::1", "64:ff9b::203.0.113.10"].map(parse) {
            let out = to_router(&udp(mapped, (address, 9)).routed());
            rig.check(ACCESS, &alice.sends(&udp(caller, (address, 9))), sent_out(out));
        }
        rig.check(ACCESS, &alice.sends(&tcp(caller, (public, 22), SYN)), dropped(ForbiddenDestination));
        let other_icmp = Packet { protocol: ICMP, ..ping(caller, web.0) };
        rig.check(ACCESS, &alice.sends(&other_icmp), dropped(UnsupportedProtocol));
    });
}

#[test]
fn too_big_reaches_the_client_and_discovery_the_host() {
    on_both_hooks(|rig| {
        let Fixture { alice, public, router, caller, web, mapped, .. } = Fixture::of(Family::V6);
        rig.own_flow(flow_key(UDP, caller, web), NAT_PORT);
        let too_big = |near: End| icmp(router, near.0, [0, 2], 0, &udp_of(near, web, 1500).bytes()[..1232]);
        rig.check(UPLINK, &from_router(&too_big(mapped)), delivered(alice.gets(&too_big(caller))).and(CameInIpv6));
        rig.check(UPLINK, &from_router(&discovery(router, public, (135, 0), public, None)), to_host());
    });
}

#[test]
fn each_family_has_its_own_gateway_and_ports() {
    in_both_families(|rig, Fixture { family, alice, gateway, caller, web, mapped, .. }| {
        let mut settings = settings_for(WEST.id);
        let onward =
            |next: Neighbour, packet: &Packet| forwarded(next.gets(header(TO_GATEWAY, HERE, &[next.id]), packet));
        let (outward, question) = (udp(caller, web), udp(caller, (gateway, 53)));
        settings.nearest_gateway[family] = EAST.id;
        rig.set_settings(settings);
        rig.check(ACCESS, &alice.sends(&outward), onward(EAST, &outward));
        rig.check(ACCESS, &alice.sends(&question), onward(EAST, &question));

        settings.nearest_gateway[family] = NodeId::NONE;
        rig.set_settings(settings);
        rig.check(ACCESS, &alice.sends(&outward), dropped(NoGateway));
        rig.check(ACCESS, &alice.sends(&question), onward(WEST, &question));

        rig.set_settings(settings_for(NodeId::NONE));
        rig.check(ACCESS, &alice.sends(&question), excepted(Cause::Dns, alice.sends(&question)));

        let other = Fixture::of(if family == Family::V4 { Family::V6 } else { Family::V4 });
        rig.own_flow(flow_key(UDP, other.caller, other.web), NAT_PORT);
        rig.check(UPLINK, &from_router(&udp(web, mapped)), to_host());
    });
}
