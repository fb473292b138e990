//! `steered` handoff.

use std::time::Duration;

use baton_proto::{ClientReply, DhcpAnswer, Steering};
use baton_sim::{ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Signal, Sim, millis, seconds};

use crate::{WARM_UP, under_every_routing};

/// A client beside `old`. `old` and `new` hear each other, and reach the gateway through one relay.
struct Fork {
    sim: Sim,
    client: ClientRef,
    old: NodeRef,
    new: NodeRef,
}

fn fork(mut sim: Sim, spec: ClientSpec) -> Fork {
    let [_, relay, old, new] =
        sim.chain([NodeSpec::relay().gateway(), NodeSpec::relay(), NodeSpec::steered(), NodeSpec::steered()]);
    sim.link(relay, new, LinkSpec::RADIO);
    let client = sim.client_at(old, spec);
    sim.settle();
    Fork { sim, client, old, new }
}

impl Fork {
    /// The old node's broadcast loss rises from 20% to 75% and then it is out of range; the new node's goes as given.
    fn walk(&mut self, overlap: Duration, (first, last): (f64, f64)) {
        const STEPS: u32 = 80;
        for step in 0..STEPS {
            let along = f64::from(step) / f64::from(STEPS - 1);
            self.sim.set_signal(self.client, self.old, Signal::losing_broadcasts(0.2 + 0.55 * along));
            self.sim.set_signal(self.client, self.new, Signal::losing_broadcasts(first + (last - first) * along));
            self.sim.run(overlap / STEPS);
        }
        self.sim.set_signal(self.client, self.old, Signal::NONE);
        self.sim.run(seconds(2));
    }

    fn expect_lossless_walk(mut self, overlap: Duration, new_loss: (f64, f64)) {
        let calls = [self.sim.call(self.client), self.sim.connect(self.client)];
        self.sim.run(seconds(3));
        self.sim.tap();
        self.walk(overlap, new_loss);

        let [call, download] = self.sim.hang_up_all(calls);
        assert_eq!((call.lost(), download.lost()), (0, 0));
        assert!(call.duplicates() <= 10, "{call:?}");
        assert_eq!(self.sim.repeated_crossings(), 0);
        assert_eq!(self.sim.serving(self.client), [self.new]);
        assert_eq!(self.sim.handoffs(self.client), 1);
    }
}

#[test]
fn a_walk_towards_a_clear_node_loses_nothing() {
    for loss in [0.0, 0.1, 0.2] {
        under_every_routing(50, |sim| fork(sim, ClientSpec::default()).expect_lossless_walk(seconds(8), (loss, loss)));
    }
}

#[test]
fn a_walk_towards_a_node_that_only_slowly_gets_clear_loses_nothing() {
    under_every_routing(100, |sim| fork(sim, ClientSpec::default()).expect_lossless_walk(seconds(8), (0.75, 0.2)));
}

#[test]
fn a_walk_there_and_straight_back_loses_nothing() {
    under_every_routing(30, |sim| {
        let mut fork = fork(sim, ClientSpec::default());
        let call = fork.sim.call(fork.client);
        for _ in 0..2 {
            fork.walk(seconds(8), (0.75, 0.2));
            (fork.old, fork.new) = (fork.new, fork.old);
        }
        assert_eq!((fork.sim.hang_up(call).lost(), fork.sim.handoffs(fork.client)), (0, 2));
    });
}

#[test]
fn a_client_that_ignores_renewal_times_walks_as_well() {
    let spec = ClientSpec { ignores_renewal_times: true, ..ClientSpec::default() };
    under_every_routing(20, |sim| fork(sim, spec).expect_lossless_walk(seconds(8), (0.1, 0.1)));
}

/// Its unicast answers show no fading until unicast itself fails, so it can only be moved then.
#[test]
fn a_client_that_ignores_probes_for_all_is_found_by_the_next_node() {
    under_every_routing(30, |sim| {
        let spec = ClientSpec { ignores_probes_for_all: true, ..ClientSpec::default() };
        let mut fork = fork(sim, spec);
        let call = fork.sim.call(fork.client);
        fork.sim.run(seconds(3));
        // The next node knows of such a client only from its one DHCP heartbeat in the overlap, so it must hear that.
        fork.walk(seconds(8), (0.0, 0.0));

        let call = fork.sim.hang_up(call);
        assert!(call.longest_gap() <= millis(2100), "{call:?}");
        assert_eq!(fork.sim.serving(fork.client), [fork.new]);
    });
}

#[test]
fn the_papers_constants_hand_off_on_the_dhcp_heartbeat_alone() {
    under_every_routing(30, |mut sim| {
        // A decay of 0.85 in each heartbeat halves a weight in 4.27 of them.
        sim.config.steering = Steering {
            heartbeat: seconds(2),
            probe_interval: Duration::ZERO,
            half_life: millis(8530),
            threshold_percent: 12,
            confidence: 0.0,
        };
        let mut fork = fork(sim, ClientSpec::default());
        let call = fork.sim.call(fork.client);
        fork.sim.tap();
        fork.walk(seconds(120), (0.0, 0.0));

        assert_eq!(fork.sim.hang_up(call).lost(), 0);
        assert_eq!(fork.sim.serving(fork.client), [fork.new]);
        assert!(
            !fork
                .sim
                .replies_to(fork.client)
                .any(|(_, reply)| matches!(reply, ClientReply::Probe { for_all: true, .. }))
        );
    });
}

