//! An IPv6 prefix that is routed to the gateway.

use crate::prelude::*;

pub fn routed() -> Uplink {
    Uplink { flags: Port::XDP | Uplink::ROUTED, ..uplink6() }
}

#[test]
fn packets_leave_as_they_are() {
    on_both_hooks(|rig| {
        let Fixture { alice, server, public, caller, web, .. } = Fixture::of(Family::V6);
        rig.set_uplink(routed());
        let row = |name, packet: Packet| (name, alice.sends(&packet), sent_out(to_router(&packet.clone().routed())));
        let (last_hop, jumbo) = (alice.sends(&udp(caller, web).ttl(1)), alice.sends(&udp_of(caller, web, 1501)));
        rig.table_of(
            ACCESS,
            [
                row("TCP in mid-flow", tcp(caller, web, ACK)),
                row("any protocol", Packet::new(alice.ip, server, 50, filler(40))),
                row("an early fragment", udp(caller, web).fragments()[1].clone()),
                ("traceroute", last_hop.clone(), excepted(Cause::TimeExceeded, last_hop)),
                ("too large", jumbo.clone(), excepted(Cause::OversizeForUplink, jumbo).with_mtu(1500)),
                ("to the host", alice.sends(&udp(caller, (public, NAT_PORT))), dropped(ForbiddenDestination)),
                ("private", alice.sends(&udp(caller, (v6(0xfd00, 0, 0, 1), 9))), dropped(ForbiddenDestination)),
            ],
        );
        assert_eq!(rig.entries::<FlowKey, Flow>("FLOWS"), []);
        rig.check(
            ACCESS,
            &ALICE.sends(&udp(CALLER, WEB)),
            sent_out(to_router(&udp(MAPPED, WEB).routed())).and(Claimed),
        );
        rig.set_uplink(Uplink { ifindex: 0, ..routed() });
        rig.check(ACCESS, &alice.sends(&udp(caller, web)), dropped(NoGateway));
    });
}

#[test]
fn anybody_outside_reaches_a_client() {
    on_both_hooks(|rig| {
        let Fixture { alice, bob, carol, stranger, gateway, server, public, caller, web, mss, .. } =
            Fixture::of(Family::V6);
        rig.set_uplink(routed());
        change(rig, alice, |client| client.community = 7);
        change(rig, carol, |client| client.flags = Client::NODE);
        let arrives = |packet: &Packet| delivered(alice.gets(packet)).and(CameInIpv6);
        let row = |name, packet: Packet| (name, from_router(&packet), arrives(&packet));
        let refused = |name, packet: Packet, trace| (name, from_router(&packet), trace);
        let (afar, next_router) = (udp(web, (bob.ip, 1)), v6(0xfe80, 0, 0, 3));
        let onward = forwarded(EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), &afar));
        rig.table_of(
            UPLINK,
            [
                row("a ping", ping(web, alice.ip)),
                row("an early fragment", udp(web, caller).fragments()[1].clone()),
                row("the overlay's port", overlay(server, (alice.ip, 7647), &header(TO_CLIENT, FAR, &[HERE]), &[])),
                row("the next router's error", unreachable(next_router, &udp(caller, web), 8)),
                ("a SYN", from_router(&syn(web, caller, 0, 1440)), arrives(&syn(web, caller, 0, mss))),
                ("elsewhere", from_router(&afar), onward.and(CameInIpv6)),
                refused("nobody", udp(web, (stranger.ip, 1)), dropped(UnknownClient).and(CameInIpv6)),
                refused("a node", udp(web, (carol.ip, 22)), dropped(ForbiddenDestination).and(CameInIpv6)),
                refused("the name server", udp(web, (gateway, 53)), dropped(ForbiddenDestination)),
                refused("in a client's name", udp((bob.ip, 1), caller), dropped(SpoofedSource)),
                refused("from the link", udp((next_router, 1), caller), dropped(SpoofedSource)),
                refused("an advertisement", icmp(next_router, alice.ip, [0, 134], 0, &[0; 8]).ttl(255), to_host()),
                refused("the host's", tcp(web, (public, NAT_PORT), SYN), to_host()),
            ],
        );
    });
}
