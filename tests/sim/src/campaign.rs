//! The random-fault campaign: each seed makes a mesh, does its worst to it, repairs it, and expects it to recover.

use std::time::Duration;

use baton_proto::{ClientPrefix, Handoff, Routing};
use baton_schema::Family;
use clap::ValueEnum;

use crate::{
    CallRef, ClientRef, Habits, Line, NodeRef, Plan, Provider, Signal, Sim, Stack, Traffic, UplinkState,
    client::Contact,
    millis, seconds,
    signal::{happens, up_to},
    topology::Topology,
};

const FAULTS: usize = 12;
const LONGEST_PAUSE: Duration = seconds(3);
/// After the repairs: long enough for a dead neighbour, an absent client and a withdrawn uplink to time out.
const QUIET_TIME: Duration = seconds(10);

/// How long a flow may then take to carry packets. A client without DHCP that has jumped out of range in silence sends
/// to its old node until its neighbour entry fails.
const SERVICE_LIMIT: Duration = seconds(10);
const NEIGHBOUR_TIMEOUT: Duration = seconds(38);

/// Every nine seeds in a row then cover every pair of modes.
pub fn routing_of(seed: u64) -> Routing {
    [Routing::LinkState, Routing::OnDemand, Routing::Geographic][(seed / 3 % 3) as usize]
}

/// Runs one seed. Panics if an invariant breaks.
pub fn run(seed: u64, routing: Routing) {
    let mut campaign = Campaign::new(seed, routing);
    campaign.sim.settle();
    for client in campaign.clients.clone() {
        campaign.open_flow(client);
    }
    // Faults are excused near a node's start, so half of the seeds begin well after it.
    let head_start = if campaign.sim.rng.bool() { seconds(16) } else { seconds(1) };
    campaign.sim.run(head_start);
    // A seed with few kinds of fault goes deeper into each (Groce et al., "Swarm Testing").
    let mut kinds: Vec<_> = Fault::value_variants().iter().copied().filter(|_| campaign.sim.rng.u8(..3) == 0).collect();
    kinds.push(Fault::Roam);
    for _ in 0..FAULTS {
        let fault = campaign.pick(&kinds);
        campaign.inflict(fault);
        let pause = up_to(LONGEST_PAUSE, &mut campaign.sim.rng);
        let pause = if campaign.sim.rng.u8(..4) == 0 { pause / 100 } else { pause };
        campaign.sim.run(pause);
    }
    campaign.repair();
    campaign.expect_service();
}

#[derive(Clone, Copy, ValueEnum)]
enum Fault {
    Roam,
    Vanish,
    RebootClient,
    NewFlow,
    Power,
    Kill,
    Pause,
    Stop,
    Link,
    Partition,
    Uplink,
    NewAddress,
    TemporaryAddress,
}

struct Campaign {
    sim: Sim,
    nodes: Vec<NodeRef>,
    links: Vec<(NodeRef, NodeRef, Line)>,
    clients: Vec<ClientRef>,
    calls: Vec<CallRef>,
}

