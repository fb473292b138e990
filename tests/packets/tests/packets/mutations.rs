//! Mutated and random frames. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` turn this quick test into a long search.

use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};

use crate::prelude::*;

fn config() -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 4000;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(7647);
    }
    config
}

/// Good frames for every stage.
fn originals(family: Family) -> Vec<(Interface, Frame)> {
    let Fixture { alice, bob, carol, stranger, gateway, caller, web, mapped, .. } = Fixture::of(family);
    let kinds = |near: End, far: End| {
        let [first, later] = udp(near, far).fragments();
        let error = unreachable(near.0, &tcp(far, near, ACK), 20);
        [
            udp(near, far),
            syn(near, far, 0, 1460),
            ping(near, far.0),
            pong(near.0, far),
            error,
            first,
            later,
            tcp(near, far, ACK).with_options(),
        ]
    };
    let mut frames = vec![
        (ACCESS, arp(1, (ALICE.mac, ALICE.ip), (Mac::ZERO, GATEWAY), Mac::BROADCAST)),
        (ACCESS, crate::discovery::who_has_router(ALICE)),
        (ACCESS, stranger.sends(&udp((stranger.ip, 1), web))),
        (SHARED, crate::backbone::control(0x81, [0xfe, 0x80], SHARED.mac())),
    ];
    for far in [web, mapped, (bob.ip, 1), (gateway, 53)] {
        frames.extend(kinds(caller, far).map(|packet| (ACCESS, alice.sends(&packet))));
        frames.extend(kinds((carol.ip, 1), far).map(|packet| (SHARED, carol.sends(&packet))));
    }
    let (up, down) = (header(TO_GATEWAY, FAR, &[HERE]), header(TO_CLIENT, FAR, &[HERE, PEER.id, PEER6.id]));
    frames.extend(kinds(caller, web).map(|packet| (BACKBONE, EAST.sends(up, &packet))));
    frames.extend(kinds(caller, web).map(|packet| (TAP, injected(up, &packet))));
    frames.extend(kinds(web, caller).map(|packet| (SHARED, WEST.sends(down, &packet))));
    frames.extend(kinds(web, caller).map(|packet| (UPLINK, PEER6.sends(down, &packet))));
    frames.extend(kinds(web, caller).map(|packet| (UPLINK, from_router(&packet))));
    frames.extend(kinds(web, mapped).map(|packet| (UPLINK, from_router(&packet))));
    frames
}

fn mutated() -> impl Strategy<Value = (Interface, Frame)> {
    let byte = prop_oneof![
        any::<u8>(),
        0..9_u8,
        0x45..0x50_u8,
        select(&[ROUTING, FRAGMENT, ICMPV6, DESTINATION_OPTIONS, 0x60, 134][..])
    ];
    let changes = prop_oneof![9 => vec((0..200_usize, byte), 0..5), 1 => vec((14..200_usize, any::<u8>()), 200)];
    // The kernel does not start a test run on less than a whole IP header.
    let length = prop::option::weighted(0.2, 54..250_usize);
    (select(Family::ALL.map(originals).concat()), changes, length).prop_map(
        |((interface, mut frame), changes, length)| {
            frame.0.resize(length.unwrap_or(frame.0.len()), 0);
            for (offset, byte) in changes {
                let length = frame.0.len();
                frame.0[offset % length] = byte;
            }
            (interface, frame)
        },
    )
}

fn run(hook: Hook, is_routed: bool, interface: Interface, frame: &Frame) -> Trace {
    let mut rig = Rig::lock(hook);
    for Fixture { carol, caller, web, .. } in Family::ALL.map(Fixture::of) {
        rig.own_flow(flow_key(TCP, caller, web), NAT_PORT);
        rig.own_flow(flow_key(UDP, caller, web), NAT_PORT);
        rig.redirect_flow(flow_key(UDP, (carol.ip, 1), web), FAR);
    }
    if is_routed {
        rig.set_uplink(crate::routed::routed());
    }
    Trace { needed_tc: true, ..rig.receive(interface, frame) }
}

/// The sum over the IP header at `offset`, which is 0 if its checksum is right.
fn header_sum(frame: &Frame, offset: usize) -> u16 {
    checksum(&frame.0[offset..][..usize::from(frame.0[offset] & 15) * 4])
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_frame_breaks_the_rules((interface, frame) in mutated(), is_routed in prop::bool::weighted(0.2)) {
        let trace = run(Hook::Tc, is_routed, interface, &frame);
        prop_assert_eq!(&trace, &run(Hook::Xdp, is_routed, interface, &frame), "XDP and TC disagree");

        let is_counted = !trace.outcomes.is_empty() || !trace.drops.is_empty();
        prop_assert!(is_counted || trace.reached_host || interface == TAP, "lost without a count");
        prop_assert!(!trace.drops.contains(&KernelRefused));
        if trace.reached_host && matches!(interface, ACCESS | SHARED) {
            prop_assert!(matches!(frame.0[12], 0x81 | 0x88 | 0x89), "a client reached the host");
        }
        let is_v6 = trace.sent.last().is_some_and(|out| out.0[12..14] == [0x86, 0xdd]);
        if trace.outcomes.contains(&Delivered) && is_v6 && matches!(interface, ACCESS | UPLINK) && frame.0[20] != UDP {
            let out = &trace.sent.last().unwrap().0;
            prop_assert!(out[20] != ICMPV6 || !matches!(out[54], 133..=137), "neighbour discovery left its link");
        }
        if trace.outcomes.contains(&SentOut) && is_v6 {
            let source = Ip(trace.sent[0].0[22..38].try_into().unwrap());
            let is_proper = if is_routed { settings().clients[Family::V6].contains(source) } else { source == PUBLIC6 };
            prop_assert!(is_proper, "left from {}", source);
        } else if trace.outcomes.contains(&SentOut) {
            let out = &trace.sent[0];
            prop_assert_eq!(&out.0[26..30], octets(&PUBLIC), "left untranslated");
            let inner = if matches!(interface, BACKBONE | TAP) { 78 } else { 14 };
            prop_assert_eq!(header_sum(out, 14), header_sum(&frame, inner), "translation changed the sum");
        }
        if trace.outcomes.contains(&Forwarded) {
            let out = trace.sent.last().unwrap();
            let (field, uncounted) = if is_v6 { (18, 54) } else { (16, 14) };
            prop_assert!(is_v6 || header_sum(out, 14) == 0);
            prop_assert_eq!(usize::from(u16::from_be_bytes([out.0[field], out.0[field + 1]])), out.0.len() - uncounted);
        }
    }
}
