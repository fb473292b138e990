//! What happens when a sender asks for too much, or the controller does not read.

use std::time::Instant;

use crate::prelude::*;

fn discover(mac: Mac) -> Frame {
    udp((NO_ADDRESS, 68), (Ip::v4([255; 4]), 67)).frame(mac, Mac::BROADCAST)
}

/// Sends the frames, and checks that a burst got through and after it no more than the rate.
#[track_caller]
fn assert_limited(rig: &mut Rig, frames: impl Iterator<Item = Frame>, burst: usize, per_second: f64) {
    let start = Instant::now();
    for frame in frames {
        rig.receive_unobserved(ACCESS, &frame);
    }
    // The programs' clock may be a tick, of up to 10 ms, behind.
    let most = burst + ((start.elapsed().as_secs_f64() + 0.01) * per_second) as usize;
    let trace = rig.observe();
    assert!((burst..=most).contains(&trace.raised.len()), "{} got through, not {burst} to {most}", trace.raised.len());
    assert!(!trace.drops.contains(&ControllerBusy));
}

#[test]
fn a_flood_costs_only_its_sender() {
    on_both_hooks(|rig| {
        let is_heard = |rig: &mut Rig, frame: &Frame| rig.receive(ACCESS, frame).outcomes == [Excepted];
        assert_limited(rig, std::iter::repeat_n(discover(ALICE.mac), 1000), 100, 250.0);
        assert!((0..100).any(|_| rig.receive(ACCESS, &discover(ALICE.mac)).drops == [RateLimited]));
        assert!(is_heard(rig, &discover(DAVE.mac)));

        assert_limited(rig, std::iter::repeat_n(ALICE.sends(&tcp(CALLER, WEB, ACK)), 1500), 500, 5000.0);
        assert!(is_heard(rig, &discover(DAVE.mac)));

        assert_limited(rig, (0..1500_u16).map(|n| discover(Mac([6, 0, 0, 0, (n >> 8) as u8, n as u8]))), 250, 1000.0);
        assert!(is_heard(rig, &discover(DAVE.mac)));

        // Reports of an unexpected client do not use up the same client's DHCP.
        assert_limited(rig, std::iter::repeat_n(BOB.sends(&udp((BOB.ip, 1), CALLER)), 1000), 1, 100.0);
        assert!(is_heard(rig, &discover(BOB.mac)));
    });
}

#[test]
fn held_packets_leave_room_for_dhcp_and_control() {
    let mut rig = Rig::lock(Hook::Tc);
    let held = ALICE.sends(&tcp_with(CALLER, WEB, ACK, 1, &[], &filler(1400)));
    for _ in 0..300 {
        rig.receive_unobserved(ACCESS, &held);
    }
    rig.receive_unobserved(ACCESS, &discover(DAVE.mac));
    rig.receive_unobserved(BACKBONE, &crate::backbone::control(0x81, [0xfe, 0x80], BACKBONE.mac()));
    let trace = rig.observe();
    assert!(trace.drops.contains(&ControllerBusy));
    assert_eq!(trace.drops.len() + trace.raised.len(), 302);
    assert_eq!((trace.raised[0].cause, trace.raised.last().unwrap().cause), (Cause::Control, Cause::Client));
}

#[test]
fn a_full_journal_does_not_stop_claims() {
    let mut rig = Rig::lock(Hook::Tc);
    rig.set_uplink(Uplink { flows_per_client: u32::MAX, ..uplink() });
    let frame = ALICE.sends(&udp(CALLER, WEB));
    for _ in 0..10_000 {
        rig.receive_unobserved(ACCESS, &frame);
        rig.clear::<FlowKey, Flow>("FLOWS");
        rig.clear::<ReturnKey, Return>("RETURNS");
    }
    rig.observe();
    rig.check(ACCESS, &frame, sent_out(to_router(&udp(MAPPED, WEB).routed())).and(Claimed).and_dropped(JournalFull));
}

#[test]
fn a_link_whose_interface_is_gone_costs_only_its_copy() {
    let mut rig = Rig::lock(Hook::Tc);
    let gone = LinkKey { ifindex: 99, ..WEST.key() };
    rig.insert("LINKS", gone, WEST.link());
    rig.insert("ROUTES", WEST.id, Route { link: gone, ..Route::default() });
    let (frame, packet) = (header(TO_CLIENT, FAR, &[HERE, WEST.id]), udp(WEB, CALLER));
    rig.check(BACKBONE, &EAST.sends(frame, &packet), delivered(ALICE.gets(&packet)).and_dropped(KernelRefused));
}
