//! New flows: their ports, their records and their limits.

use std::{
    collections::BTreeSet,
    net::{TcpListener, UdpSocket},
};

use crate::prelude::*;

fn public_port(trace: &Trace) -> u16 {
    let frame = &trace.sent[0].0;
    let port = if frame[14] >> 4 == 4 { 34 } else { 54 };
    u16::from_be_bytes([frame[port], frame[port + 1]])
}

fn any_address(family: Family) -> &'static str {
    if family == Family::V4 { "0.0.0.0" } else { "::" }
}

#[test]
fn a_claim_is_recorded_once() {
    in_both_families(|rig, Fixture { alice, server, caller, web, mapped, mss, .. }| {
        let out = sent_out(to_router(&syn(mapped, web, 0, mss).routed()));
        rig.check(ACCESS, &alice.sends(&syn(caller, web, 0, 1460)), out.clone().and(Claimed));
        rig.check(ACCESS, &alice.sends(&syn(caller, web, 0, 1460)), out);

        let key = flow_key(TCP, caller, web);
        let flow: Flow = rig.get("FLOWS", key);
        assert_eq!(
            (flow.owner, flow.remote, flow.remote_port, flow.public_port),
            (NodeId::NONE, server, 443, NAT_PORT)
        );
        let back: Return = rig.get("RETURNS", ReturnKey::of(&key, NAT_PORT));
        assert_eq!((back.client, back.client_port), caller);
        assert_eq!(rig.journal(), [FlowOpened { key, remote: server }]);
        assert_eq!(rig.get::<_, u32>("FLOW_COUNTS", alice.ip), 1);
    });
}

#[test]
fn a_claim_that_xdp_cannot_send_is_not_made_twice() {
    on_both_hooks(|rig| {
        rig.set_uplink(Uplink { flags: 0, ..uplink() });
        let out = sent_out(to_router(&udp(MAPPED, WEB).routed())).and(Claimed).on_tc();
        rig.check(ACCESS, &ALICE.sends(&udp(CALLER, WEB)), out);
        assert_eq!(rig.journal().len(), 1);
    });
}

#[test]
fn one_client_port_keeps_one_public_port() {
    in_both_families(|rig, Fixture { alice, server, caller, uplink, .. }| {
        rig.set_uplink(Uplink { port_count: 4000, ..uplink });
        for make in [udp, |near, far| tcp(near, far, SYN)] {
            let remotes = (1..20).map(|host| (beside(server, host), 1000 + u16::from(host)));
            let ports = remotes.map(|remote| public_port(&rig.receive(ACCESS, &alice.sends(&make(caller, remote)))));
            assert_eq!(ports.collect::<BTreeSet<_>>().len(), 1);
        }
    });
}

#[test]
fn every_port_is_used_except_the_hosts() {
    in_both_families(|rig, Fixture { alice, web, family, uplink, .. }| {
        rig.set_uplink(Uplink { port_count: 60, ..uplink });
        let _listener = UdpSocket::bind((any_address(family), NAT_PORT + 59)).unwrap();
        let from = |port| alice.sends(&udp((alice.ip, port), web));
        let ports: BTreeSet<_> = (1..60).map(|port| public_port(&rig.receive(ACCESS, &from(port)))).collect();
        assert_eq!(ports, (NAT_PORT..NAT_PORT + 59).collect());
        rig.check(ACCESS, &from(60), dropped(NatPortsExhausted));
    });
}

#[test]
fn an_unsolicited_syn_gets_no_reset_unless_the_host_listens() {
    in_both_families(|rig, Fixture { web, mapped, family, .. }| {
        let early = from_router(&tcp(web, mapped, SYN));
        rig.check(UPLINK, &early, dropped(NoFlow));
        let _listener = TcpListener::bind((any_address(family), NAT_PORT)).unwrap();
        rig.check(UPLINK, &early, to_host());
    });
}

#[test]
fn a_client_has_a_limit_of_its_own() {
    in_both_families(|rig, Fixture { alice, carol, caller, web, mapped, uplink, .. }| {
        rig.insert("FLOW_COUNTS", alice.ip, uplink.flows_per_client);
        rig.check(ACCESS, &alice.sends(&udp(caller, web)), dropped(ClientFlowLimit));
        let out = sent_out(to_router(&udp(mapped, web).routed())).and(Claimed);
        rig.check(SHARED, &carol.sends(&udp((carol.ip, 1), web)), out);
    });
}

#[test]
fn a_full_table_refuses_and_keeps_what_it_has() {
    on_both_hooks(|rig| {
        let key = |port| flow_key(TCP, CALLER, (SERVER, port as u16));
        for port in 0..Rig::FLOWS {
            rig.redirect_flow(key(port), FAR);
        }
        rig.check(ACCESS, &ALICE.sends(&udp(CALLER, WEB)), dropped(FlowTableFull));
        assert_eq!(rig.entries::<ReturnKey, Return>("RETURNS"), [], "the reserved port is given back");

        for port in 0..Rig::FLOWS {
            rig.own_flow(key(port), NAT_PORT);
        }
        rig.check(ACCESS, &ALICE.sends(&udp(CALLER, WEB)), dropped(FlowTableFull));
        assert_eq!(rig.entries::<FlowKey, Flow>("FLOWS").len(), Rig::FLOWS as usize);

        for client in 0..Rig::FLOWS {
            rig.insert("FLOW_COUNTS", if client == 0 { ALICE.ip } else { Ip::v4(client.to_be_bytes()) }, 0_u32);
        }
        rig.check(SHARED, &CAROL.sends(&udp((CAROL.ip, 1), WEB)), dropped(TableFull));
    });
}

#[test]
fn cores_that_race_for_a_flow_agree_on_it() {
    let mut rig = Rig::lock(Hook::Tc);
    for _ in 0..20 {
        rig.reset();
        rig.set_uplink(Uplink { port_count: 4000, ..uplink() });
        let frames: Vec<_> = (1..=100).map(|port| ALICE.sends(&udp((ALICE.ip, port), WEB))).collect();
        let (arrivals, shared) = (std::sync::atomic::AtomicUsize::new(0), &*rig);
        let race = || {
            for (index, frame) in frames.iter().enumerate() {
                // Waiting without sleeping keeps the two within a microsecond of each other.
                arrivals.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
                let since = std::time::Instant::now();
                while arrivals.load(std::sync::atomic::Ordering::SeqCst) < 2 * (index + 1) {
                    if since.elapsed().as_micros() > 100 {
                        break;
                    }
                }
                shared.time(ACCESS, frame);
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(race);
            race();
        });
        let flows = rig.entries::<FlowKey, Flow>("FLOWS");
        assert_eq!(
            (flows.len(), rig.entries::<ReturnKey, Return>("RETURNS").len(), rig.journal().len()),
            (100, 100, 100)
        );
        for (key, flow) in flows {
            assert_eq!(
                rig.get::<_, Return>("RETURNS", ReturnKey::of(&key, flow.public_port)).client_port,
                key.client_port
            );
        }
        assert_eq!(rig.observe().drops, []);
    }
}