/// Ten minutes of a call between two nodes, whose losses are set anew each second.
fn stay_between_two_nodes(mut sim: Sim, mean_loss: f64, wander: f64) {
    let nodes = sim.chain([NodeSpec::steered().gateway(), NodeSpec::steered()]);
    let client = sim.client_at(nodes[0], ClientSpec::default());
    sim.settle();
    sim.call(client);
    for _ in 0..600 {
        for node in nodes {
            let loss = mean_loss + wander * (2.0 * sim.rng().f64() - 1.0);
            sim.set_signal(client, node, Signal::losing(loss));
        }
        sim.run(seconds(1));
    }
    assert!(sim.handoffs(client) <= 1, "{} handoffs at a loss of {mean_loss}", sim.handoffs(client));
}

#[test]
fn a_client_between_equal_nodes_is_handed_off_once_at_most() {
    for loss in [0.1, 0.2, 0.3, 0.4, 0.5, 0.6] {
        under_every_routing(3, |sim| stay_between_two_nodes(sim, loss, 0.0));
    }
}

#[test]
fn a_client_between_nodes_whose_losses_wander_is_handed_off_once_at_most() {
    for loss in [0.1, 0.3, 0.5] {
        under_every_routing(3, |sim| stay_between_two_nodes(sim, loss, 0.1));
    }
}

#[test]
fn of_eight_nodes_that_hear_a_client_two_at_most_answer_it() {
    under_every_routing(50, |mut sim| {
        // Nodes that hear one client must be in each other's neighbourhood.
        sim.config.geography.neighbourhood = 7;
        let [gateway] = sim.chain([NodeSpec::relay().gateway()]);
        let nodes = sim.chain([NodeSpec::steered(); 8]);
        sim.link(gateway, nodes[0], LinkSpec::RADIO);
        sim.settle();
        sim.tap();
        let client = sim.client(ClientSpec::default());
        for node in nodes {
            sim.set_signal(client, node, Signal::PERFECT);
        }
        sim.settle();
        let is_offer = |reply: &ClientReply| matches!(reply, ClientReply::Dhcp { answer: DhcpAnswer::Offer(_), .. });
        let offers = sim.replies_to(client).filter(|(_, reply)| is_offer(reply)).count();
        assert!((1..=2).contains(&offers), "{offers} offers");

        let server = sim.serving(client)[0];
        sim.tap();
        sim.flush_arp(client);
        sim.run(seconds(20));
        let answers = sim.replies_to(client).filter(|(_, reply)| matches!(reply, ClientReply::Answer { .. })).count();
        assert!((1..=2).contains(&answers), "{answers} answers to ARP");
        assert_eq!(sim.steered_at(client), Some(server));
    });
}

#[test]
fn a_new_client_is_taken_from_a_node_that_heard_only_its_first_word() {
    under_every_routing(20, |mut sim| {
        let [far, near] = sim.chain([NodeSpec::steered().gateway(), NodeSpec::steered()]);
        sim.run(WARM_UP);
        let client = sim.client_at(far, ClientSpec::default());
        sim.run_until(seconds(1), |sim| sim.serving(client) == [far]);
        sim.set_signal(client, far, Signal::losing_broadcasts(1.0));
        sim.set_signal(client, near, Signal::PERFECT);
        sim.settle_within(seconds(10));
    });
}

#[test]
fn another_node_takes_over_within_two_seconds_when_the_serving_one_dies() {
    under_every_routing(50, |sim| {
        let Fork { mut sim, client, old, new } = fork(sim, ClientSpec::default());
        sim.set_signal(client, new, Signal::losing(0.3));
        let call = sim.call(client);
        sim.run(seconds(5));
        sim.power_off(old);
        sim.run(seconds(10));

        let call = sim.hang_up(call);
        assert!(call.longest_gap() <= seconds(2), "{call:?}");
        assert_eq!((sim.serving(client), sim.handoffs(client)), (&[new][..], 1));
    });
}

#[test]
fn a_stopping_node_hands_its_client_over_without_loss() {
    under_every_routing(30, |sim| {
        let Fork { mut sim, client, old, new } = fork(sim, ClientSpec::default());
        sim.set_signal(client, new, Signal::losing_broadcasts(0.3));
        let call = sim.call(client);
        sim.run(seconds(5));
        sim.stop(old);
        sim.run(seconds(3));

        assert_eq!(sim.hang_up(call).lost(), 0);
        assert_eq!(sim.serving(client), [new]);
    });
}

#[test]
fn a_node_without_a_gateway_never_takes_a_client() {
    for ignores_probes_for_all in [false, true] {
        under_every_routing(10, |mut sim| {
            let (connected, stranded) = (sim.node(NodeSpec::steered().gateway()), sim.node(NodeSpec::steered()));
            let client = sim.client_at(connected, ClientSpec { ignores_probes_for_all, ..ClientSpec::default() });
            sim.settle();
            sim.set_signal(client, connected, Signal::losing_broadcasts(0.3));
            sim.set_signal(client, stranded, Signal::PERFECT);
            let call = sim.call(client);
            sim.run(seconds(60));

            assert_eq!(sim.hang_up(call).lost(), 0);
            assert_eq!(sim.handoffs(client), 0);
        });
    }
}

#[test]
fn a_client_leaves_a_node_that_has_lost_its_gateway() {
    under_every_routing(30, |sim| {
        let Fork { mut sim, client, old, new } = fork(sim, ClientSpec::default());
        sim.set_signal(client, new, Signal::losing(0.3));
        let call = sim.call(client);
        sim.run(seconds(5));
        sim.partition(&[old]);
        sim.run(seconds(20));

        let call = sim.hang_up(call);
        assert!(call.longest_gap() <= seconds(2), "{call:?}");
        assert_eq!(sim.steered_at(client), Some(new));
    });
}
