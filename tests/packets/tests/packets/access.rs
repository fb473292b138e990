//! Frames from clients.

use crate::prelude::*;

fn who_has(target: Ip, asker: Station) -> Frame {
    arp(1, (asker.mac, asker.ip), (Mac::ZERO, target), Mac::BROADCAST)
}

fn is_at(target: Ip, asker: Station) -> Frame {
    arp(2, (asker.interface.port().gateway_mac, target), (asker.mac, asker.ip), asker.mac)
}

fn for_controller(name: &str, frame: Frame) -> (&str, Frame, Trace) {
    (name, frame.clone(), excepted(Cause::Client, frame))
}

#[test]
fn packets_find_their_destination() {
    in_both_families(|rig, Fixture { alice, bob, carol, dave, stranger, gateway, caller, web, .. }| {
        rig.set_settings(settings_for(FAR));
        let to = |station: Station| udp(caller, (station.ip, 7));
        let outward = |name, packet: Packet| {
            (name, alice.sends(&packet), forwarded(EAST.gets(header(TO_GATEWAY, HERE, &[FAR]), &packet)))
        };
        let bare_ack = tcp(caller, web, ACK);
        let gre = Packet::new(alice.ip, carol.ip, 47, filler(4));
        rig.table_of(
            ACCESS,
            [
                outward("the outside", udp(caller, web)),
                outward("IP options", udp(caller, web).with_options()),
                outward("DSCP goes outside, ECN does not", Packet { class: 0xb9, ..udp(caller, web) }),
                outward("DNS over UDP", udp(caller, (gateway, 53))),
                outward("DNS over TCP", tcp(caller, (gateway, 53), ACK)),
                outward("the largest that fits", udp_of(caller, web, 1436)),
                ("padding stays behind", alice.sends(&bare_ack).resized(80), outward("", bare_ack).2),
                (
                    "elsewhere",
                    alice.sends(&to(bob)),
                    forwarded(EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), &to(bob))),
                ),
                ("here", alice.sends(&to(carol)), delivered(carol.gets(&to(carol)))),
                ("here, on a radio", alice.sends(&to(dave)), delivered(dave.gets(&to(dave))).on_tc()),
                ("any protocol between clients", alice.sends(&gre), delivered(carol.gets(&gre))),
                ("nobody", alice.sends(&to(stranger)), dropped(UnknownClient)),
            ],
        );
        assert_ne!(rig.get::<_, Client>("CLIENTS", alice.mac).heard, 0);
        assert_ne!(rig.get::<_, Client>("CLIENTS", carol.mac).delivered, 0);
        assert_ne!(rig.get::<_, Link>("LINKS", EAST.key()).sent, 0);

        rig.serve(bob, &[]);
        rig.check(ACCESS, &alice.sends(&to(bob)), dropped(ClientAway));
        rig.set_settings(settings_for(NodeId::NONE));
        rig.check(ACCESS, &alice.sends(&udp(caller, web)), dropped(NoGateway));
    });
}

#[test]
fn bad_frames_are_dropped_with_their_reason() {
    on_both_hooks(|rig| {
        let good = udp(CALLER, WEB);
        let sent = || ALICE.sends(&good);
        rig.table_of(
            ACCESS,
            [
                ("another's address", ALICE.sends(&udp((BOB.ip, 1), WEB)), dropped(SpoofedSource)),
                ("the gateway's address", ALICE.sends(&udp((GATEWAY, 1), WEB)), dropped(SpoofedSource)),
                ("from a group", good.frame(Mac::BROADCAST, GATEWAY_MAC), dropped(SpoofedSource)),
                ("broadcast", good.frame(ALICE.mac, Mac::BROADCAST), dropped(NotForGateway)),
                ("for the host's MAC", good.frame(ALICE.mac, ACCESS.mac()), dropped(NotForGateway)),
                ("a DHCP server", ALICE.sends(&udp((ALICE.ip, 67), (BOB.ip, 68))), dropped(RogueDhcp)),
                ("AppleTalk", Frame::new(ALICE.mac, GATEWAY_MAC, 0x809b, &filler(60)), dropped(UnsupportedProtocol)),
                ("the gateway's SSH", ALICE.sends(&tcp(CALLER, (GATEWAY, 22), SYN)), dropped(ForbiddenDestination)),
                ("cut short", sent().resized(40), dropped(Malformed)),
                ("version 6", sent().patched(14, &[0x65]), dropped(Malformed)),
                ("header too short", sent().patched(14, &[0x44]), dropped(Malformed)),
                ("length ends inside UDP", sent().patched(16, &[0, 24]), dropped(Malformed)),
                ("TCP past the end", ALICE.sends(&tcp(CALLER, WEB, ACK)).patched(46, &[0xf0]), dropped(Malformed)),
            ],
        );
        assert_eq!(rig.entries::<FlowKey, Flow>("FLOWS"), []);
        rig.check(SHARED, &good.frame(SHARED.mac(), Mac::BROADCAST), dropped(SpoofedSource));
    });
}

