//! `association` handoff between Wi-Fi access points, where a roam has a gap: standby, replay and the reachability probe.

use baton_proto::{ClientReply, Event, Routing, Subject};
use baton_schema::{NodeId, Reason};
use baton_sim::{ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Sim, Traffic, community, millis, seconds};

use crate::{under, under_every_routing};

/// A gateway, and behind one relay two nodes with Wi-Fi. The client is at the first of those.
fn two_access_points(sim: &mut Sim, spec: ClientSpec) -> (ClientRef, [NodeRef; 2]) {
    let [_, relay, old] = sim.chain([NodeSpec::wifi().gateway(), NodeSpec::relay(), NodeSpec::wifi()]);
    let new = sim.node(NodeSpec::wifi());
    sim.link(relay, new, LinkSpec::RADIO);
    let client = sim.client_at(old, spec);
    sim.settle();
    (client, [old, new])
}

fn silent() -> ClientSpec {
    ClientSpec { roams_silently: true, ..ClientSpec::default() }
}

fn member() -> ClientSpec {
    ClientSpec { community: Some(1), ..ClientSpec::default() }
}

/// The serving set in a node's tables, with those members that only stand by.
fn listed_servers(sim: &Sim, node: NodeRef, client: ClientRef) -> Vec<NodeId> {
    let entry = sim.protocol(node).tables().clients.get(&sim.mac(client)).unwrap();
    entry.servers.into_iter().filter(|server| !server.is_none()).collect()
}

#[test]
fn what_comes_for_a_client_in_the_gap_of_a_roam_is_replayed() {
    for is_warned in [false, true] {
        under_every_routing(10, |mut sim| {
            let (client, [old, new]) = two_access_points(&mut sim, silent());
            for (node, gap_ms) in [(new, 30), (old, 300), (new, 100)] {
                let call = sim.call(client);
                sim.run(seconds(3));
                if is_warned {
                    sim.scan(client, node, -50);
                }
                let moment = millis(sim.rng().u64(100..120));
                sim.run(moment);
                sim.roam(client, node, millis(gap_ms));
                sim.run(seconds(1));

                let call = sim.hang_up(call);
                assert!(call.down.lost == 0 && call.down.duplicates <= 2, "{node:?} in {gap_ms} ms: {call:?}");
                // No mesh can save what the client sends while it has no access point.
                assert!(call.up.lost as u64 <= gap_ms.div_ceil(20), "{node:?} in {gap_ms} ms: {call:?}");
                assert_eq!(sim.serving(client), [node]);
            }
        });
    }
}

#[test]
fn a_node_that_hears_a_strong_probe_stands_by_for_a_while_and_delivers_nothing() {
    under(&[Routing::LinkState], 5, |mut sim| {
        let (client, [old, new]) = two_access_points(&mut sim, silent());
        let [old_id, new_id] = [old, new].map(|node| sim.protocol(node).id());
        let call = sim.call(client);
        sim.run(seconds(3));
        sim.scan(client, new, -80);
        sim.run(seconds(1));
        assert_eq!(listed_servers(&sim, old, client), [old_id]);

        sim.scan(client, new, -50);
        sim.run(seconds(1));
        assert_eq!(listed_servers(&sim, old, client), [old_id, new_id]);
        assert_eq!(sim.serving(client), [old]);

        sim.run_until(seconds(4), |sim| listed_servers(sim, old, client) == [old_id]);
        let call = sim.hang_up(call);
        assert_eq!((call.lost(), call.duplicates(), sim.handoffs(client)), (0, 0, 0));
    });
}

/// It sends nothing of its own accord, so only its answer to a probe shows that it has its keys.
#[test]
fn a_client_that_only_listens_is_probed_until_it_can_hear_and_then_loses_nothing() {
    under_every_routing(10, |mut sim| {
        let (listener, [old, new]) = two_access_points(&mut sim, silent());
        let speaker = sim.client_at(old, ClientSpec::default());
        sim.settle();
        let stream = sim.open(speaker, Traffic::Stream(listener));
        let moment = millis(sim.rng().u64(1000..1020));
        sim.run(moment);
        sim.tap();
        sim.roam(listener, new, millis(100));
        sim.run_until(millis(120), |sim| sim.serving(listener) == [new]);

        let probes = sim.replies_to(listener).filter(|(_, reply)| matches!(reply, ClientReply::Probe { .. })).count();
        assert!(probes >= 2, "the first probe comes before the client has its keys, yet there were {probes}");
        assert_eq!(sim.hang_up(stream).lost(), 0);
    });
}

