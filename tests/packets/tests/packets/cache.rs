//! The per-CPU lookup caches must never change what becomes of a packet.

use std::time::{Duration, Instant};

use crate::prelude::*;

/// Keeps the calling thread on one CPU, and so with one set of caches.
fn stay_on_this_cpu() {
    // SAFETY: zeros are an empty set, and the call gets the set's own size.
    let answer = unsafe {
        let mut set = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    assert_eq!(answer, 0);
}

#[test]
fn a_published_change_holds_from_the_next_packet_on() {
    stay_on_this_cpu();
    on_both_hooks(|rig| {
        let (packet, header) = (udp(CALLER, (BOB.ip, 1)), header(TO_CLIENT, HERE, &[EAST.id]));
        for next in [WEST, EAST].repeat(50) {
            rig.insert("ROUTES", EAST.id, next.route());
            assert_eq!(rig.receive(ACCESS, &ALICE.sends(&packet)).sent, [next.gets(header, &packet)]);
        }
    });
}

#[test]
fn an_unpublished_change_holds_once_the_clock_has_ticked() {
    stay_on_this_cpu();
    on_both_hooks(|rig| {
        let frame = ALICE.sends(&udp(CALLER, (CAROL.ip, 1)));
        assert_eq!(rig.receive(ACCESS, &frame).outcomes, [Delivered]);
        rig.insert_unpublished("ADDRESSES", ALICE.ip, BOB.mac);
        let start = Instant::now();
        while rig.receive(ACCESS, &frame).drops != [SpoofedSource] {
            assert!(start.elapsed() < Duration::from_secs(10), "the cache still gives the old entry");
        }
    });
}

#[test]
fn more_clients_than_slots_each_get_their_own() {
    stay_on_this_cpu();
    in_both_families(|rig, Fixture { family, public, web, came_in, .. }| {
        let stations = (10..210).map(|number| Station::new(number, ACCESS));
        let stations: Vec<_> =
            stations.map(|it| if family == Family::V4 { it } else { it.v6() }).zip(NAT_PORT..).collect();
        for (station, port) in &stations {
            rig.serve(*station, &[HERE]);
            rig.own_flow(flow_key(UDP, (station.ip, 1), web), *port);
        }
        for (station, port) in &stations {
            let (near, mapped) = ((station.ip, 1), (public, *port));
            rig.check(ACCESS, &station.sends(&udp(near, web)), sent_out(to_router(&udp(mapped, web).routed())));
            rig.check(UPLINK, &from_router(&udp(web, mapped)), delivered(station.gets(&udp(web, near))).and(came_in));
        }
    });
}
