//! Tunnels whose outer header is IPv6, and packets that pass from one outer family to the other.

use aya::util::KernelVersion;

use crate::{
    attached::{transmit, unfinished},
    prelude::*,
};

#[test]
fn either_family_travels_in_either() {
    in_both_families(|rig, Fixture { alice, bob, caller, web, mapped, .. }| {
        let call = Packet { class: 0xb9, ..udp(caller, (bob.ip, 1)) };
        rig.serve(bob, &[PEER6.id]);
        let to_peer = header(TO_CLIENT, HERE, &[PEER6.id]);
        rig.check(ACCESS, &alice.sends(&call), forwarded(PEER6.gets(to_peer, &call)));
        let [fitting, over] = [1416, 1417].map(|length| udp_of(caller, (bob.ip, 1), length));
        rig.check(ACCESS, &alice.sends(&fitting), forwarded(PEER6.gets(to_peer, &fitting)));
        rig.check(ACCESS, &alice.sends(&over), excepted(Cause::Oversize, PEER6.gets(to_peer, &over)).with_mtu(1416));

        let (inward, tiny) = (header(TO_CLIENT, FAR, &[HERE]), udp_with(web, caller, &[]));
        rig.check(UPLINK, &PEER6.sends(inward, &tiny), delivered(alice.gets(&tiny)));
        rig.check(UPLINK, &PEER6.sends(inward, &tiny).patched(66, &[0]), dropped(UnknownLink).on_tc());
        rig.check(UPLINK, &PEER6.sends(Header { version: 0x81, ..inward }, &tiny), to_host());
        let out = sent_out(to_router(&udp(mapped, web).routed())).and(Claimed);
        rig.check(UPLINK, &PEER6.sends(header(TO_OWNER, FAR, &[HERE]), &udp(caller, web)), out);

        for (from, to) in [(EAST, PEER6), (PEER6, EAST), (PEER6, PEER6)] {
            let onward = header(TO_CLIENT, FAR, &[to.id]);
            rig.check(from.interface, &from.sends(onward, &call), forwarded(to.gets(relayed(onward), &call)));
        }
        let [request, reply] = [ECHO_REQUEST, ECHO_REPLY].map(|kind| header(kind, PEER6.id, &[HERE]));
        rig.check(UPLINK, &PEER6.sends(request, &call), answered(PEER6.gets(reply, &call)));
    });
}

#[test]
fn copies_and_redirects_change_their_outer_family() {
    in_both_families(|rig, Fixture { alice, caller, web, .. }| {
        let (packet, all) = (udp(web, caller), header(TO_CLIENT, FAR, &[PEER6.id, WEST.id, HERE]));
        let copy = |next: Neighbour, bits| next.gets(pending(relayed(all), bits), &packet);
        let expected = delivered(alice.gets(&packet)).and_cloned(copy(WEST, 0b010)).and_cloned(copy(PEER6, 0b001));
        rig.check(BACKBONE, &EAST.sends(all, &packet), expected);

        rig.redirect_flow(flow_key(UDP, caller, web), PEER6.id);
        let (packet, onward) = (udp(caller, web), relayed(header(TO_OWNER, FAR, &[PEER6.id])));
        let arriving = EAST.sends(header(TO_GATEWAY, FAR, &[HERE]), &packet);
        rig.check(BACKBONE, &arriving, forwarded(PEER6.gets(onward, &packet)).and(Redirected));
    });
}

/// The kernel looks for a next hop in the family that it takes the buffer to be of.
#[test]
fn the_kernel_knows_which_family_it_sends() {
    on_tc_in_both_families(|rig, Fixture { caller, web, mapped, uplink, .. }| {
        rig.set_uplink(Uplink { router_mac: Mac::ZERO, ..uplink });
        let packet = udp(caller, web);
        for from in [EAST, PEER6] {
            let sent = transmit(rig, from.interface, &from.sends(header(TO_OWNER, FAR, &[HERE]), &packet));
            assert_eq!(sent, [(UPLINK, to_router(&udp(mapped, web).routed()))]);
            for to in [PEER, PEER6] {
                rig.insert(
                    "LINKS",
                    to.key(),
                    Link { destination_mac: Mac::ZERO, flags: Link::UNRESOLVED, ..to.link() },
                );
                let onward = header(TO_OWNER, FAR, &[to.id]);
                let sent = transmit(rig, from.interface, &from.sends(onward, &packet));
                assert_eq!(sent, [(UPLINK, to.gets(relayed(onward), &packet))]);
            }
        }
    });
}

/// Gives each interface's TCP payloads, joined. They are the last `size` bytes of each frame.
fn payloads(sent: &[(Interface, Frame)], interface: Interface, size: usize) -> Vec<u8> {
    sent.iter()
        .filter(|(out, _)| *out == interface)
        .flat_map(|(_, frame)| &frame.0[frame.0.len() - size..])
        .copied()
        .collect()
}

#[test]
fn a_batch_is_segmented_correctly_for_each_copy() {
    on_tc_in_both_families(|rig, Fixture { family, alice, carol, caller, .. }| {
        let (data, far) = (filler(5000), (carol.ip, 80));
        let (batch, offload) = unfinished(tcp_with(far, caller, ACK, 1, &[], &data));
        let mut orders = vec![[PEER6.id, EAST.id, HERE], [EAST.id, PEER6.id, HERE]];
        if KernelVersion::current().unwrap() < KernelVersion::new(6, 3, 0) {
            // There a batch's outer family can change only to its own, as the manual says.
            orders = vec![orders[family as usize]];
        }
        for servers in orders {
            rig.serve(alice, &servers);
            let sent = rig.transmit(SHARED, &carol.sends(&batch).0, Offload { segment_size: 1000, ..offload });
            let first = Packet { id: batch.id, ..tcp_with(far, caller, ACK, 1, &[], &data[..1000]) };
            let bit = if servers[0] == PEER6.id { 0b01 } else { 0b10 };
            let encapsulated = PEER6.gets(pending(header(TO_CLIENT, HERE, &servers), bit), &first);
            for expected in [(ACCESS, alice.gets(&first)), (UPLINK, encapsulated)] {
                assert!(sent.contains(&expected), "{expected:?} is not among {sent:?}");
            }
            for interface in [ACCESS, BACKBONE, UPLINK] {
                assert_eq!(payloads(&sent, interface, 1000), data, "on {interface:?}");
            }
        }
    });
}