impl Campaign {
    fn new(seed: u64, routing: Routing) -> Self {
        let mut sim = Sim::routing(seed, routing);
        // So small that these meshes have nodes beyond it.
        sim.config.geography.neighbourhood = 1 + (seed / 9 % 3) as u8;
        if sim.rng.bool() {
            // So few addresses that clients collide.
            sim.config.prefix = ClientPrefix::new([10, 224, 0, 0].into(), 26).expect("a valid prefix");
        }
        let topology = Topology::random(sim.rng.usize(3..=9), &mut sim.rng);
        let plan = Plan::with_access([Handoff::Association, Handoff::Steered, Handoff::Beacon][(seed % 3) as usize]);
        let gateways = sim.rng.usize(1..=3);
        let mut nodes = Vec::new();
        for number in 0..topology.nodes {
            let provider = Provider {
                latency: millis(sim.rng.u64(1..30)),
                loss: sim.rng.f64() * 0.02,
                path_mtu: if sim.rng.bool() { 1500 } else { 1400 },
                nat: happens(0.25, &mut sim.rng),
                ipv6: sim.rng.bool(),
            };
            nodes.push(sim.node(if number < gateways { plan.gateway_with(provider) } else { plan }));
        }
        let (reordering, duplication) = (sim.rng.f64() * 0.1, sim.rng.f64() * 0.05);
        let links: Vec<_> = (topology.links.iter())
            .map(|link| {
                (nodes[link.ends[0]], nodes[link.ends[1]], Line { reordering, duplication, ..Line::losing(link.loss) })
            })
            .collect();
        links.iter().for_each(|&(a, b, line)| sim.link(a, b, line));

        let mut campaign = Self { sim, nodes, links, clients: Vec::new(), calls: Vec::new() };
        for _ in 0..campaign.sim.rng.usize(2..=4) {
            let stack = campaign.pick(&[Stack::Ipv4, Stack::Dual, Stack::Dual, Stack::Ipv6]);
            let rng = &mut campaign.sim.rng;
            let habits = Habits { stack, ignores_probes_for_all: happens(0.25, rng), ..Habits::default() };
            let client = campaign.sim.client(habits);
            campaign.clients.push(client);
            campaign.roam(client);
        }
        campaign
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.sim.rng.usize(..from.len())]
    }

    fn inflict(&mut self, fault: Fault) {
        let node = self.pick(&self.nodes.clone());
        let gateway = self.pick(&self.sim.gateways.clone());
        let client = self.pick(&self.clients.clone());
        let is_running = self.sim.machines[node].is_running();
        match fault {
            Fault::Roam => self.roam(client),
            Fault::Vanish => self.sim.vanish(client),
            Fault::RebootClient => self.sim.reboot_client(client),
            Fault::NewFlow => self.open_flow(client),
            Fault::Power | Fault::Kill | Fault::Pause | Fault::Stop if !is_running => self.revive(node),
            Fault::Power => self.briefly(node, Sim::power_off),
            Fault::Kill => self.briefly(node, Sim::kill),
            Fault::Pause => self.briefly(node, Sim::pause),
            Fault::Stop => self.sim.stop(node),
            Fault::Link => {
                let (a, b, line) = self.pick(&self.links.clone());
                for (from, to) in [(a, b), (b, a)] {
                    let signal = self.pick(&[line.signal, Signal::losing(0.6), Signal::NONE, Signal::NONE]);
                    self.sim.link_one_way(from, to, Line { signal, ..line });
                }
            }
            Fault::Partition if self.sim.rng.bool() => self.sim.heal(),
            Fault::Partition => {
                let side: Vec<_> = self.nodes.iter().copied().filter(|_| self.sim.rng.bool()).collect();
                self.sim.partition(&side);
            }
            Fault::Uplink => {
                let state = self.pick(&[UplinkState::Working, UplinkState::Hollow, UplinkState::Unplugged]);
                self.sim.set_uplink(gateway, state);
            }
            Fault::NewAddress => self.sim.renumber_uplink(gateway),
            Fault::TemporaryAddress if self.sim.ipv6_addresses(client).is_empty() => {}
            Fault::TemporaryAddress => self.sim.add_address(client),
        }
    }

    /// Half of the time the node comes straight back.
    fn briefly(&mut self, node: NodeRef, fault: fn(&mut Sim, NodeRef)) {
        fault(&mut self.sim, node);
        if self.sim.rng.bool() {
            let outage = up_to(seconds(2), &mut self.sim.rng);
            self.sim.run(outage);
            self.revive(node);
        }
    }

    fn revive(&mut self, node: NodeRef) {
        self.sim.resume(node);
        self.sim.power_on(node);
    }

    /// Moves a client to a link's end. On a shared radio the other end hears it too, less well.
    fn roam(&mut self, client: ClientRef) {
        let (a, b, _) = self.pick(&self.links.clone());
        let (near, far) = if self.sim.rng.bool() { (a, b) } else { (b, a) };
        self.sim.place(client, near);
        if self.sim.machines[far].steers() {
            let loss = self.sim.rng.f64();
            self.sim.trace(format_args!("* {client:?} is beside {near:?}, and {far:?} loses {loss:.2} of it"));
            self.sim.set_signal(client, far, Signal::losing(loss));
        }
    }

    fn open_flow(&mut self, client: ClientRef) {
        let peer = self.pick(&self.clients.clone());
        let traffic = match self.sim.rng.u8(..5) {
            0 if peer != client => Traffic::Peer(peer),
            0..=2 => Traffic::Udp { port: 5004 },
            _ => Traffic::Tcp,
        };
        self.open(client, traffic);
    }

    /// Opens a flow in a family that both of its ends speak, if there is one.
    fn open(&mut self, client: ClientRef, traffic: Traffic) {
        let speaks = |client: ClientRef, family: Family| {
            let lacking = if family == Family::V4 { Stack::Ipv6 } else { Stack::Ipv4 };
            self.sim.clients[client].habits.stack != lacking
        };
        let mut modems = self.sim.machines.iter().filter_map(|machine| machine.modem.as_ref());
        let has_ipv6 = modems.any(|modem| modem.provider.ipv6);
        let answers = |family: Family| match traffic {
            Traffic::Peer(peer) => speaks(peer, family),
            _ => family == Family::V4 || has_ipv6,
        };
        let families: Vec<_> = Family::ALL.into_iter().filter(|it| speaks(client, *it) && answers(*it)).collect();
        if let Some(family) = self.sim.rng.choice(families) {
            let call = self.sim.open_over(family, client, traffic);
            self.sim.trace(format_args!("* {client:?} opens {call:?}: {traffic:?} over {family}"));
            self.calls.push(call);
        }
    }

    fn repair(&mut self) {
        // A node that was told to stop must have done so before it can be started.
        self.nodes.iter().for_each(|node| self.sim.resume(*node));
        self.sim.run(millis(2100));
        self.sim.heal();
        self.nodes.iter().for_each(|node| self.sim.power_on(*node));
        self.links.iter().for_each(|&(a, b, line)| self.sim.link(a, b, line));
        self.sim.gateways.clone().into_iter().for_each(|gateway| self.sim.set_uplink(gateway, UplinkState::Working));
        self.sim.run(QUIET_TIME);
        self.sim.settle();
    }

    /// Flows that were not reset carry packets again, and so do new ones.
    fn expect_service(&mut self) {
        for client in self.clients.clone() {
            if self.sim.clients[client].in_range.is_empty() {
                self.roam(client);
            }
            // With no DHCP and no route it never speaks, and a steering node cannot broadcast a route without
            // drawing every client. So one that has left all nodes that know of it must be reconnected by its user.
            let state = &self.sim.clients[client];
            let is_mute = state.habits.stack == Stack::Ipv6 && !self.sim.has_ipv6_default_route(client);
            let is_hidden =
                |it: &Contact| self.sim.machines[it.node].chooses() && !state.service.servers.contains(&it.node);
            if is_mute && state.in_range.iter().filter(|it| it.good_since.is_some()).all(is_hidden) {
                self.sim.come_online(client);
            }
            self.open(client, Traffic::Tcp);
        }
        self.sim.settle();
        let arrived = |sim: &Sim, call: CallRef| {
            let report = sim.report(call);
            [report.up, report.down].map(|direction| direction.sent - direction.lost)
        };
        let before: Vec<_> = self.calls.iter().map(|call| (*call, arrived(&self.sim, *call))).collect();
        let has_no_heartbeat = self.sim.clients.iter().any(|client| client.habits.stack == Stack::Ipv6);
        let limit = if has_no_heartbeat { SERVICE_LIMIT + NEIGHBOUR_TIMEOUT } else { SERVICE_LIMIT };
        for (call, [up, down]) in before {
            self.sim.trace(format_args!("* waiting for {call:?}"));
            self.sim.run_until(limit, |sim| {
                let [up_now, down_now] = arrived(sim, call);
                sim.report(call).was_reset || (up_now > up && down_now > down)
            });
        }
    }
}
