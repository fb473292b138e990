//! The experiment behind `cargo xtask sim city`: geographic routing on the spontaneous-mesh paper's random graphs.

use std::{collections::VecDeque, time::Duration};

use baton_proto::{Point, Routing};
use serde::Serialize;

use crate::{CallRef, ClientRef, ClientSpec, LinkSpec, NodeRef, NodeSpec, Sim, Traffic, millis, seconds};

/// The paper's.
const MEAN_DEGREE: f64 = 11.5;
const RANGE_M: u16 = 100;

const GATEWAYS: usize = 4;
const NODES_PER_CLIENT: usize = 10;

/// The time for a cold start, by which every record has been filed twice, and the rest that is measured after it.
const COLD_START_S: u64 = 40;
const REST: Duration = seconds(20);

/// Pairs of clients that exchange packets, and pairs of nodes on which plain greedy routing is tried.
const PAIRS: usize = 200;
const GREEDY_PAIRS: usize = 1000;

/// A caller sends one packet this often until it has an answer, and gives up after this long.
const RETRY_INTERVAL: Duration = millis(500);
const CALL_TIMEOUT: Duration = seconds(20);

pub struct City {
    pub nodes: usize,
    pub anchors_percent: usize,
    pub neighbourhood: u8,
    pub seed: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// Those of the largest connected part.
    pub nodes: usize,
    pub mean_degree: f64,
    pub clients: usize,
    /// When the last node took its final coordinates.
    pub coordinates_settled_s: u64,
    /// Their mean distance from the true positions, in radio ranges.
    pub coordinates_error: f64,
    /// The share of pairs that hop-by-hop greedy routing loses, on those coordinates and on the true positions.
    pub greedy_loss: f64,
    pub greedy_loss_on_true_positions: f64,
    pub entries_per_node: f64,
    pub most_entries: usize,
    pub cold_start_kbytes_per_node: f64,
    pub idle_bits_per_s_per_node: f64,
    pub pairs: usize,
    pub pairs_delivered: usize,
    /// The hops of a pair's path over the fewest possible.
    pub mean_stretch: f64,
    /// What the search for one pair costs the whole mesh.
    pub kbytes_per_pair: f64,
    /// The clients that are still connected after a tenth of the nodes has been removed at once.
    pub survivors: usize,
    pub survivors_found: usize,
    /// From the removal until the last of them had answered a distant client.
    pub last_found_s: f64,
}

struct Run {
    sim: Sim,
    positions: Vec<Point>,
    neighbours: Vec<Vec<usize>>,
    clients: Vec<(ClientRef, NodeRef)>,
    report: Report,
}

impl City {
    /// `progress` is told the phase and the simulated time.
    pub fn run(&self, progress: &mut dyn FnMut(&str, Duration)) -> Report {
        let mut run = Run::new(self);
        run.cold_start(progress);
        progress("resting", run.sim.elapsed());
        run.rest();
        progress("calling", run.sim.elapsed());
        run.call_pairs();
        progress("removing a tenth", run.sim.elapsed());
        run.remove_a_tenth();
        run.report
    }
}

