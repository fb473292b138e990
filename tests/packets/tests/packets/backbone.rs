//! Packets from other nodes: links, relaying, bi-cast and delivery.

use crate::prelude::*;

pub fn control(first_byte: u8, source: [u8; 2], destination: Mac) -> Frame {
    let addresses = [&source[..], &[0; 13], &[2], &[0xff, 2], &[0; 13], &[1]].concat();
    let udp = [0x1d, 0xdf, 0x1d, 0xdf, 0, 48, 0, 0, first_byte];
    let packet = [&[0x60, 0, 0, 0, 0, 48, UDP, 1][..], &addresses, &udp, &filler(39)].concat();
    Frame::new(EAST.link().destination_mac, destination, 0x86dd, &packet)
}

#[test]
fn only_a_links_own_packets_are_taken() {
    on_both_hooks(|rig| {
        let (header, packet) = (header(TO_CLIENT, FAR, &[HERE]), udp(WEB, CALLER));
        let good = || EAST.sends(header, &packet);
        rig.table_of(
            BACKBONE,
            [
                ("a wrong secret", good().patched(46, &[0]), dropped(UnknownLink).on_tc()),
                (
                    "another interface's",
                    WEST.sends(header, &packet).patched(0, &BACKBONE.mac().0),
                    dropped(UnknownLink).on_tc(),
                ),
                ("overheard", good().patched(0, &[2, 9]), dropped(NotForGateway).on_tc()),
                (
                    "a later version",
                    EAST.sends(Header { version: 2, ..header }, &packet),
                    dropped(UnknownVersion).on_tc(),
                ),
                ("a cut header", good().resized(60), dropped(Malformed).on_tc()),
                ("a cut packet", good().resized(100), dropped(Malformed).on_tc()),
                ("another port", good().patched(36, &[0, 22]), to_host()),
                ("ARP", arp(1, (ALICE.mac, ALICE.ip), (Mac::ZERO, GATEWAY), Mac::BROADCAST), to_host()),
            ],
        );
        assert_eq!(rig.get::<_, Link>("LINKS", EAST.key()).heard, 0);
        rig.table_of(
            BACKBONE,
            [
                ("a later kind", EAST.sends(Header { kind: 99, ..header }, &packet), dropped(UnknownVersion)),
                (
                    "the tap's kind",
                    EAST.sends(Header { kind: FROM_UPLINK, ..header }, &packet),
                    dropped(UnknownVersion),
                ),
                (
                    "the tap's other",
                    EAST.sends(Header { kind: FROM_CLIENT, ..header }, &packet),
                    dropped(UnknownVersion),
                ),
                ("for nobody", EAST.sends(pending(header, 0), &packet), dropped(Malformed)),
            ],
        );
        for neighbour in [EAST, WEST, PEER] {
            rig.check(neighbour.interface, &neighbour.sends(header, &packet), delivered(ALICE.gets(&packet)));
            assert_ne!(rig.get::<_, Link>("LINKS", neighbour.key()).heard, 0);
        }
        rig.check(UPLINK, &PEER.sends(header, &packet).patched(46, &[0]), dropped(UnknownLink).on_tc());
        rig.check(UPLINK, &PEER.sends(Header { version: 0x81, ..header }, &packet), to_host());
    });
}

#[test]
fn control_messages_go_to_the_controller() {
    on_both_hooks(|rig| {
        let group = Mac([0x33, 0x33, 0, 0, 0, 1]);
        let hello = control(0x81, [0xfe, 0x80], group);
        rig.check(SHARED, &hello, excepted(Cause::Control, hello.clone()));
        rig.table_of(
            BACKBONE,
            [
                ("a hello", hello.clone(), excepted(Cause::Control, hello.clone())),
                ("for another node", control(0x81, [0xfe, 0x80], ROUTER_MAC), dropped(NotForGateway).on_tc()),
                ("unmarked", control(0x01, [0xfe, 0x80], group), to_host()),
                ("from off the link", control(0x81, [0x20, 0x01], group), to_host()),
            ],
        );
        rig.check(ACCESS, &hello.patched(6, &ALICE.mac.0), dropped(NotForGateway));
    });
}

#[test]
fn echoes_come_back_and_stamp_nothing() {
    on_both_hooks(|rig| {
        let padding = udp_with(WEB, WEB, &filler(1408));
        let [request, reply] = [ECHO_REQUEST, ECHO_REPLY].map(|kind| header(kind, PEER.id, &[HERE]));
        let answer = PEER.sends(reply, &padding);
        rig.check(UPLINK, &PEER.sends(request, &padding), answered(PEER.gets(reply, &padding)));
        rig.check(UPLINK, &answer, excepted(Cause::EchoReply, answer.clone().resized(128)));
        assert_eq!(rig.get::<_, Link>("LINKS", PEER.key()), PEER.link());

        rig.insert("LINKS", PEER.key(), Link { flags: Link::UNRESOLVED, destination_mac: Mac::ZERO, ..PEER.link() });
        rig.check(UPLINK, &PEER.sends(request, &padding), answered(PEER.gets(reply, &padding)));
    });
}

