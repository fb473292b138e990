//! Neighbour discovery on access interfaces.

use crate::prelude::*;

const SOLICITATION: (u8, u8) = (135, 0);
/// With the flags Router, Solicited and Override.
const ADVERTISEMENT: (u8, u8) = (136, 0xe0);
const LOCAL: Ip = v6(0xfe80, 0, 0, 0x77);
const ALL_NODES: Ip = v6(0xff02, 0, 0, 1);
const GROUP: Ip = Ip([0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, 0, 0, 1]);
const GROUP_MAC: Mac = Mac([0x33, 0x33, 0xff, 0, 0, 1]);

fn solicitation(source: Ip, target: Ip, asker: Station) -> Packet {
    discovery(source, GROUP, SOLICITATION, target, Some((1, asker.mac)))
}

pub fn who_has_router(asker: Station) -> Frame {
    solicitation(LOCAL, Ip::ROUTER, asker).frame(asker.mac, GROUP_MAC)
}

fn router_is_here(asker: Station, address: Ip) -> Trace {
    let option = Some((2, asker.interface.port().gateway_mac));
    answered(asker.gets(&discovery(Ip::ROUTER, address, ADVERTISEMENT, Ip::ROUTER, option)))
}

fn for_controller(name: &str, frame: Frame) -> (&str, Frame, Trace) {
    (name, frame.clone(), excepted(Cause::Client, frame))
}

#[test]
fn the_kernel_answers_for_the_router() {
    on_both_hooks(|rig| {
        let multicast = |packet: Packet| packet.frame(ALICE.mac, GROUP_MAC);
        let (own, asking) = (ALICE.v6().ip, || solicitation(LOCAL, Ip::ROUTER, ALICE));
        let check = discovery(LOCAL, Ip::ROUTER, SOLICITATION, Ip::ROUTER, None);
        let confirmation = discovery(Ip::ROUTER, LOCAL, ADVERTISEMENT, Ip::ROUTER, None);
        let roamed = who_has_router(BOB);
        rig.table_of(
            ACCESS,
            [
                ("by multicast", who_has_router(ALICE), router_is_here(ALICE, LOCAL)),
                ("from a global address", multicast(solicitation(own, Ip::ROUTER, ALICE)), router_is_here(ALICE, own)),
                ("a check without the option", ALICE.sends(&check), answered(ALICE.gets(&confirmation))),
                ("after a roam", roamed.clone(), router_is_here(BOB, LOCAL).and_reported(&roamed)),
                for_controller("no room for the MAC", multicast(check.clone())),
                for_controller("another address", multicast(solicitation(LOCAL, BOB.v6().ip, ALICE))),
                for_controller("duplicate detection", multicast(solicitation(Ip::NONE, Ip::ROUTER, ALICE))),
                for_controller("from a group", multicast(solicitation(ALL_NODES, Ip::ROUTER, ALICE))),
                for_controller("through a router", multicast(asking().routed())),
                for_controller("behind options", multicast(asking().with_options())),
                for_controller("for a router", multicast(icmp(LOCAL, v6(0xff02, 0, 0, 2), [0, 133], 0, &[]).ttl(255))),
                for_controller("an answer", ALICE.sends(&discovery(own, Ip::PROBER, (136, 0x60), own, None))),
            ],
        );
        rig.check(SHARED, &who_has_router(CAROL), router_is_here(CAROL, LOCAL));
        rig.serve(CAROL, &[WEST.id, HERE]);
        rig.table_of(SHARED, [for_controller("an older server keeps quiet", who_has_router(CAROL))]);
    });
}

#[test]
fn no_client_poses_as_a_router() {
    on_both_hooks(|rig| {
        let (own, victim) = (ALICE.v6().ip, CAROL.v6().ip);
        let message = |source, destination, kind| icmp(source, destination, [0, kind], 0, &filler(32)).ttl(255);
        let unicast = || message(own, victim, 134);
        let deep = Packet { extensions: vec![(DESTINATION_OPTIONS, 8); 5], ..unicast() };
        let mut hidden = Packet { extensions: vec![(DESTINATION_OPTIONS, 8)], fragment: 0x2000, ..unicast() };
        hidden.payload.clear();
        rig.table_of(
            ACCESS,
            [
                ("to all", message(LOCAL, ALL_NODES, 134).frame(ALICE.mac, GROUP_MAC), dropped(RogueRouter)),
                ("through the mesh", ALICE.sends(&unicast()), dropped(RogueRouter)),
                ("a redirect", ALICE.sends(&message(own, victim, 137)), dropped(RogueRouter)),
                ("behind options", ALICE.sends(&unicast().with_options()), dropped(RogueRouter)),
                ("in a first fragment", ALICE.sends(&unicast().fragments()[0]), dropped(RogueRouter)),
                ("behind too many headers", ALICE.sends(&deep), dropped(UnsupportedProtocol)),
                ("left for the second fragment", ALICE.sends(&hidden), dropped(Malformed)),
            ],
        );
        let overheard = message(Ip::ROUTER, ALL_NODES, 134).frame(CAROL.mac, BOB.mac);
        rig.check(SHARED, &overheard, dropped(NotForGateway));
    });
}

#[test]
fn a_link_local_address_reaches_only_the_routers_echo() {
    on_both_hooks(|rig| {
        let local = (LOCAL, 1);
        let listening = Packet { extensions: vec![(HOP_BY_HOP, 8)], ..icmp(LOCAL, GROUP, [0, 143], 0, &[0; 20]) };
        rig.table_of(
            ACCESS,
            [
                ("ping", ALICE.sends(&ping(local, Ip::ROUTER)), answered(ALICE.gets(&pong(Ip::ROUTER, local)))),
                ("SSH", ALICE.sends(&tcp(local, (Ip::ROUTER, 22), SYN)), dropped(SpoofedSource)),
                ("the outside", ALICE.sends(&udp(local, (SERVER6, 9))), dropped(SpoofedSource)),
                ("a listener's report", listening.frame(ALICE.mac, GROUP_MAC), dropped(NotForGateway)),
            ],
        );
    });
}

#[test]
fn without_a_prefix_there_is_no_ipv6() {
    on_both_hooks(|rig| {
        let mut settings = settings();
        settings.clients[Family::V6] = Prefix::EMPTY;
        rig.set_settings(settings);
        for frame in [who_has_router(ALICE), ALICE.sends(&ping((LOCAL, 1), Ip::ROUTER))] {
            rig.check(ACCESS, &frame, dropped(UnsupportedProtocol));
        }
    });
}
