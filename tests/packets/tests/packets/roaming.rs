//! What limits loss in a roam: the replay buffer, and diversions at a crossover.

use crate::prelude::*;

/// Each buffered packet and whether it was delivered, oldest first.
fn buffered(rig: &mut Rig) -> Vec<(Vec<u8>, bool)> {
    let mut entries = rig.entries::<ReplayKey, ReplayEntry>("REPLAY_BUFFER");
    entries.sort_by_key(|(_, entry)| entry.at);
    entries
        .iter()
        .map(|(_, entry)| (entry.frame[entry.start.into()..entry.end.into()].to_vec(), entry.delivered != 0))
        .collect()
}

#[test]
fn a_clients_last_packets_are_buffered() {
    in_both_families(|rig, Fixture { alice, server, caller, .. }| {
        change(rig, alice, |client| client.flags = Client::BUFFERS);
        let packets: Vec<_> = (0..limits::REPLAY_PER_CLIENT + 3).map(|port| udp((server, port), caller)).collect();
        for packet in &packets {
            rig.check(
                BACKBONE,
                &EAST.sends(header(TO_CLIENT, FAR, &[HERE]), packet),
                delivered(alice.gets(packet)).on_tc(),
            );
        }
        assert_eq!(buffered(rig), packets[3..].iter().map(|packet| (packet.bytes(), true)).collect::<Vec<_>>());
        assert!(rig.get::<_, Client>("CLIENTS", alice.mac).sources.contains(&FAR));
    });
}

#[test]
fn a_node_that_stands_by_only_buffers() {
    in_both_families(|rig, Fixture { bob, web, .. }| {
        change(rig, bob, |client| client.flags = Client::BUFFERS);
        let (small, jumbo) = (udp(web, (bob.ip, 1)), udp_with(web, (bob.ip, 1), &filler(2000)));
        let (alone, both) = (header(TO_CLIENT, FAR, &[HERE]), header(TO_CLIENT, FAR, &[EAST.id, HERE]));
        let held = Trace::default().and(Held).on_tc();
        let onward = EAST.gets(pending(relayed(both), 0b01), &small);
        rig.check(SHARED, &WEST.sends(both, &small), held.clone().and_cloned(onward));
        rig.check(SHARED, &WEST.sends(alone, &small), held);
        rig.check(SHARED, &WEST.sends(alone, &jumbo), dropped(HoldFull).on_tc());
        assert_eq!(buffered(rig), [(small.bytes(), false), (small.bytes(), false)]);
    });
}

#[test]
fn a_crossover_diverts_to_the_present_server() {
    in_both_families(|rig, Fixture { bob, web, .. }| {
        let (packet, stale) = (udp(web, (bob.ip, 1)), header(TO_CLIENT, WEST.id, &[PEER.id]));
        let arriving = WEST.sends(stale, &packet);
        rig.set_settings(Settings { flags: Settings::DIVERTING, ..settings() });
        rig.check(SHARED, &arriving, forwarded(PEER.gets(relayed(stale), &packet)));
        change(rig, bob, |client| client.flags = Client::DIVERTS);
        let diverted = pending(header(TO_CLIENT, WEST.id, &[PEER.id, EAST.id]), 0b10);
        rig.check(SHARED, &arriving, forwarded(EAST.gets(relayed(diverted), &packet)));
    });
}