#[test]
fn only_the_access_points_own_frames_reach_the_host() {
    on_both_hooks(|rig| {
        let frame = |ethertype, tag: u8| Frame::new(STRANGER.mac, ACCESS.mac(), ethertype, &[0, tag, 8, 0]).resized(60);
        for ethertype in [0x888e, 0x88c7, 0x890d, 0x88b7, 0x8100, 0x88a8] {
            rig.check(ACCESS, &frame(ethertype, 5), to_host());
        }
        rig.check(ACCESS, &frame(0x8100, 0), dropped(UnsupportedProtocol));
    });
}

#[test]
fn arp_is_answered_or_handed_over() {
    on_both_hooks(|rig| {
        rig.table_of(
            ACCESS,
            [
                ("the gateway", who_has(GATEWAY, ALICE), answered(is_at(GATEWAY, ALICE))),
                ("another client", who_has(BOB.ip, ALICE), answered(is_at(BOB.ip, ALICE))),
                for_controller("nobody", who_has(STRANGER.ip, ALICE)),
                for_controller("itself", who_has(ALICE.ip, Station { ip: STRANGER.ip, ..ALICE })),
                for_controller("gratuitous", who_has(BOB.ip, Station { ip: BOB.ip, ..ALICE })),
                for_controller("a probe", who_has(BOB.ip, Station { ip: NO_ADDRESS, ..ALICE })),
                for_controller("a reply", arp(2, (ALICE.mac, ALICE.ip), (GATEWAY_MAC, GATEWAY), GATEWAY_MAC)),
                for_controller("crossed cables", who_has(GATEWAY, Station { mac: GATEWAY_MAC, ..ALICE })),
            ],
        );
        rig.table_of(
            SHARED,
            [
                ("the newest server answers", who_has(GATEWAY, CAROL), answered(is_at(GATEWAY, CAROL))),
                ("for another client too", who_has(BOB.ip, CAROL), answered(is_at(BOB.ip, CAROL))),
            ],
        );
        rig.serve(CAROL, &[WEST.id, HERE]);
        rig.table_of(SHARED, [for_controller("an older server keeps quiet", who_has(GATEWAY, CAROL))]);
    });
}

#[test]
fn dhcp_goes_to_the_controller_whole_and_once() {
    on_both_hooks(|rig| {
        let discover = udp_with((NO_ADDRESS, 68), (Ip::v4([255; 4]), 67), &filler(300));
        let renew = udp_with((CAROL.ip, 68), (GATEWAY, 67), &filler(300));
        rig.table_of(ACCESS, [for_controller("a stranger", discover.frame(STRANGER.mac, Mac::BROADCAST))]);
        rig.table_of(
            SHARED,
            [
                for_controller("broadcast", discover.frame(CAROL.mac, Mac::BROADCAST)),
                for_controller("for this node", CAROL.sends(&renew)),
                ("for another node", renew.frame(CAROL.mac, WEST.link().destination_mac), dropped(NotForGateway)),
            ],
        );
    });
}

