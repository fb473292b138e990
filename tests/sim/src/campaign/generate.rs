//! Draws a schedule from a seed. Nothing here runs the mesh or looks at it.

use std::time::Duration;

use baton_schema::{Mac, NodeId};
use clap::ValueEnum;
use fastrand::Rng;

use super::schedule::{Client, Link, Node, Schedule, Step, Uplink};
use crate::{
    ClientRef, HandoffMode, NodeRef, RoutingMode, Stack, Traffic, UplinkState,
    channel::{happens, up_to},
    invariants::RECOVERY_TIME,
    millis, seconds,
    topology::Topology,
};

const FAULTS: usize = 12;
const LONGEST_PAUSE: Duration = seconds(3);
/// The longest outage of a node that comes straight back, and the longest that a node takes to stop.
const SHORT_OUTAGE: Duration = seconds(2);

/// Keeps this random stream apart from the one that the same seed gives the running mesh.
const STREAM: u64 = u64::from_be_bytes(*b"schedule");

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

impl Schedule {
    /// Unless `routing` is given, any nine seeds in a row cover each mode of handoff under each mode of routing.
    pub fn random(seed: u64, routing: Option<RoutingMode>) -> Self {
        let mut rng = Rng::with_seed(seed ^ STREAM);
        let schedule = random_mesh(seed, routing, &mut rng);
        let (down_from, has_vanished) = (vec![None; schedule.nodes.len()], vec![false; schedule.clients.len()]);
        Generator { rng, schedule, elapsed: Duration::ZERO, down_from, has_vanished }.add_steps()
    }
}

fn random_mesh(seed: u64, routing: Option<RoutingMode>, rng: &mut Rng) -> Schedule {
    let topology = Topology::random(rng.usize(3..=9), rng);
    let (gateways, client_count) = (rng.usize(1..=3), rng.u8(2..=4));
    let node = |number| Node { id: NodeId(rng.u32(1..)), uplink: (number < gateways).then(|| random_uplink(rng)) };
    let nodes = (0..topology.nodes).map(node).collect();
    let handoff = HandoffMode::value_variants()[(seed % 3) as usize];
    let wifi = handoff == HandoffMode::Association && happens(0.7, rng);
    // One for all, so that any two clients can talk.
    let community = (wifi && rng.bool()).then_some(1);
    let client = |number| Client { community, roams_silently: wifi && rng.bool(), ..random_client(number, rng) };
    let clients = (0..client_count).map(client).collect();
    Schedule {
        note: String::new(),
        seed,
        routing: routing.unwrap_or(RoutingMode::value_variants()[(seed / 3 % 3) as usize]),
        handoff,
        wifi,
        // So small that these meshes have nodes beyond it.
        neighbourhood: 1 + (seed / 9 % 3) as u8,
        // So few addresses that clients collide.
        prefix_length: rng.bool().then_some(26),
        reordering: rounded(rng.f64() * 0.1),
        duplication: rounded(rng.f64() * 0.05),
        nodes,
        links: topology.links.iter().map(|it| Link { ends: it.ends.map(NodeRef), loss: rounded(it.loss) }).collect(),
        clients,
        steps: Vec::new(),
        after_repair: Vec::new(),
    }
}

fn random_uplink(rng: &mut Rng) -> Uplink {
    Uplink {
        latency_ms: rng.u16(1..30),
        loss: rounded(rng.f64() * 0.02),
        path_mtu: if rng.bool() { 1500 } else { 1400 },
        nat: happens(0.25, rng),
        ipv6: rng.bool(),
    }
}

fn random_client(number: u8, rng: &mut Rng) -> Client {
    Client {
        mac: Mac([0x0a, rng.u8(..), rng.u8(..), 0, 0, number]),
        stack: pick(&[Stack::Ipv4, Stack::Dual, Stack::Dual, Stack::Ipv6], rng),
        ignores_probes_for_all: happens(0.25, rng),
        roams_silently: false,
        community: None,
    }
}

/// A schedule in the making, and what its steps so far have done.
struct Generator {
    rng: Rng,
    schedule: Schedule,
    elapsed: Duration,
    /// For each node that has suffered a fault, the time from which it counts as down.
    down_from: Vec<Option<Duration>>,
    has_vanished: Vec<bool>,
}

