//! The experiment behind `cargo xtask sim`: a cold start, a rest, single handoffs, and then a roaming crowd.

use std::time::{self, Duration};

use anyhow::{Result, bail};
use baton_proto::{Handoff, Routing};
use serde::Serialize;

use crate::{
    CallRef, ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Signal, Sim, Usage, millis, seconds,
    topology::Topology,
};

const TICK: Duration = millis(100);
const CONVERGENCE_LIMIT: Duration = seconds(120);
/// Links are measured closely while they are new, so the rest is measured after this time.
const WARM_UP: Duration = seconds(30);
const REST: Duration = seconds(30);
const SINGLE_HANDOFFS: usize = 10;
/// The clients of the crowd that are on a call.
const CALLERS: usize = 20;
/// How long a client on a shared radio is in range of both nodes. The old one's broadcast loss rises from 20% to 75%.
const OVERLAP: Duration = seconds(8);

pub struct Survey {
    pub topology: Topology,
    /// How many nodes get an uplink, unless the topology has its own.
    pub gateways: usize,
    pub clients: usize,
    pub handoff: Handoff,
    pub routing: Routing,
    /// How long the crowd roams.
    pub roaming: Duration,
    /// The mean time that a client of the crowd stays with a node.
    pub stay: Duration,
    pub seed: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub seed: u64,
    pub nodes: usize,
    pub links: usize,
    pub gateways: usize,
    pub clients: usize,
    /// From power-on until every invariant of a settled mesh holds.
    pub convergence_s: f64,
    pub cold_start_kbytes_per_node: f64,
    pub idle_bits_per_s_per_node: f64,
    pub roaming_bits_per_s_per_node: f64,
    /// The most CPU time that any one node spent during a handoff, and the median of that over several.
    pub handoff_cpu_ms_median: f64,
    pub handoff_cpu_ms_most: f64,
    pub handoffs: usize,
    pub handoffs_in_calls: usize,
    pub packets_sent: usize,
    pub packets_lost: usize,
    pub packets_duplicated: usize,
    pub events: u64,
    pub wall_s: f64,
}

impl Survey {
    /// `progress` is told the phase and the simulated time after each tick.
    pub fn run(&self, progress: &mut dyn FnMut(&str, Duration)) -> Result<Report> {
        let started = time::Instant::now();
        let mut run = Run::new(self, progress);
        run.cold_start()?;
        run.rest();
        run.single_handoffs();
        run.crowd()?;
        Ok(Report { events: run.sim.queue.events_taken(), wall_s: started.elapsed().as_secs_f64(), ..run.report })
    }
}

struct Run<'a> {
    survey: &'a Survey,
    progress: &'a mut dyn FnMut(&str, Duration),
    sim: Sim,
    neighbours: Vec<Vec<usize>>,
    /// Where each client is, or is going.
    places: Vec<NodeRef>,
    walks: Vec<Walk>,
    report: Report,
}

/// A client on a shared radio that is leaving a node.
struct Walk {
    client: ClientRef,
    from: NodeRef,
    walked: Duration,
}

impl<'a> Run<'a> {
    fn new(survey: &'a Survey, progress: &'a mut dyn FnMut(&str, Duration)) -> Self {
        let Survey { topology, clients, seed, .. } = survey;
        let mut sim = Sim::routing(*seed, survey.routing);
        sim.config.max_nodes = sim.config.max_nodes.max(topology.nodes);
        sim.config.max_clients = sim.config.max_clients.max(*clients * 2 + topology.nodes);
        let gateways = match topology.gateways.is_empty() {
            true => sim.rng.choose_multiple(0..topology.nodes, survey.gateways),
            false => topology.gateways.clone(),
        };
        let spec = NodeSpec::with_access(survey.handoff);
        for node in 0..topology.nodes {
            sim.node(if gateways.contains(&node) { spec.gateway() } else { spec });
        }
        for link in &topology.links {
            let [a, b] = link.ends.map(NodeRef);
            if link.wired { sim.cable(a, b, LinkSpec::CABLE) } else { sim.link(a, b, LinkSpec::losing(link.loss)) }
        }
        let places: Vec<_> = (0..*clients).map(|_| NodeRef(sim.rng.usize(..topology.nodes))).collect();
        for place in &places {
            sim.client_at(*place, ClientSpec::default());
        }
        let (nodes, links) = (topology.nodes, topology.links.len());
        let report =
            Report { seed: *seed, nodes, links, gateways: gateways.len(), clients: *clients, ..Report::default() };
        Self { survey, progress, sim, neighbours: topology.neighbours(), places, walks: Vec::new(), report }
    }

    fn cold_start(&mut self) -> Result<()> {
        self.converge("cold start")?;
        self.report.convergence_s = self.sim.elapsed().as_secs_f64();
        self.report.cold_start_kbytes_per_node = self.take_bytes_per_node() / 1000.0;
        Ok(())
    }