impl Run {
    fn new(city: &City) -> Self {
        let mut sim = Sim::routing(city.seed, Routing::Geographic);
        (sim.config.geography.neighbourhood, sim.config.geography.range_m) = (city.neighbourhood, RANGE_M);
        let radius = f64::from(RANGE_M) * (city.nodes as f64 / MEAN_DEGREE).sqrt();
        let mut random_point = || {
            let (distance, (sine, cosine)) =
                (radius * sim.rng.f64().sqrt(), (sim.rng.f64() * std::f64::consts::TAU).sin_cos());
            Point { x: (distance * cosine) as i32, y: (distance * sine) as i32 }
        };
        let scattered: Vec<Point> = (0..city.nodes).map(|_| random_point()).collect();
        let positions: Vec<Point> =
            largest_part(&in_range(&scattered)).into_iter().map(|node| scattered[node]).collect();
        let neighbours = in_range(&positions);

        // The nodes were scattered in no order, so the first are as random as any.
        let nodes = positions.len();
        for (node, position) in positions.iter().enumerate() {
            sim.config.geography.position = (node < nodes * city.anchors_percent / 100).then_some(*position);
            let node = sim.node(if nodes - node <= GATEWAYS {
                NodeSpec::access_point().gateway()
            } else {
                NodeSpec::access_point()
            });
            for other in neighbours[node.0].iter().filter(|other| **other < node.0) {
                sim.link(node, NodeRef(*other), LinkSpec::losing(0.0));
            }
        }
        for node in sim.nodes() {
            sim.power_on(node);
        }
        let places: Vec<_> = (0..(nodes / NODES_PER_CLIENT).max(2)).map(|_| NodeRef(sim.rng.usize(..nodes))).collect();
        let clients: Vec<_> =
            places.into_iter().map(|node| (sim.client_at(node, ClientSpec::default()), node)).collect();
        let mean_degree = neighbours.iter().map(Vec::len).sum::<usize>() as f64 / nodes as f64;
        let report = Report { nodes, mean_degree, clients: clients.len(), ..Report::default() };
        Self { sim, positions, neighbours, clients, report }
    }

    fn cold_start(&mut self, progress: &mut dyn FnMut(&str, Duration)) {
        let mut places = Vec::new();
        for second in 1..=COLD_START_S {
            self.pass(seconds(1));
            progress("cold start", self.sim.elapsed());
            let now: Vec<_> = self.sim.nodes().map(|node| self.sim.protocol(node).place()).collect();
            if std::mem::replace(&mut places, now) != places {
                self.report.coordinates_settled_s = second;
            }
        }
        self.report.cold_start_kbytes_per_node = self.take_bytes() / 1000.0 / places.len() as f64;
        let places: Vec<Point> = places.into_iter().map(Option::unwrap_or_default).collect();
        let errors = places.iter().zip(&self.positions).map(|(place, truth)| place.distance(*truth));
        self.report.coordinates_error = errors.sum::<f64>() / places.len() as f64 / f64::from(RANGE_M);
        let pairs: Vec<_> = (0..GREEDY_PAIRS).map(|_| [(); 2].map(|()| self.sim.rng.usize(..places.len()))).collect();
        let loss = |places: &[Point]| {
            pairs.iter().filter(|[from, to]| !greedy_arrives(&self.neighbours, places, *from, *to)).count() as f64
                / pairs.len() as f64
        };
        (self.report.greedy_loss, self.report.greedy_loss_on_true_positions) = (loss(&places), loss(&self.positions));
    }

    fn rest(&mut self) {
        self.pass(REST);
        let nodes = self.positions.len() as f64;
        self.report.idle_bits_per_s_per_node = self.take_bytes() * 8.0 / nodes / REST.as_secs_f64();
    }

    /// The state is counted while the calls' routes stand.
    fn call_pairs(&mut self) {
        let mut pairs = Vec::new();
        while pairs.len() < PAIRS {
            let pair = [(); 2].map(|()| self.clients[self.sim.rng.usize(..self.clients.len())]);
            pairs.extend((pair[0].0 != pair[1].0).then_some(pair));
        }
        let (answered, took) = self.call_until_answered(pairs.iter().map(|[from, to]| (from.0, to.0)).collect());
        let idle_bytes = self.report.idle_bits_per_s_per_node / 8.0 * took.as_secs_f64() * self.positions.len() as f64;
        self.report.kbytes_per_pair = (self.take_bytes() - idle_bytes) / 1000.0 / PAIRS as f64;
        (self.report.pairs, self.report.pairs_delivered) = (PAIRS, answered);

        let stretch = |[(_, from), (_, to)]: &[(ClientRef, NodeRef); 2]| {
            let fewest = hops_from(&self.neighbours, from.0)[to.0].filter(|hops| *hops > 0)?;
            Some(self.sim.path(*from, *to)?.len() as f64 / fewest as f64)
        };
        let stretches: Vec<f64> = pairs.iter().filter_map(stretch).collect();
        self.report.mean_stretch = stretches.iter().sum::<f64>() / stretches.len() as f64;
        let entries: Vec<usize> = self.sim.nodes().map(|node| self.sim.protocol(node).entries()).collect();
        self.report.entries_per_node = entries.iter().sum::<usize>() as f64 / entries.len() as f64;
        self.report.most_entries = entries.into_iter().max().unwrap_or_default();
    }