#[test]
fn a_relay_rewrites_only_the_outside() {
    in_both_families(|rig, Fixture { stranger, web, .. }| {
        let packet = Packet { class: 0xb8, ..syn(web, (stranger.ip, 1), 0, 9000) };
        let onward = Header { community: 7, reserved: 8, locator: 9, ..header(TO_CLIENT, WEST.id, &[FAR]) };
        let row = |name, header| (name, WEST.sends(header, &packet), forwarded(EAST.gets(relayed(header), &packet)));
        rig.table_of(
            SHARED,
            [
                row("to a client", onward),
                row("to a gateway", Header { kind: TO_GATEWAY, ..onward }),
                row("a fragment", Header { kind: kind::FRAGMENT, ..onward }),
                row("an operator's ping", Header { kind: PING, ..onward }),
                row("its last hop", Header { hop_limit: 2, ..onward }),
                row("listed, but not pending", pending(header(TO_CLIENT, WEST.id, &[HERE, FAR]), 0b10)),
                ("the tap's flag", WEST.sends(pending(onward, LAST_ATTEMPT | 1), &packet), row("", onward).2),
                ("out of hops", WEST.sends(Header { hop_limit: 1, ..onward }, &packet), dropped(HopLimit)),
                ("no route", WEST.sends(header(TO_CLIENT, WEST.id, &[LOST]), &packet), dropped(NoRoute)),
            ],
        );
        rig.insert("LINKS", EAST.key(), Link { flags: 0, ..EAST.link() });
        rig.check(SHARED, &WEST.sends(onward, &packet), row("", onward).2.on_tc());
    });
}

#[test]
fn a_bicast_forks_where_the_links_differ() {
    in_both_families(|rig, Fixture { alice, carol, caller, web, .. }| {
        let packet = udp(web, caller);
        let to = |nodes: &[NodeId]| header(TO_CLIENT, PEER.id, nodes);
        let copy = |next: Neighbour, nodes: &[NodeId], bits| next.gets(pending(relayed(to(nodes)), bits), &packet);
        let row = |name, nodes: &[NodeId], trace| (name, PEER.sends(to(nodes), &packet), trace);
        let (together, apart) = (&[EAST.id, FAR], &[EAST.id, WEST.id, FAR]);
        let (with_here, with_lost) = (&[FAR, HERE, WEST.id], &[LOST, FAR]);
        rig.table_of(
            UPLINK,
            [
                row("one link", together, forwarded(copy(EAST, together, 0b11))),
                row("two links", apart, forwarded(copy(EAST, apart, 0b101)).and_cloned(copy(WEST, apart, 0b010))),
                row(
                    "two links and here",
                    with_here,
                    delivered(alice.gets(&packet))
                        .and_cloned(copy(EAST, with_here, 0b001))
                        .and_cloned(copy(WEST, with_here, 0b100)),
                ),
                row("one unreachable", with_lost, forwarded(copy(EAST, with_lost, 0b10)).and_dropped(NoRoute)),
            ],
        );

        // From a bare packet, which is encapsulated for the copy and decapsulated again.
        let local = udp((carol.ip, 1), caller);
        rig.serve(alice, &[EAST.id, HERE]);
        let copy = EAST.gets(pending(header(TO_CLIENT, HERE, &[EAST.id, HERE]), 0b01), &local);
        rig.check(SHARED, &carol.sends(&local), delivered(alice.gets(&local)).and_cloned(copy));
    });
}

#[test]
fn a_packet_is_forwarded_on_to_a_client_that_has_left() {
    in_both_families(|rig, Fixture { bob, stranger, web, .. }| {
        let packet = udp(web, (bob.ip, 1));
        let to = |nodes: &[NodeId], bits| pending(header(TO_CLIENT, WEST.id, nodes), bits);
        let row =
            |name, before, after| (name, WEST.sends(before, &packet), forwarded(EAST.gets(relayed(after), &packet)));
        rig.table_of(
            SHARED,
            [
                row("into an empty place", to(&[HERE], 0b1), to(&[HERE, EAST.id], 0b10)),
                row("beside a pending one", to(&[HERE, FAR], 0b11), to(&[HERE, FAR, EAST.id], 0b110)),
                row("in a full list", to(&[FAR, HERE, PEER.id], 0b011), to(&[FAR, EAST.id, PEER.id], 0b011)),
                ("its server has a copy", WEST.sends(to(&[HERE, EAST.id], 0b01), &packet), dropped(ClientAway)),
                ("no such client", WEST.sends(to(&[HERE], 1), &udp(web, (stranger.ip, 1))), dropped(UnknownClient)),
            ],
        );
    });
}

#[test]
fn the_controller_splits_and_reassembles() {
    in_both_families(|rig, Fixture { caller, web, .. }| {
        rig.insert("LINKS", WEST.key(), Link { mtu: 1280, ..WEST.link() });
        let packet = udp_of(web, caller, 1217);
        let (narrow, both) = (header(TO_CLIENT, FAR, &[WEST.id]), header(TO_CLIENT, FAR, &[PEER.id, WEST.id]));
        let (fragment, probe) = (header(kind::FRAGMENT, FAR, &[PEER.id, HERE]), header(PING, FAR, &[HERE]));
        let onward = |next: Neighbour, header, bits| next.gets(pending(relayed(header), bits), &packet);
        rig.table_of(
            BACKBONE,
            [
                (
                    "a byte over",
                    EAST.sends(narrow, &packet),
                    excepted(Cause::Oversize, onward(WEST, narrow, 1)).with_mtu(1216),
                ),
                (
                    "over on one link of two",
                    EAST.sends(both, &packet),
                    forwarded(onward(PEER, both, 1))
                        .and_excepted(Cause::Oversize, onward(WEST, both, 2))
                        .with_mtu(1216),
                ),
                ("a ping for here", EAST.sends(probe, &packet), excepted(Cause::Ping, EAST.sends(probe, &packet))),
                (
                    "a fragment for here",
                    EAST.sends(pending(fragment, 2), &packet),
                    excepted(Cause::OverlayFragment, EAST.sends(pending(fragment, 2), &packet)),
                ),
                (
                    "a fragment for here and beyond",
                    EAST.sends(fragment, &packet),
                    excepted(Cause::OverlayFragment, onward(PEER, fragment, 2)).and_cloned(onward(PEER, fragment, 1)),
                ),
            ],
        );
    });
}