    fn rest(&mut self) {
        self.pass("resting", WARM_UP);
        self.sim.take_usage();
        self.pass("resting", REST);
        self.report.idle_bits_per_s_per_node = self.take_bytes_per_node() * 8.0 / REST.as_secs_f64();
    }

    /// Each figure includes whatever else the node does in that time.
    fn single_handoffs(&mut self) {
        let window = if self.survey.handoff == Handoff::Association { seconds(1) } else { OVERLAP };
        let mut costs = Vec::new();
        self.sim.meter_cpu(true);
        for client in (0..self.places.len().min(SINGLE_HANDOFFS)).map(ClientRef) {
            self.sim.take_usage();
            self.roam(client);
            self.pass("single handoffs", window);
            costs.extend(self.sim.take_usage().iter().map(|usage| usage.cpu.as_secs_f64() * 1000.0).reduce(f64::max));
        }
        self.sim.meter_cpu(false);
        costs.sort_by(f64::total_cmp);
        self.report.handoff_cpu_ms_median = costs.get(costs.len() / 2).copied().unwrap_or(0.0);
        self.report.handoff_cpu_ms_most = costs.last().copied().unwrap_or(0.0);
    }

    fn crowd(&mut self) -> Result<()> {
        let clients = || (0..self.survey.clients).map(ClientRef);
        let callers: Vec<_> =
            clients().filter(|it| self.sim.nearest_gateway(self.places[it.0]).is_some()).take(CALLERS).collect();
        let calls: Vec<CallRef> = callers.iter().map(|client| self.sim.call(*client)).collect();
        self.pass("roaming", seconds(2));
        let before: Vec<_> = clients().map(|client| self.sim.handoffs(client)).collect();
        self.sim.take_usage();
        let chance = TICK.div_duration_f64(self.survey.stay);
        for _ in 0..self.survey.roaming.div_duration_f64(TICK) as u64 {
            for client in clients() {
                // Callers are the sample from which loss is judged, so they move more than the rest.
                let chance =
                    if callers.contains(&client) { chance.max(TICK.div_duration_f64(OVERLAP)) } else { chance };
                if self.sim.rng.f64() < chance {
                    self.roam(client);
                }
            }
            self.pass("roaming", TICK);
        }
        self.report.roaming_bits_per_s_per_node = self.take_bytes_per_node() * 8.0 / self.survey.roaming.as_secs_f64();
        while !self.walks.is_empty() {
            self.pass("roaming", TICK);
        }
        self.sim.close(&calls);
        let handoffs = |client: ClientRef| self.sim.handoffs(client) - before[client.0];
        self.report.handoffs = clients().map(handoffs).sum();
        self.report.handoffs_in_calls = callers.into_iter().map(handoffs).sum();
        for report in calls.iter().map(|call| self.sim.report(*call)) {
            self.report.packets_sent += report.up.sent + report.down.sent;
            self.report.packets_lost += report.lost();
            self.report.packets_duplicated += report.duplicates();
        }
        self.converge("settling")
    }

    fn roam(&mut self, client: ClientRef) {
        let from = self.places[client.0];
        let Some(&to) = self.sim.rng.choice(&self.neighbours[from.0]) else { return };
        if self.survey.handoff == Handoff::Association {
            self.sim.associate(client, NodeRef(to));
        } else if self.walks.iter().any(|walk| walk.client == client) {
            return;
        } else {
            self.sim.set_signal(client, NodeRef(to), Signal::PERFECT);
            self.walks.push(Walk { client, from, walked: Duration::ZERO });
        }
        self.places[client.0] = NodeRef(to);
    }

    fn pass(&mut self, phase: &str, time: Duration) {
        for _ in 0..time.div_duration_f64(TICK).round() as u64 {
            self.walks.retain_mut(|walk| {
                let share = walk.walked.div_duration_f64(OVERLAP);
                let signal = if share < 1.0 { Signal::losing_broadcasts(0.2 + 0.55 * share) } else { Signal::NONE };
                self.sim.set_signal(walk.client, walk.from, signal);
                walk.walked += TICK;
                share < 1.0
            });
            self.sim.run(TICK);
            // Nobody reads them here, and a large mesh makes millions.
            self.sim.seen.notices.clear();
            (self.progress)(phase, self.sim.elapsed());
        }
    }

    fn converge(&mut self, phase: &str) -> Result<()> {
        let limit = self.sim.now + CONVERGENCE_LIMIT;
        let mut state = phase.to_owned();
        loop {
            self.pass(&state, TICK);
            match self.sim.check_settled() {
                Ok(()) => return Ok(()),
                Err(unmet) if self.sim.now > limit => bail!("not settled after {CONVERGENCE_LIMIT:?}: {unmet}"),
                Err(unmet) => state = format!("{phase}: {unmet}"),
            }
        }
    }

    fn take_bytes_per_node(&mut self) -> f64 {
        let usage = self.sim.take_usage();
        usage.iter().map(|usage: &Usage| usage.bytes).sum::<u64>() as f64 / usage.len() as f64
    }
}