impl Generator {
    fn add_steps(mut self) -> Schedule {
        for client in self.clients() {
            self.roam(client);
        }
        self.push(Step::Converge);
        for client in self.clients() {
            self.open_any_flow(client);
        }
        // The invariants excuse much near a node's start, so half of the schedules begin well after it.
        let head_start = seconds(1) + if self.rng.bool() { RECOVERY_TIME } else { Duration::ZERO };
        self.wait(head_start);

        if self.schedule.handoff == HandoffMode::Steered && self.rng.u8(..4) == 0 {
            self.tempt_a_stranded_node();
        }

        // A schedule with few kinds of fault goes deeper into each (Groce et al., "Swarm Testing").
        let mut kinds: Vec<_> = Fault::value_variants().iter().copied().filter(|_| self.rng.u8(..3) == 0).collect();
        kinds.push(Fault::Roam);
        for _ in 0..FAULTS {
            let fault = pick(&kinds, &mut self.rng);
            self.add_fault(fault);
            let pause = up_to(LONGEST_PAUSE, &mut self.rng);
            let is_sudden = self.rng.u8(..4) == 0;
            self.wait(if is_sudden { pause / 100 } else { pause });
        }

        let before_repair = self.schedule.steps.len();
        for client in self.clients() {
            if self.has_vanished[client.0] {
                self.roam(client);
            }
            self.open(client, Traffic::Tcp);
        }
        self.schedule.after_repair = self.schedule.steps.split_off(before_repair);
        self.schedule
    }

    fn add_fault(&mut self, fault: Fault) {
        let gateways = self.schedule.nodes.iter().filter(|node| node.uplink.is_some()).count();
        let gateway = NodeRef(self.rng.usize(..gateways));
        let node = NodeRef(self.rng.usize(..self.schedule.nodes.len()));
        let client = self.any_client();
        let is_down = self.down_from[node.0].is_some_and(|from| from <= self.elapsed);
        match fault {
            Fault::Roam => self.roam(client),
            Fault::Vanish => {
                self.has_vanished[client.0] = true;
                self.push(Step::Vanish { client });
            }
            Fault::RebootClient => self.push(Step::Reboot { client }),
            Fault::NewFlow => self.open_any_flow(client),
            Fault::Power | Fault::Kill | Fault::Pause | Fault::Stop if is_down => self.revive(node),
            Fault::Power => self.take_down(node, Step::PowerOff { node }),
            Fault::Kill => self.take_down(node, Step::Kill { node }),
            Fault::Pause => self.take_down(node, Step::Pause { node }),
            Fault::Stop => {
                // Until then, another fault may hit it while it hands over.
                self.down_from[node.0] = Some(self.elapsed + up_to(SHORT_OUTAGE, &mut self.rng));
                self.push(Step::Stop { node });
            }
            Fault::Link => {
                let Link { ends: [a, b], loss } = pick(&self.schedule.links, &mut self.rng);
                for (from, to) in [(a, b), (b, a)] {
                    let loss = pick(&[loss, 0.6, 1.0, 1.0], &mut self.rng);
                    self.push(Step::SetLoss { from, to, loss });
                }
            }
            Fault::Partition if self.rng.bool() => self.push(Step::Heal),
            Fault::Partition => {
                let nodes = (0..self.schedule.nodes.len()).map(NodeRef).filter(|_| self.rng.bool()).collect();
                self.push(Step::Partition { nodes });
            }
            Fault::Uplink => {
                let states = [UplinkState::Working, UplinkState::BlackHole, UplinkState::Unplugged];
                let state = pick(&states, &mut self.rng);
                self.push(Step::SetUplink { node: gateway, state });
            }
            Fault::NewAddress => self.push(Step::RenumberUplink { node: gateway }),
            Fault::TemporaryAddress => self.push(Step::AddAddress { client }),
        }
    }

