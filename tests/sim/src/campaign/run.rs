//! Runs a schedule: builds its mesh, does its steps, repairs everything, and expects every flow to work again.

use std::time::Duration;

use baton_schema::Family;

use super::schedule::{Schedule, Step};
use crate::{
    CallRef, ClientRef, ClientSpec, Coverage, LinkSpec, NodeSpec, Provider, Signal, Sim, Stack, UplinkState,
    client::Contact, millis, seconds,
};

/// A node that was told to stop has done so by then, and can be started.
const STOP_TIME: Duration = millis(2100);

/// After the repairs: long enough for a dead neighbour, an absent client and a withdrawn uplink to time out.
const QUIET_TIME: Duration = seconds(10);

/// How long a flow may then take to carry packets. A client without DHCP that has jumped out of range in silence sends
/// to its old node until its neighbour entry fails.
const SERVICE_LIMIT: Duration = seconds(10);
const NEIGHBOUR_TIMEOUT: Duration = seconds(38);

impl Schedule {
    /// Panics if an invariant breaks. Returns how much of the run the safety invariants covered.
    pub fn run(&self) -> Coverage {
        let mut run = Run { schedule: self, sim: self.build_mesh(), calls: Vec::new() };
        run.take_all(&self.steps);
        run.repair();
        run.take_all(&self.after_repair);
        run.expect_service();
        run.sim.coverage()
    }

    fn build_mesh(&self) -> Sim {
        let mut sim = Sim::routing(self.seed, self.routing.into());
        sim.config.geography.neighbourhood = self.neighbourhood;
        sim.config.prefix = self.prefix().expect("a schedule is validated when it is read");
        for node in &self.nodes {
            let spec =
                if self.wifi { NodeSpec::wifi() } else { NodeSpec::with_access(self.handoff.into()) }.with_id(node.id);
            sim.node(node.uplink.map_or(spec, |it| {
                let latency = millis(it.latency_ms.into());
                spec.gateway_with(Provider {
                    latency,
                    loss: it.loss,
                    path_mtu: it.path_mtu,
                    nat: it.nat,
                    ipv6: it.ipv6,
                })
            }));
        }
        self.set_links(&mut sim);
        for client in &self.clients {
            sim.client(ClientSpec {
                stack: client.stack,
                mac: Some(client.mac),
                ignores_probes_for_all: client.ignores_probes_for_all,
                roams_silently: client.roams_silently,
                community: client.community,
                ..ClientSpec::default()
            });
        }
        sim
    }

    fn set_links(&self, sim: &mut Sim) {
        for link in &self.links {
            sim.link(link.ends[0], link.ends[1], self.link_losing(link.loss));
        }
    }

    fn link_losing(&self, loss: f64) -> LinkSpec {
        LinkSpec { reordering: self.reordering, duplication: self.duplication, ..LinkSpec::losing(loss) }
    }
}

struct Run<'a> {
    schedule: &'a Schedule,
    sim: Sim,
    calls: Vec<CallRef>,
}

impl Run<'_> {
    fn take_all(&mut self, steps: &[Step]) {
        for step in steps {
            self.take(step);
        }
    }

    fn take(&mut self, step: &Step) {
        let sim = &mut self.sim;
        match *step {
            Step::Wait { us } => sim.run(Duration::from_micros(us)),
            Step::Converge => sim.converge(),
            Step::Place { client, node } => sim.place(client, node),
            Step::Roam { client, node, gap_ms } => sim.roam(client, node, millis(gap_ms.into())),
            Step::Scan { client, node, signal_dbm } => sim.scan(client, node, signal_dbm),
            Step::Overhear { client, node, loss } => {
                sim.trace(format_args!("* {node:?} loses {loss:.2} of {client:?}"));
                sim.set_signal(client, node, Signal::losing(loss));
            }
            Step::Vanish { client } => sim.vanish(client),
            Step::Reboot { client } => sim.reboot_client(client),
            Step::AddAddress { client } if sim.ipv6_addresses(client).is_empty() => {}
            Step::AddAddress { client } => sim.add_address(client),
            Step::Open { client, traffic, ipv6 } => {
                self.calls.push(sim.open_over(if ipv6 { Family::V6 } else { Family::V4 }, client, traffic));
            }
            Step::PowerOff { node } => sim.power_off(node),
            Step::Kill { node } => sim.kill(node),
            Step::Pause { node } => sim.pause(node),
            Step::Stop { node } => sim.stop(node),
            Step::Revive { node } => {
                sim.resume(node);
                sim.power_on(node);
            }
            Step::SetLoss { from, to, loss } => sim.link_one_way(from, to, self.schedule.link_losing(loss)),
            Step::Partition { ref nodes } => sim.partition(nodes),
            Step::Heal => sim.heal(),
            Step::SetUplink { node, state } => sim.set_uplink(node, state),
            Step::RenumberUplink { node } => sim.renumber_uplink(node),
        }
    }

    fn repair(&mut self) {
        let sim = &mut self.sim;
        for node in sim.nodes() {
            sim.resume(node);
        }
        sim.run(STOP_TIME);
        sim.heal();
        for node in sim.nodes() {
            sim.power_on(node);
        }
        self.schedule.set_links(sim);
        for gateway in sim.gateways.clone() {
            sim.set_uplink(gateway, UplinkState::Working);
        }
        sim.run(QUIET_TIME);
        sim.settle();
    }

    /// Every flow carries packets again, unless it was reset. A reset is judged by an invariant of its own.
    fn expect_service(&mut self) {
        for client in (0..self.sim.clients.len()).map(ClientRef) {
            if self.needs_reconnecting(client) {
                self.sim.come_online(client);
            }
        }
        self.sim.settle();
        let arrived = |sim: &Sim, call: CallRef| {
            let report = sim.report(call);
            [report.up, report.down].map(|direction| direction.sent - direction.lost)
        };
        let before: Vec<_> = self.calls.iter().map(|call| (*call, arrived(&self.sim, *call))).collect();
        let has_no_heartbeat = self.schedule.clients.iter().any(|client| client.stack == Stack::Ipv6);
        let limit = if has_no_heartbeat { SERVICE_LIMIT + NEIGHBOUR_TIMEOUT } else { SERVICE_LIMIT };
        for (call, [up, down]) in before {
            self.sim.trace(format_args!("* waiting for {call:?}"));
            self.sim.run_until(limit, |sim| {
                let [up_now, down_now] = arrived(sim, call);
                sim.report(call).was_reset || (up_now > up && down_now > down)
            });
        }
    }

    /// A client with no DHCP and no route never speaks, and a steering node cannot broadcast a route without drawing
    /// every client. So one that has left all nodes that know of it must be reconnected by its user.
    fn needs_reconnecting(&self, client: ClientRef) -> bool {
        let state = &self.sim.clients[client];
        let is_mute = state.spec.stack == Stack::Ipv6 && !self.sim.has_ipv6_default_route(client);
        let is_unaware =
            |it: &Contact| self.sim.machines[it.node].is_steered() && !state.service.servers.contains(&it.node);
        is_mute && state.in_range.iter().filter(|it| it.good_since.is_some()).all(is_unaware)
    }
}