#[test]
fn a_listener_that_changes_to_its_nodes_other_access_point_loses_nothing() {
    under_every_routing(5, |mut sim| {
        let (listener, [own, other]) = two_access_points(&mut sim, silent());
        let speaker = sim.client_at(other, ClientSpec::default());
        sim.settle();
        let stream = sim.open(speaker, Traffic::Stream(listener));
        let moment = millis(sim.rng().u64(1000..1020));
        sim.run(moment);
        sim.roam(listener, own, millis(100));
        sim.run(seconds(1));
        assert_eq!(sim.hang_up(stream).lost(), 0);
    });
}

#[test]
fn the_old_access_point_forgets_a_station_that_has_moved() {
    under_every_routing(3, |mut sim| {
        let (client, [old, new]) = two_access_points(&mut sim, silent());
        sim.associate(client, new);
        sim.run(millis(500));
        assert!(sim.lists_station(old, client));
        sim.run(seconds(1));
        assert!(!sim.lists_station(old, client) && sim.lists_station(new, client));
    });
}

#[test]
fn a_controller_that_starts_finds_a_silent_station_that_joined_while_it_was_dead() {
    under(&[Routing::LinkState], 5, |mut sim| {
        let (client, [old, new]) = two_access_points(&mut sim, silent());
        sim.kill(new);
        sim.associate(client, new);
        sim.power_off(old);
        sim.run(seconds(5));
        sim.restart(new);
        sim.run_until(seconds(10), |sim| sim.serving(client) == [new]);
    });
}

#[test]
fn a_client_with_a_weak_signal_is_asked_to_move_and_may_refuse() {
    for refuses_to_move in [false, true] {
        under(&[Routing::LinkState], 3, |mut sim| {
            sim.config.steer_stations = true;
            let (client, [old, new]) = two_access_points(&mut sim, ClientSpec { refuses_to_move, ..silent() });
            let call = sim.call(client);
            sim.scan(client, old, -78);
            sim.run(seconds(10));
            sim.scan(client, new, -55);
            sim.run(seconds(1));

            assert_eq!(sim.serving(client), [if refuses_to_move { old } else { new }]);
            assert_eq!(sim.hang_up(call).down.lost, 0);
        });
    }
}

#[test]
fn a_member_keeps_its_community_through_a_roam_and_stays_out_of_others_reach() {
    under_every_routing(5, |mut sim| {
        let (walker, [old, new]) = two_access_points(&mut sim, member());
        let [friend, stranger] = [member(), ClientSpec::default()].map(|spec| sim.client_at(old, spec));
        sim.settle();
        let calls = [friend, stranger].map(|caller| sim.open(caller, Traffic::Peer(walker)));
        sim.run(seconds(1));
        sim.associate(walker, new);
        sim.run(seconds(2));

        let [allowed, refused] = sim.hang_up_all(calls);
        // Until the new node serves it, what the walker sends counts as a non-member's. That is one packet at most.
        assert!(allowed.up.lost == 0 && allowed.down.lost <= 3 + 1, "{allowed:?}");
        assert!(refused.up.lost == refused.up.sent && refused.down.lost + 1 >= refused.down.sent, "{refused:?}");
        assert!(sim.drops(Reason::OtherCommunity) > 0);
    });
}

#[test]
fn a_node_that_does_not_know_every_client_finds_the_members_of_a_community() {
    under(&[Routing::OnDemand, Routing::Geographic], 3, |mut sim| {
        sim.config.geography.neighbourhood = 1;
        let (client, [old, new]) = two_access_points(&mut sim, member());
        sim.run(seconds(30));
        let id = community(1).id();
        assert_eq!(sim.protocol(new).members(id), []);

        sim.operate(new, Event::Seek(Subject::Community(id)));
        let member = (sim.mac(client), sim.protocol(old).id());
        sim.run_until(seconds(1), |sim| sim.protocol(new).members(id) == [member]);
    });
}
