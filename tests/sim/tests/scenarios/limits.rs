//! Tables that are full.

use baton_proto::Routing;
use baton_schema::Reason;
use baton_sim::{CallRef, ClientRef, ClientSpec, FlowLimits, NodeSpec, Sim, seconds};

use crate::{under, under_every_routing};

fn two_clients(sim: &mut Sim, limits: FlowLimits) -> [ClientRef; 2] {
    sim.flow_limits = limits;
    let [_, access] = sim.chain([NodeSpec::relay().gateway(), NodeSpec::access_point()]);
    let clients = [(); 2].map(|()| sim.client_at(access, ClientSpec::default()));
    sim.settle();
    clients
}

fn has_got_through(sim: &Sim, call: CallRef) -> bool {
    !sim.report(call).gateways.is_empty()
}

#[test]
fn a_full_flow_table_refuses_new_flows_keeps_the_old_and_has_room_again_when_some_expire() {
    under_every_routing(1, |mut sim| {
        let [first, second] = two_clients(&mut sim, FlowLimits { flows: 4, ..FlowLimits::default() });
        let (lasting, brief) = (sim.connect(first), [(); 3].map(|()| sim.call(first)));
        sim.run(seconds(1));
        let late = sim.connect(second);
        sim.run(seconds(3));
        assert!(!has_got_through(&sim, late) && sim.drops(Reason::FlowTableFull) > 0);

        assert_eq!(sim.hang_up_all(brief).map(|call| call.lost()), [0; 3]);
        sim.run_until(seconds(305), |sim| has_got_through(sim, late));
        let lasting = sim.hang_up(lasting);
        assert!(lasting.lost() == 0 && !lasting.was_reset, "{lasting:?}");
    });
}

#[test]
fn a_client_at_its_flow_limit_costs_another_nothing() {
    under_every_routing(2, |mut sim| {
        let [greedy, modest] = two_clients(&mut sim, FlowLimits { flows: 4, flows_per_client: 3 });
        let many = [(); 6].map(|()| sim.call(greedy));
        sim.run(seconds(1));
        let one = sim.call(modest);
        sim.run(seconds(1));

        assert_eq!(many.into_iter().filter(|call| has_got_through(&sim, *call)).count(), 3);
        assert!(sim.drops(Reason::ClientFlowLimit) > 0);
        assert_eq!(sim.hang_up(one).lost(), 0);
    });
}

#[test]
fn a_full_directory_refuses_a_newcomer_and_its_clients_still_roam() {
    under(&[Routing::LinkState], 5, |mut sim| {
        // Each node's own host takes a place too.
        sim.config.max_clients = 4;
        let [old, new] = sim.chain([NodeSpec::wifi().gateway(), NodeSpec::wifi()]);
        let [walker, _] = [(); 2].map(|()| sim.client_at(old, ClientSpec::default()));
        sim.settle();
        let (call, newcomer) = (sim.call(walker), sim.client_at(new, ClientSpec::default()));
        sim.run(seconds(10));
        sim.associate(walker, new);
        sim.run(seconds(10));

        assert!(sim.address(newcomer).is_none() && sim.drops(Reason::TableFull) > 0);
        assert_eq!((sim.hang_up(call).down.lost, sim.serving(walker)), (0, &[new][..]));
    });
}
