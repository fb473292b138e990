//! Later fragments follow the first, in whatever order they come.

use crate::prelude::*;

#[test]
fn outward() {
    in_both_families(|rig, Fixture { alice, caller, web, mapped, .. }| {
        let [first, later] = udp(caller, web).fragments().map(|fragment| alice.sends(&fragment));
        let [first_out, later_out] = udp(mapped, web).routed().fragments().map(|part| sent_out(to_router(&part)));
        let another = alice.sends(&Packet { id: 9, ..udp(caller, web) }.fragments()[1]);
        rig.table_of(
            ACCESS,
            [
                ("early", later.clone(), excepted(Cause::EarlyFragment, later.clone())),
                ("the first", first, first_out.and(Claimed)),
                ("in its turn", later, later_out),
                ("of another packet", another.clone(), excepted(Cause::EarlyFragment, another)),
            ],
        );
    });
}

#[test]
fn redirected() {
    in_both_families(|rig, Fixture { alice, caller, web, .. }| {
        rig.redirect_flow(flow_key(UDP, caller, web), FAR);
        for fragment in udp(caller, web).fragments() {
            let onward = EAST.gets(header(TO_OWNER, HERE, &[FAR]), &fragment);
            rig.check(ACCESS, &alice.sends(&fragment), forwarded(onward).and(Redirected));
        }
    });
}

#[test]
fn inward() {
    in_both_families(|rig, Fixture { alice, public, caller, web, mapped, came_in, .. }| {
        rig.own_flow(flow_key(UDP, caller, web), NAT_PORT);
        let [first, later] = udp(web, mapped).fragments().map(|fragment| from_router(&fragment));
        let [first_in, later_in] = udp(web, caller).fragments().map(|part| delivered(alice.gets(&part)).and(came_in));
        let hosts = Packet { id: 9, ..udp(web, (public, 500)) }.fragments().map(|fragment| from_router(&fragment));
        rig.table_of(
            UPLINK,
            [
                ("early", later.clone(), to_host().and_excepted(Cause::EarlyFragmentFromUplink, later.clone())),
                ("the first", first, first_in),
                ("in its turn", later, later_in),
                ("the host's first", hosts[0].clone(), to_host()),
                ("the host's second", hosts[1].clone(), to_host()),
            ],
        );
    });
}

#[test]
fn hairpinned() {
    in_both_families(|rig, Fixture { alice, carol, public, caller, web, mapped, .. }| {
        rig.own_flow(flow_key(UDP, caller, web), 61_007);
        rig.own_flow(flow_key(UDP, (carol.ip, 1), web), NAT_PORT);
        let arrived = udp((public, 61_007), (carol.ip, 1)).routed().fragments();
        for (sent, arrived) in udp(caller, mapped).fragments().iter().zip(&arrived) {
            rig.check(ACCESS, &alice.sends(sent), delivered(carol.gets(arrived)));
        }
    });
}
