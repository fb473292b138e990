//! Later fragments follow the first, in whatever order they come.

use crate::prelude::*;

#[test]
fn outward() {
    on_both_hooks(|rig| {
        let [first, later] = udp(CALLER, WEB).fragments().map(|fragment| ALICE.sends(&fragment));
        let [first_out, later_out] = udp(MAPPED, WEB).routed().fragments().map(|part| sent_out(to_router(&part)));
        let another = ALICE.sends(&Packet { id: 9, ..udp(CALLER, WEB) }.fragments()[1]);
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
    on_both_hooks(|rig| {
        rig.redirect_flow(flow_key(UDP, CALLER, WEB), FAR);
        for fragment in udp(CALLER, WEB).fragments() {
            let onward = EAST.gets(header(TO_OWNER, HERE, &[FAR]), &fragment);
            rig.check(ACCESS, &ALICE.sends(&fragment), forwarded(onward).and(Redirected));
        }
    });
}

#[test]
fn inward() {
    on_both_hooks(|rig| {
        rig.own_flow(flow_key(UDP, CALLER, WEB), NAT_PORT);
        let [first, later] = udp(WEB, MAPPED).fragments().map(|fragment| from_router(&fragment));
        let [first_in, later_in] = udp(WEB, CALLER).fragments().map(|part| delivered(ALICE.gets(&part)).and(CameIn));
        let hosts = Packet { id: 9, ..udp(WEB, (PUBLIC, 500)) }.fragments().map(|fragment| from_router(&fragment));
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
    on_both_hooks(|rig| {
        rig.own_flow(flow_key(UDP, CALLER, WEB), 61_007);
        rig.own_flow(flow_key(UDP, (CAROL.ip, 1), WEB), NAT_PORT);
        let arrived = udp((PUBLIC, 61_007), (CAROL.ip, 1)).routed().fragments();
        for (sent, arrived) in udp(CALLER, MAPPED).fragments().iter().zip(&arrived) {
            rig.check(ACCESS, &ALICE.sends(sent), delivered(CAROL.gets(arrived)));
        }
    });
}