#[test]
fn an_unexpected_client_is_reported_and_still_served() {
    on_both_hooks(|rig| {
        let call = udp_with((BOB.ip, 1), (CAROL.ip, 2), &filler(160));
        let noticed = |name, frame: Frame, trace: Trace| (name, frame.clone(), trace.and_reported(&frame));
        rig.table_of(
            ACCESS,
            [
                noticed("after a roam", BOB.sends(&call), delivered(CAROL.gets(&call))),
                noticed("its ARP", who_has(GATEWAY, BOB), answered(is_at(GATEWAY, BOB))),
                noticed(
                    "any ethertype",
                    Frame::new(BOB.mac, Mac::BROADCAST, 6, &filler(46)),
                    dropped(UnsupportedProtocol),
                ),
                noticed("from another port", who_has(GATEWAY, DAVE), answered(is_at(GATEWAY, DAVE))),
                noticed("without a lease", STRANGER.sends(&udp((BOB.ip, 1), WEB)), dropped(SpoofedSource)),
            ],
        );
        let frame = Station { interface: SHARED, ..BOB }.sends(&call);
        rig.table_of(SHARED, [("steered, and served elsewhere", frame.clone(), delivered(CAROL.gets(&call)))]);
        rig.serve(BOB, &[]);
        rig.table_of(SHARED, [noticed("steered, and not served", frame, delivered(CAROL.gets(&call)))]);
    });
}

#[test]
fn the_gateway_answers_ping() {
    in_both_families(|rig, Fixture { alice, gateway, caller, .. }| {
        let row = |name, request: Packet, reply: Packet| (name, alice.sends(&request), answered(alice.gets(&reply)));
        rig.table_of(
            ACCESS,
            [
                row("plain", ping(caller, gateway).ttl(1), pong(gateway, caller)),
                row("IP options", ping(caller, gateway).with_options(), pong(gateway, caller).with_options()),
                row("all zeros", icmp(alice.ip, gateway, [8, 128], 0, &[]), icmp(gateway, alice.ip, [0, 129], 0, &[])),
            ],
        );
    });
}

#[test]
fn syns_are_clamped() {
    in_both_families(|rig, Fixture { alice, carol, caller, mss, .. }| {
        let packet = |flags, options: &[u8]| tcp_with(caller, (carol.ip, 80), flags, 1, options, &[]);
        let row = |name, flags, before: &[u8], after: &[u8]| {
            (name, alice.sends(&packet(flags, before)), delivered(carol.gets(&packet(flags, after))))
        };
        let [high, low] = mss.to_be_bytes();
        let same = |name, flags, options: &[u8]| row(name, flags, options, options);
        rig.table_of(
            ACCESS,
            [
                row("first", SYN, &[2, 4, 5, 180], &[2, 4, high, low]),
                row("at an odd offset", SYN | ACK, &[3, 3, 7, 2, 4, 5, 180, 0], &[3, 3, 7, 2, 4, high, low, 0]),
                row("last", SYN, &[1, 1, 4, 2, 2, 4, 35, 0], &[1, 1, 4, 2, 2, 4, high, low]),
                same("small enough", SYN, &[2, 4, 2, 24]),
                same("after the end", SYN, &[0, 0, 0, 0, 2, 4, 5, 180]),
                same("an option of no length", SYN, &[9, 0, 1, 1, 2, 4, 5, 180]),
                same("not a SYN", ACK, &[2, 4, 5, 180]),
            ],
        );
    });
}

#[test]
fn a_clients_overlay_packet_is_only_data() {
    on_both_hooks(|rig| {
        let header = Header { secret: WEST.key().secret, ..header(TO_CLIENT, WEST.id, &[HERE]) };
        let packet = overlay(CAROL.ip, (DAVE.ip, 7647), &header, &udp(WEB, CALLER).bytes());
        rig.check(SHARED, &CAROL.sends(&packet), delivered(DAVE.gets(&packet)).on_tc());
        let copied = EAST.sends(header, &udp(WEB, CALLER)).patched(0, &[GATEWAY_MAC.0, ALICE.mac.0].concat());
        rig.check(ACCESS, &copied, dropped(SpoofedSource));
    });
}
