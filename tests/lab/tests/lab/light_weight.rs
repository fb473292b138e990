//! `beacon` handoff and on-demand routing.

use std::time::Duration;

use baton_lab::*;

const ALL: &[usize] = &[0, 1, 2];

/// How long TCP took to recover from a hard handoff in the paper.
const PAPERS_RECOVERY: Duration = Duration::from_millis(1700);

fn a_client_that_changes_node_at_every_beacon_loses_nothing(routing: &str, attach: Attach) {
    let bed = Testbed::new(Lab::attached(attach), "beacon", routing);
    bed.announce_in_turn(Duration::from_millis(200));
    let mut leased = bed.lab.client("leased").on(&bed.access).without_dhcp();
    bed.place(&leased, ALL);
    leased.start_dhcp(Dhcp::Udhcpc);
    leased.address();
    let clients = [bed.fixed_client("fixed", 9, Duration::ZERO, ALL), leased];
    let calls = clients.each_ref().map(|client| Call::start(client, bed.internet.server()));
    let watches = clients.each_ref().map(|client| Handoffs::watch(&bed.access, client));
    let download = Download::start(&clients[0], bed.internet.server());
    calls[0].talk(200);

    download.finish().expect("the download");
    for (call, watch) in calls.into_iter().zip(watches) {
        let (visited, report) = (watch.finish(), call.hang_up());
        assert!(visited.len() > 10, "{visited:?}");
        assert_eq!((report.lost(), report.duplicated(), report.up.sources.len()), (0, 0, 1), "{report:?}");
    }
}
variants!(a_client_that_changes_node_at_every_beacon_loses_nothing {
    on_demand_xdp("on-demand", Attach::Xdp),
    link_state_tc("link-state", Attach::Tc),
});

#[test]
fn tcp_recovers_from_a_hard_handoff_faster_than_in_the_paper() {
    let bed = Testbed::new(Lab::new(), "beacon", "on-demand");
    let client = bed.fixed_client("walker", 9, Duration::ZERO, &[0]);
    for transfer in [Connection::upload, Connection::download] {
        let stalls = bed.walk_regions(&client, Duration::from_millis(600), transfer);
        assert!(stalls.iter().all(|stall| *stall < PAPERS_RECOVERY), "{stalls:?}");
    }
}

fn the_first_packet_reaches_a_silent_client(routing: &str) {
    let bed = Testbed::new(Lab::new(), "beacon", routing);
    let [caller, sleeper] = [("caller", 8, 0), ("sleeper", 9, 2)]
        .map(|(name, host, at)| bed.fixed_client(name, host, Duration::ZERO, &[at]));
    let (from, to) = (Udp::open(&caller), Udp::listen(sleeper.endpoint(), 0));
    let expect_delivery = |words: &[u8]| {
        from.send(words, to.address());
        assert_eq!(to.receive_within(TIMEOUT).expect("the one packet arrives").0, words);
    };
    expect_delivery(b"to one that has never spoken");

    wait_until("the sleeper is forgotten", || bed.routers[2].status().clients == 0);
    bed.place(&sleeper, &[1]);
    expect_delivery(b"to one that has moved in silence");
}
variants!(the_first_packet_reaches_a_silent_client { on_demand("on-demand"), link_state("link-state") });

#[test]
fn a_client_with_a_subnet_mask_reaches_one_that_its_node_has_never_heard_of() {
    let lab = Lab::new();
    lab.set("mesh.routing", "on-demand");
    let mesh = Mesh::new(&lab, Handoff::Association, "left - gate* - right");
    let [laptop, printer] =
        [("laptop", "left"), ("printer", "right")].map(|(name, near)| mesh.client(name, near, Dhcp::Udhcpc));
    assert_eq!(mesh["left"].serving_set(&printer), [""; 0]);
    let (from, to) = (Udp::open(&laptop), Udp::listen(printer.endpoint(), 0));
    from.send(b"a page", to.address());
    to.receive_within(TIMEOUT).expect("the one packet arrives");
}

#[test]
fn a_steered_call_keeps_its_owner_on_demand_across_a_restart_and_a_change_of_gateway() {
    let lab = Lab::new();
    lab.set("mesh.routing", "on-demand");
    let mesh = Mesh::new(&lab, Handoff::Steered, "west* - left - right - east*");
    let phone = mesh.client("phone", "left", Dhcp::Udhcpc);
    let call = Call::start(&phone, mesh.server());
    mesh["left"].kill();
    mesh["left"].start();
    mesh["left"].wait_for_server(&phone, &mesh["left"]);
    mesh.walk(&phone, "left", "right");

    assert_eq!(mesh.gateway_of(Connection::open(&phone, mesh.server()).source()), "east");
    let report = call.hang_up();
    let sources: Vec<_> = report.up.sources.iter().map(|source| mesh.gateway_of(*source)).collect();
    assert_eq!((report.lost(), sources), (0, vec!["west"]), "{report:?}");
}

#[test]
fn nodes_that_disagree_on_routing_say_so() {
    let lab = Lab::new();
    let cable = lab.cable("eth0");
    let [old, new] = [("old", "link-state"), ("new", "on-demand")]
        .map(|(name, routing)| lab.node(name).backbone(&cable).set("mesh.routing", routing).start());
    wait_until("both name the other and its routing", || {
        old.log().contains(r#"ignoring new: its mesh.routing is "on-demand""#)
            && new.log().contains(r#"ignoring old: its mesh.routing is "link-state""#)
    });
    assert_eq!((old.status().nodes, new.status().nodes), (1, 1));
}
