//! First packets that wait in the controller: from a new address, and with no known client or route.

use crate::prelude::*;

fn reporting_misses(gateway: NodeId) -> Settings {
    Settings { flags: Settings::REPORT_MISSES, ..settings_for(gateway) }
}

/// A miss has only its overlay header filled in.
fn missed(header: Header, packet: &Packet) -> Trace {
    let frame = overlay(NO_ADDRESS, (NO_ADDRESS, 0), &header, &packet.bytes()).frame(Mac::ZERO, Mac::ZERO);
    excepted(Cause::Miss, frame)
}

#[test]
fn a_new_address_is_shown_whole_and_then_addressed() {
    in_both_families(|rig, Fixture { alice, bob, stranger, gateway, caller, web, mapped, mss, .. }| {
        let first = udp_with((stranger.ip, 1), web, &filler(300));
        for frame in [alice.sends(&first), stranger.sends(&first)] {
            rig.check(ACCESS, &frame, excepted(Cause::UnknownSource, frame.clone()));
        }
        rig.check(ACCESS, &first.frame(alice.mac, Mac::BROADCAST), dropped(NotForGateway));

        let again = |packet: &Packet| injected(header(FROM_CLIENT, HERE, &[]), packet);
        let to_bob = |mss| syn(caller, (bob.ip, 80), 0, mss);
        rig.table_of(
            TAP,
            [
                ("the outside", again(&udp(caller, web)), sent_out(to_router(&udp(mapped, web).routed())).and(Claimed)),
                (
                    "a client",
                    again(&to_bob(9000)),
                    forwarded(EAST.gets(header(TO_CLIENT, HERE, &[EAST.id]), &to_bob(mss))),
                ),
                ("a ping", again(&ping(caller, gateway)), delivered(alice.gets(&pong(gateway, caller)))),
                ("the gateway's SSH", again(&tcp(caller, (gateway, 22), SYN)), dropped(ForbiddenDestination)),
            ],
        );
    });
}

#[test]
fn what_is_not_known_is_a_miss_once() {
    in_both_families(|rig, Fixture { alice, bob, stranger, caller, web, mapped, came_in, .. }| {
        rig.set_settings(reporting_misses(LOST));
        rig.serve(bob, &[]);
        let (outward, unknown, away) = (udp(caller, web), udp(caller, (stranger.ip, 1)), udp(caller, (bob.ip, 1)));
        let (unaddressed, to_lost) = (header(FROM_CLIENT, HERE, &[]), header(TO_GATEWAY, HERE, &[LOST]));
        for (packet, header, reason) in
            [(&outward, to_lost, NoRoute), (&unknown, unaddressed, UnknownClient), (&away, unaddressed, ClientAway)]
        {
            rig.check(ACCESS, &alice.sends(packet), missed(header, packet));
            rig.check(TAP, &injected(last_attempt(header), packet), dropped(reason));
        }

        rig.own_flow(flow_key(UDP, (bob.ip, 1), web), NAT_PORT);
        let translated = missed(header(TO_CLIENT, HERE, &[]), &udp(web, (bob.ip, 1)));
        rig.check(UPLINK, &from_router(&udp(web, mapped)), translated.and(came_in));

        let to = |nodes: &[NodeId]| header(TO_CLIENT, WEST.id, nodes);
        let onward = EAST.gets(pending(relayed(to(&[LOST, FAR])), 0b10), &away);
        rig.table_of(
            SHARED,
            [
                ("at a relay", WEST.sends(to(&[LOST]), &away), missed(relayed(to(&[LOST])), &away)),
                ("one way is enough", WEST.sends(to(&[LOST, FAR]), &away), forwarded(onward).and_dropped(NoRoute)),
                ("it has left", WEST.sends(to(&[HERE]), &away), missed(pending(relayed(to(&[HERE])), 0), &away)),
                ("another has a copy", WEST.sends(pending(to(&[HERE, FAR]), 1), &away), dropped(ClientAway)),
                ("out of hops", WEST.sends(Header { hop_limit: 1, ..to(&[LOST]) }, &away), dropped(HopLimit)),
            ],
        );
    });
}

#[test]
fn routes_are_timestamped_only_while_misses_are_reported() {
    on_both_hooks(|rig| {
        for (settings, is_stamped) in [(settings_for(FAR), false), (reporting_misses(FAR), true)] {
            rig.set_settings(settings);
            rig.receive(ACCESS, &ALICE.sends(&udp(CALLER, WEB)));
            assert_eq!(rig.get::<_, Route>("ROUTES", FAR).used != 0, is_stamped);
        }
    });
}

#[test]
fn a_beacon_port_reports_whoever_sends_to_it() {
    on_both_hooks(|rig| {
        let port = SHARED.port();
        rig.insert("PORTS", SHARED.index, Port { flags: port.flags | Port::BEACON, ..port });
        let (bob, call) = (Station { interface: SHARED, ..BOB }, udp((BOB.ip, 1), CALLER));
        rig.table_of(
            SHARED,
            [
                ("to this node", bob.sends(&call), delivered(ALICE.gets(&call)).and_reported(&bob.sends(&call))),
                ("overheard", call.frame(BOB.mac, ROUTER_MAC), dropped(NotForGateway)),
                ("a stranger's broadcast", call.frame(STRANGER.mac, Mac::BROADCAST), dropped(NotForGateway)),
            ],
        );
    });
}
