//! What a test run cannot show: where frames really leave, and how they fare with the kernel's offloads.

use crate::prelude::*;

pub fn transmit(rig: &mut Rig, interface: Interface, frame: &Frame) -> Vec<(Interface, Frame)> {
    rig.transmit(interface, &frame.0, Offload::default())
}

/// The packet as a sender with checksum offload hands it over.
pub fn unfinished(mut packet: Packet) -> (Packet, Offload) {
    let (transport, is_ipv6) = (14 + packet.family().header_bytes() as u16, packet.family() == Family::V6);
    let field = if packet.protocol == TCP { 16 } else { 6 };
    let seed = packet.pseudo_sum().to_be_bytes();
    packet.payload[field..field + 2].copy_from_slice(&seed);
    (packet, Offload { checksum: Some((transport, field as u16)), is_ipv6, ..Offload::default() })
}

#[test]
fn frames_leave_on_the_right_interfaces() {
    on_tc_in_both_families(|rig, Fixture { alice, gateway, caller, web, mapped, .. }| {
        assert_eq!(
            transmit(rig, ACCESS, &alice.sends(&ping(caller, gateway))),
            [(ACCESS, alice.gets(&pong(gateway, caller)))]
        );
        let out = to_router(&udp(mapped, web).routed());
        assert_eq!(transmit(rig, ACCESS, &alice.sends(&udp(caller, web))), [(UPLINK, out)]);

        let servers = [WEST.id, HERE, FAR];
        rig.serve(alice, &servers);
        let (packet, header) = (udp(web, caller), header(TO_CLIENT, HERE, &servers));
        assert_eq!(
            transmit(rig, UPLINK, &from_router(&udp(web, mapped))),
            [
                (ACCESS, alice.gets(&packet)),
                (BACKBONE, EAST.gets(pending(header, 0b100), &packet)),
                (SHARED, WEST.gets(pending(header, 0b001), &packet)),
            ]
        );
    });
}

#[test]
fn the_kernel_resolves_unknown_next_hops() {
    on_tc_in_both_families(|rig, Fixture { alice, bob, caller, web, mapped, uplink, .. }| {
        rig.set_uplink(Uplink { router_mac: Mac::ZERO, ..uplink });
        let out = to_router(&udp(mapped, web).routed());
        assert_eq!(transmit(rig, ACCESS, &alice.sends(&udp(caller, web))), [(UPLINK, out)]);

        rig.insert("LINKS", PEER.key(), Link { destination_mac: Mac::ZERO, flags: Link::UNRESOLVED, ..PEER.link() });
        rig.serve(bob, &[EAST.id, PEER.id]);
        let (packet, header) = (udp(caller, (bob.ip, 1)), header(TO_CLIENT, HERE, &[EAST.id, PEER.id]));
        assert_eq!(
            transmit(rig, ACCESS, &alice.sends(&packet)),
            [
                (BACKBONE, EAST.gets(pending(header, 0b01), &packet)),
                (UPLINK, PEER.gets(pending(header, 0b10), &packet)),
            ]
        );
    });
}

#[test]
fn unfinished_checksums_come_out_right() {
    on_tc_in_both_families(|rig, Fixture { alice, caller, web, mapped, mss, .. }| {
        for (packet, translated) in
            [(udp(caller, web), udp(mapped, web)), (syn(caller, web, 0, 1460), syn(mapped, web, 0, mss))]
        {
            let (packet, offload) = unfinished(packet);
            assert_eq!(
                rig.transmit(ACCESS, &alice.sends(&packet).0, offload),
                [(UPLINK, to_router(&translated.routed()))]
            );
        }
    });
}

