//! `beacon` handoff, under every routing.

use std::time::Duration;

use baton_proto::{ClientReply, DhcpAnswer, Routing};
use baton_schema::{Family, Ip};
use baton_sim::{
    ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Provider, Signal, Sim, Stack, Traffic, millis, seconds,
};

use crate::{WARM_UP, under, under_every_routing};

/// Geographic routing probes for a silent client only where it last spoke.
const PROBING_EVERYWHERE: &[Routing] = &[Routing::LinkState, Routing::OnDemand];

fn fixed(host: u8) -> ClientSpec {
    ClientSpec { fixed_address: Some(Ip::v4([10, 224, 0, host])), ..ClientSpec::default() }
}

/// Three nodes in a row, each of them linked to the gateway.
fn row(sim: &mut Sim, interval: Duration) -> [NodeRef; 3] {
    sim.config.beacon.interval = interval;
    let gateway = sim.node(NodeSpec::relay().gateway_with(Provider { ipv6: true, ..Provider::default() }));
    let nodes = sim.chain([NodeSpec::beacon(); 3]);
    for node in nodes {
        sim.link(gateway, node, LinkSpec::RADIO);
    }
    sim.run(WARM_UP);
    nodes
}

fn in_range_of(sim: &mut Sim, spec: ClientSpec, nodes: &[NodeRef]) -> ClientRef {
    let client = sim.client(spec);
    for &node in nodes {
        sim.set_signal(client, node, Signal::PERFECT);
    }
    sim.settle();
    sim.run(seconds(2));
    client
}

#[test]
fn a_client_that_follows_every_beacon_loses_nothing() {
    for spec in [fixed(9), ClientSpec::default(), ClientSpec { stack: Stack::Ipv6, ..ClientSpec::default() }] {
        under_every_routing(5, |mut sim| {
            let nodes = row(&mut sim, millis(600));
            let client = in_range_of(&mut sim, spec, &nodes);
            let calls = [sim.call(client), sim.connect(client)];
            sim.run(seconds(20));

            assert!(sim.handoffs(client) >= 30, "{} handoffs", sim.handoffs(client));
            assert_eq!(sim.hang_up_all(calls).map(|call| (call.lost(), call.duplicates())), [(0, 0); 2]);
        });
    }
}

#[test]
fn a_hard_handoff_takes_under_half_a_second_however_rare_the_beacons() {
    under_every_routing(20, |mut sim| {
        let [old, new, _] = row(&mut sim, seconds(10));
        let client = in_range_of(&mut sim, fixed(9), &[old]);
        let call = sim.call(client);
        let stay = millis(sim.rng().u64(1000..3000));
        sim.run(stay);
        sim.place(client, new);
        sim.run(seconds(2));

        assert_eq!(sim.serving(client), [new]);
        let call = sim.hang_up(call);
        assert!(call.longest_gap() < millis(500), "{call:?}");
    });
}

#[test]
fn a_silent_client_is_forgotten_and_then_found_with_the_first_packet() {
    for family in Family::ALL {
        under(PROBING_EVERYWHERE, 10, |mut sim| {
            let [a, b, c] = row(&mut sim, seconds(1));
            let [caller, sleeper] = [(a, 8), (b, 9)]
                .map(|(node, host)| in_range_of(&mut sim, ClientSpec { stack: Stack::Dual, ..fixed(host) }, &[node]));
            assert_eq!(sim.serving(sleeper), []);
            sim.place(sleeper, c);
            sim.run(seconds(20));

            let call = sim.open_over(family, caller, Traffic::Stream(sleeper));
            sim.run(seconds(5));
            assert_eq!(sim.serving(sleeper), [c], "a client that only listens stays served");
            let call = sim.hang_up(call);
            assert!(call.up.sent > 200 && call.lost() == 0, "{call:?}");
        });
    }
}

#[test]
fn a_client_that_has_never_spoken_is_found() {
    under(PROBING_EVERYWHERE, 10, |mut sim| {
        let [a, b, c] = row(&mut sim, seconds(1));
        let caller = in_range_of(&mut sim, fixed(8), &[a]);
        let sleeper = in_range_of(&mut sim, ClientSpec { roams_silently: true, ..fixed(9) }, &[b, c]);
        assert!([a, b, c].iter().all(|node| sim.protocol(*node).tables().clients.get(&sim.mac(sleeper)).is_none()));

        let call = sim.open(caller, Traffic::Stream(sleeper));
        sim.run(seconds(2));
        assert_eq!(sim.hang_up(call).lost(), 0);
    });
}

#[test]
fn of_eight_nodes_that_hear_a_client_two_at_most_answer_it() {
    under_every_routing(20, |mut sim| {
        let nodes = [(); 8].map(|()| sim.node(NodeSpec::beacon()));
        let gateway = sim.node(NodeSpec::relay().gateway());
        for node in nodes {
            sim.link(gateway, node, LinkSpec::RADIO);
        }
        sim.settle();
        sim.tap();
        let client = in_range_of(&mut sim, ClientSpec::default(), &nodes);
        let is_offer = |reply: &ClientReply| matches!(reply, ClientReply::Dhcp { answer: DhcpAnswer::Offer(_), .. });
        let offers = sim.replies_to(client).filter(|(_, reply)| is_offer(reply)).count();
        assert!((1..=2).contains(&offers), "{offers} offers");
    });
}

#[test]
fn a_node_that_is_all_alone_draws_no_client() {
    let mut sim = Sim::new(0);
    sim.config.routing = Routing::OnDemand;
    let [near, ..] = row(&mut sim, millis(200));
    let client = in_range_of(&mut sim, fixed(9), &[near]);
    let call = sim.call(client);
    let alone = sim.node(NodeSpec::beacon());
    sim.run(seconds(1));
    sim.set_signal(client, alone, Signal::PERFECT);
    sim.run(seconds(20));
    assert_eq!((sim.hang_up(call).lost(), sim.handoffs(client)), (0, 0));
}

#[test]
fn an_idle_client_soon_renews_its_lease_rarely() {
    under_every_routing(2, |mut sim| {
        let nodes = row(&mut sim, seconds(1));
        let client = in_range_of(&mut sim, ClientSpec::default(), &nodes);
        sim.run(seconds(300));
        sim.tap();
        sim.run(seconds(300));
        let renewals = sim.replies_to(client).filter(|(_, reply)| matches!(reply, ClientReply::Dhcp { .. })).count();
        assert!((2..=3).contains(&renewals), "{renewals} renewals");
    });
}