    /// A node that has long been cut off comes to hear a client better than its server does. The faults are too close
    /// together to bring that about by chance.
    fn tempt_a_stranded_node(&mut self) {
        let (client, server) = (self.any_client(), NodeRef(0));
        let stranded = NodeRef(self.schedule.nodes.len() - 1);
        self.push(Step::Partition { nodes: vec![stranded] });
        self.push(Step::Place { client, node: server });
        self.push(Step::Overhear { client, node: server, loss: 0.3 });
        self.wait(RECOVERY_TIME + LONGEST_PAUSE);
        self.push(Step::Overhear { client, node: stranded, loss: 0.0 });
        self.wait(LONGEST_PAUSE);
        self.push(Step::Heal);
    }

    /// Half of the time the node comes straight back.
    fn take_down(&mut self, node: NodeRef, fault: Step) {
        self.down_from[node.0] = Some(self.elapsed);
        self.push(fault);
        if self.rng.bool() {
            let outage = up_to(SHORT_OUTAGE, &mut self.rng);
            self.wait(outage);
            self.revive(node);
        }
    }

    fn revive(&mut self, node: NodeRef) {
        self.down_from[node.0] = None;
        self.push(Step::Revive { node });
    }

    /// Moves a client to one end of a link. On a shared radio the other end hears it too, less well.
    fn roam(&mut self, client: ClientRef) {
        let mut ends = pick(&self.schedule.links, &mut self.rng).ends;
        self.rng.shuffle(&mut ends);
        let [near, far] = ends;
        self.has_vanished[client.0] = false;
        if self.schedule.wifi {
            return self.roam_by_wifi(client, near, far);
        }
        self.push(Step::Place { client, node: near });
        if self.schedule.handoff != HandoffMode::Association {
            let loss = rounded(self.rng.f64());
            self.push(Step::Overhear { client, node: far, loss });
        }
    }

    /// Half of the roams come after a scan, which the other node hears too, and may stand by for in vain.
    fn roam_by_wifi(&mut self, client: ClientRef, chosen: NodeRef, other: NodeRef) {
        if self.rng.bool() {
            for node in [chosen, other] {
                let signal_dbm = self.rng.i8(-75..-45);
                self.push(Step::Scan { client, node, signal_dbm });
            }
            let decision = up_to(millis(200), &mut self.rng);
            self.wait(decision);
        }
        let gap_ms = self.rng.u16(10..400);
        self.push(Step::Roam { client, node: chosen, gap_ms });
    }

    fn open_any_flow(&mut self, client: ClientRef) {
        let peer = self.any_client();
        let traffic = match self.rng.u8(..5) {
            0 if peer != client => Traffic::Peer(peer),
            0..=2 => Traffic::Udp { port: 5004 },
            _ => Traffic::Tcp,
        };
        self.open(client, traffic);
    }

    /// Opens a flow in a family that both of its ends speak, if there is one.
    fn open(&mut self, client: ClientRef, traffic: Traffic) {
        let Schedule { nodes, clients, .. } = &self.schedule;
        let far_end = match traffic {
            Traffic::Peer(peer) => clients[peer.0].stack,
            _ if nodes.iter().any(|node| node.uplink.is_some_and(|uplink| uplink.ipv6)) => Stack::Dual,
            _ => Stack::Ipv4,
        };
        let stacks = [clients[client.0].stack, far_end];
        let is_spoken = |ipv6: &bool| !stacks.contains(if *ipv6 { &Stack::Ipv4 } else { &Stack::Ipv6 });
        let families: Vec<_> = [false, true].into_iter().filter(is_spoken).collect();
        if let Some(ipv6) = self.rng.choice(families) {
            self.push(Step::Open { client, traffic, ipv6 });
        }
    }

    fn wait(&mut self, time: Duration) {
        self.elapsed += time;
        self.push(Step::Wait { us: time.as_micros() as u64 });
    }

    fn push(&mut self, step: Step) {
        self.schedule.steps.push(step);
    }

    fn clients(&self) -> impl Iterator<Item = ClientRef> + use<> {
        (0..self.schedule.clients.len()).map(ClientRef)
    }

    fn any_client(&mut self) -> ClientRef {
        ClientRef(self.rng.usize(..self.schedule.clients.len()))
    }
}

fn pick<T: Copy>(from: &[T], rng: &mut Rng) -> T {
    from[rng.usize(..from.len())]
}

/// To four decimal places, which a file keeps exactly.
fn rounded(share: f64) -> f64 {
    (share * 1e4).round() / 1e4
}