    fn remove_a_tenth(&mut self) {
        let nodes = self.positions.len();
        for node in self.sim.rng.choose_multiple(0..nodes, nodes / 10) {
            self.sim.power_off(NodeRef(node));
            for other in std::mem::take(&mut self.neighbours[node]) {
                self.neighbours[other].retain(|it| *it != node);
            }
        }
        let connected = largest_part(&self.neighbours);
        let survivors: Vec<_> =
            self.clients.iter().filter(|(_, node)| connected.contains(&node.0)).map(|(client, _)| *client).collect();
        let calls = survivors.iter().copied().zip(survivors.iter().copied().cycle().skip(1));
        let (found, took) = self.call_until_answered(calls.collect());
        (self.report.survivors, self.report.survivors_found) = (survivors.len(), found);
        self.report.last_found_s = took.as_secs_f64();
    }

    /// Returns how many of the callers got an answer, and when the last one had.
    fn call_until_answered(&mut self, pairs: Vec<(ClientRef, ClientRef)>) -> (usize, Duration) {
        let mut open: Vec<CallRef> = pairs.iter().map(|(from, to)| self.sim.open(*from, Traffic::Peer(*to))).collect();
        let (all, start) = (open.clone(), self.sim.now);
        while !open.is_empty() && self.sim.now - start < CALL_TIMEOUT {
            for &call in &open {
                self.sim.mute(call, false);
            }
            self.pass(millis(20));
            for &call in &open {
                self.sim.mute(call, true);
            }
            self.pass(RETRY_INTERVAL - millis(20));
            open.retain(|call| {
                let report = self.sim.report(*call);
                [report.up, report.down].iter().any(|direction| direction.lost == direction.sent)
            });
        }
        let took = self.sim.now - start;
        self.sim.close(&all);
        (all.len() - open.len(), took)
    }

    fn pass(&mut self, time: Duration) {
        self.sim.run(time);
        self.sim.seen.notices.clear();
    }

    fn take_bytes(&mut self) -> f64 {
        self.sim.take_usage().iter().map(|usage| usage.bytes).sum::<u64>() as f64
    }
}

fn in_range(positions: &[Point]) -> Vec<Vec<usize>> {
    let is_near = |a: usize, b: usize| {
        a != b
            && positions[a].x.abs_diff(positions[b].x) < RANGE_M.into()
            && positions[a].distance(positions[b]) < RANGE_M.into()
    };
    (0..positions.len()).map(|a| (0..positions.len()).filter(|b| is_near(a, *b)).collect()).collect()
}

fn hops_from(neighbours: &[Vec<usize>], start: usize) -> Vec<Option<usize>> {
    let mut hops = vec![None; neighbours.len()];
    let mut frontier = VecDeque::from([(start, 0)]);
    while let Some((node, count)) = frontier.pop_front() {
        if hops[node].is_none() {
            hops[node] = Some(count);
            frontier.extend(neighbours[node].iter().map(|next| (*next, count + 1)));
        }
    }
    hops
}

/// At the paper's density one part has nearly all nodes, so a few starts are sure to find it.
fn largest_part(neighbours: &[Vec<usize>]) -> Vec<usize> {
    let part_of =
        |start| hops_from(neighbours, start).iter().zip(0..).filter_map(|(hops, node)| hops.map(|_| node)).collect();
    (0..neighbours.len().min(16)).map(part_of).max_by_key(Vec::len).unwrap_or_default()
}

fn greedy_arrives(neighbours: &[Vec<usize>], places: &[Point], mut here: usize, to: usize) -> bool {
    let distance = |node: &usize| places[*node].distance(places[to]);
    while here != to && !neighbours[here].contains(&to) {
        match neighbours[here].iter().min_by(|a, b| distance(a).total_cmp(&distance(b))) {
            Some(next) if distance(next) < distance(&here) => here = *next,
            _ => return false,
        }
    }
    true
}
