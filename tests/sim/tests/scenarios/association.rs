//! `association` handoff.

use baton_proto::Routing;
use baton_sim::{ClientSpec, LinkSpec, NodeSpec, Traffic, millis, seconds};

use crate::{under, under_every_routing};

fn silent() -> ClientSpec {
    ClientSpec { roams_silently: true, ..ClientSpec::default() }
}

#[test]
fn a_roam_loses_two_packets_at_most_towards_the_client_and_none_from_it() {
    under_every_routing(30, |mut sim| {
        let ap = NodeSpec::access_point();
        let [a, _, b, c] = sim.chain([ap, NodeSpec::relay().gateway(), ap, ap]);
        let client = sim.client_at(a, silent());
        sim.settle();
        // The second `c` is that node's other access point.
        for node in [b, c, c, a, c, b] {
            let call = sim.call(client);
            let moment = millis(sim.rng().u64(500..520));
            sim.run(moment);
            sim.associate(client, node);
            sim.run(millis(500));

            let call = sim.hang_up(call);
            assert!(call.down.lost <= 2 && call.up.lost == 0 && call.duplicates() == 0, "{call:?}");
            assert_eq!(sim.serving(client), [node]);
        }
    });
}

#[test]
fn a_client_that_hops_faster_than_the_news_ends_up_served_where_it_is() {
    under_every_routing(50, |mut sim| {
        let ap = NodeSpec::access_point();
        let row = sim.chain([ap.gateway(), ap, ap, ap, ap, ap]);
        let client = sim.client_at(row[0], ClientSpec::default());
        sim.converge();
        for _ in 0..10 {
            let (node, stay) = (row[sim.rng().usize(..row.len())], millis(sim.rng().u64(1..10)));
            sim.associate(client, node);
            sim.run(stay);
        }
        sim.settle_within(seconds(2));
    });
}

#[test]
fn two_clients_keep_their_call_while_both_roam() {
    under_every_routing(20, |mut sim| {
        let ap = NodeSpec::access_point();
        let [a, b, c, d] = sim.chain([ap.gateway(), ap, ap, ap]);
        let (alice, bob) = (sim.client_at(a, silent()), sim.client_at(d, silent()));
        sim.settle();
        let call = sim.open(alice, Traffic::Peer(bob));
        sim.run(seconds(1));
        sim.associate(alice, c);
        sim.associate(bob, b);
        sim.run(seconds(1));

        let call = sim.hang_up(call);
        // On demand, the first ring does not reach an old node that is two hops away.
        let most = if sim.config.routing == Routing::OnDemand { 4 } else { 2 };
        assert!(call.up.lost <= most && call.down.lost <= most, "{call:?}");
    });
}

/// The old node is dead, so it cannot send on what still comes for the client. The gateway's path forks elsewhere, so
/// the new node must know the stream's source too.
#[test]
fn the_crossover_diverts_a_stream_until_its_distant_source_has_heard_of_the_roam() {
    under(&[Routing::LinkState], 10, |mut sim| {
        let ap = NodeSpec::access_point();
        let [old, crossover, new, _] = sim.chain([ap, NodeSpec::relay(), ap, NodeSpec::relay().gateway()]);
        let distant = sim.node(ap);
        sim.cable(crossover, distant, LinkSpec { delay: millis(80), ..LinkSpec::CABLE });
        let [speaker, listener] = [distant, old].map(|node| sim.client_at(node, ClientSpec::default()));
        sim.settle();
        let stream = sim.open(speaker, Traffic::Stream(listener));
        let moment = millis(sim.rng().u64(3000..3020));
        sim.run(moment);
        sim.power_off(old);
        sim.associate(listener, new);
        sim.run(seconds(1));

        // The news takes 80 ms to reach the source, and eight packets are addressed to the old node meanwhile.
        let stream = sim.hang_up(stream);
        assert!(stream.lost() <= 1 && stream.duplicates() == 0, "{stream:?}");
    });
}

#[test]
fn a_busy_node_that_reads_news_of_an_earlier_roam_before_a_clients_frame_still_takes_the_client() {
    under(&[Routing::LinkState], 3, |mut sim| {
        let ap = NodeSpec::access_point();
        let [first, second, busy] = sim.chain([ap.gateway(), ap, ap]);
        let client = sim.client_at(first, ClientSpec::default());
        sim.settle();
        sim.pause(busy);
        for node in [second, busy] {
            sim.associate(client, node);
            sim.run(millis(50));
        }
        sim.resume(busy);
        sim.settle_within(millis(100));
    });
}