#[test]
fn a_batch_is_encapsulated_whole_and_measured_by_its_segments() {
    on_tc_in_both_families(|rig, Fixture { bob, web, mapped, mss, came_in, .. }| {
        let (bobs, data) = ((bob.ip, 80), filler(20_000));
        rig.own_flow(flow_key(TCP, bobs, web), NAT_PORT);
        let (batch, offload) = unfinished(tcp_with(web, mapped, ACK, 1, &[], &data));
        let segments = data.chunks(mss.into()).zip(0..).map(|(data, index)| {
            let segment = Packet { id: batch.id + index, ..tcp_with(web, bobs, ACK, 1 + index * mss, &[], data) };
            // The kernel numbers the outer headers too.
            let outer = Packet { id: index, ..outer_of(&EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), &segment)) };
            (BACKBONE, outer.frame(BACKBONE.mac(), EAST.link().destination_mac))
        });
        let sent = rig.transmit(UPLINK, &from_router(&batch).0, Offload { segment_size: mss, ..offload });
        assert_eq!(sent, segments.collect::<Vec<_>>());
        assert_eq!(rig.observe().outcomes, [Forwarded, came_in]);

        assert_eq!(rig.transmit(UPLINK, &from_router(&batch).0, Offload { segment_size: mss + 1, ..offload }), []);
        let [(head, bytes)] = &rig.exceptions(false)[..] else { panic!("not one exception") };
        let expected = Exception {
            at: head.at,
            ifindex: UPLINK.index,
            length: 78 + batch.bytes().len() as u32,
            mtu: 1436,
            segment_size: mss + 1,
            cause: Cause::Oversize as u8,
            wrapped: 1,
            padding: 0,
        };
        assert_eq!((*head, bytes.len()), (expected, limits::EXCEPTION_BYTES));
    });
}

fn outer_of(frame: &Frame) -> Packet {
    let link = EAST.link();
    Packet { fragment: 0x4000, ..Packet::new(link.source_ip, link.destination_ip, UDP, frame.0[34..].to_vec()) }
}

#[test]
fn headers_are_found_outside_the_linear_part() {
    on_tc_in_both_families(|rig, Fixture { caller, web, mapped, uplink, .. }| {
        rig.set_uplink(Uplink { mtu: 9000, ..uplink });
        let jumbo = |near| udp_with(near, web, &filler(8000)).with_options();
        let frame = EAST.sends(header(TO_GATEWAY, FAR, &[HERE]), &jumbo(caller));
        let sent = rig.transmit(BACKBONE, &frame.0, Offload { linear: 14, ..Offload::default() });
        assert_eq!(sent, [(UPLINK, to_router(&jumbo(mapped).routed()))]);
    });
}

#[test]
fn a_tag_that_the_kernel_has_stripped_still_counts() {
    let mut rig = Rig::lock(Hook::Tc);
    let tagged =
        |id| Frame::new(ALICE.mac, GATEWAY_MAC, 0x8100, &[&[0, id, 8, 0][..], &udp(CALLER, WEB).bytes()].concat());
    assert_eq!(transmit(&mut rig, ACCESS, &tagged(5)), []);
    assert_eq!(rig.observe(), Trace::default());
    assert_eq!(transmit(&mut rig, ACCESS, &tagged(0)), []);
    assert_eq!(rig.observe(), dropped(UnsupportedProtocol));
}

#[test]
fn a_link_may_be_a_layer_3_tunnel() {
    on_tc_in_both_families(|rig, Fixture { alice, caller, web, .. }| {
        let island = Neighbour { id: LOST, interface: LAYER_3, ..EAST };
        rig.insert("LINKS", island.key(), island.link());
        rig.insert("ROUTES", island.id, island.route());
        let (packet, inward) = (udp(web, caller), header(TO_CLIENT, LOST, &[HERE]));
        let bare = |frame: Frame| Frame(frame.0[14..].to_vec());
        assert_eq!(transmit(rig, LAYER_3, &bare(island.sends(inward, &packet))), [(ACCESS, alice.gets(&packet))]);

        let [request, reply] = [ECHO_REQUEST, ECHO_REPLY].map(|kind| header(kind, LOST, &[HERE]));
        let echo = transmit(rig, LAYER_3, &bare(island.sends(request, &packet)));
        assert_eq!(echo, [(LAYER_3, bare(island.gets(reply, &packet)))]);

        let both = header(TO_CLIENT, FAR, &[HERE, LOST]);
        let copy = bare(island.gets(pending(relayed(both), 0b10), &packet));
        assert_eq!(
            transmit(rig, BACKBONE, &EAST.sends(both, &packet)),
            [(ACCESS, alice.gets(&packet)), (LAYER_3, copy)]
        );
    });
}
