//! Recordings, and other keys.

use baton_proto::Notice;
use baton_schema::Reason;
use baton_sim::{ClientSpec, LinkSpec, NodeSpec, Sim, for_seeds, seconds};

#[test]
fn replayed_control_messages_do_nothing_before_or_after_a_reboot() {
    for_seeds(10, |seed| {
        let mut sim = Sim::new(seed);
        sim.tap();
        let [gateway, a, b] =
            sim.chain([NodeSpec::relay().gateway(), NodeSpec::access_point(), NodeSpec::access_point()]);
        let client = sim.client_at(b, ClientSpec::default());
        sim.settle();
        // The recording has handshakes, a goodbye, and the client at a node that it has since left.
        sim.stop(b);
        sim.run(seconds(2));
        sim.power_on(b);
        sim.settle();
        let recording = sim.take_recording();
        sim.associate(client, a);

        for rebooted in [&[][..], &[a], &[gateway, a, b]] {
            for &node in rebooted {
                sim.power_off(node);
            }
            for &node in rebooted {
                sim.power_on(node);
            }
            sim.reboot_client(client);
            sim.settle();
            sim.run(seconds(10));
            let call = sim.call(client);
            let before = (sim.route_changes(), sim.notices().count());
            sim.redeliver(&recording);
            sim.run(seconds(5));
            assert_eq!((sim.route_changes(), sim.notices().count()), before);
            assert_eq!(sim.hang_up(call).lost(), 0);
        }
        assert!(sim.drops(Reason::Replayed) > 0);
    });
}

#[test]
fn a_node_with_another_key_gets_nothing_and_is_named_once_a_minute() {
    let mut sim = Sim::new(0);
    let member = sim.node(NodeSpec::relay().gateway());
    sim.config.keys.signing = [9; 32];
    let stranger = sim.node(NodeSpec::relay());
    sim.link(member, stranger, LinkSpec::RADIO);
    sim.run(seconds(90));

    assert_eq!([member, stranger].map(|node| sim.protocol(node).status().nodes), [1, 1]);
    let warnings = sim.notices().filter(|(node, notice)| *node == member && matches!(notice, Notice::WrongKey { .. }));
    assert_eq!(warnings.count(), 2);
}

#[test]
fn the_key_is_rotated_during_a_call() {
    let mut sim = Sim::new(0);
    let nodes = sim.chain([NodeSpec::relay().gateway(), NodeSpec::relay(), NodeSpec::access_point()]);
    let client = sim.client_at(nodes[2], ClientSpec::default());
    sim.settle();
    let call = sim.call(client);
    let (old, new) = (sim.config.keys.signing, [9; 32]);
    for (signing, also_accepted) in [(old, vec![new]), (new, vec![old]), (new, vec![])] {
        for node in nodes {
            sim.configure(node, |config| {
                (config.keys.signing, config.keys.also_accepted) = (signing, also_accepted.clone())
            });
            sim.run(seconds(5));
        }
    }
    assert_eq!((sim.hang_up(call).lost(), sim.drops(Reason::BadSignature)), (0, 0));
}
