//! The world, and the loop that moves it on.

use std::{env, fmt, thread, time::Duration};

use baton_proto::{Config, Instant, Keys, Routing};
use baton_schema::Mac;
use fastrand::Rng;
use rustc_hash::FxHashMap;

use crate::{
    ClientRef, FlowLimits, NodeRef,
    calls::Call,
    client::Client,
    invariants::{Coverage, History},
    machine::Machine,
    observe::Observations,
    queue::{EventQueue, Scheduled},
};

/// How often a condition that is waited for is looked at.
const POLL: Duration = Duration::from_millis(20);

/// A mesh, its clients and the Internet around it.
pub struct Sim {
    /// What nodes that are added from now on are configured with, apart from their names.
    pub config: Config,
    /// The same for the sizes of their flow tables.
    pub flow_limits: FlowLimits,
    /// Whether to print each notice and fault to standard error. `BATON_TRACE` sets it from the start.
    pub tracing: bool,
    pub(crate) seed: u64,
    pub(crate) now: Instant,
    pub(crate) rng: Rng,
    pub(crate) queue: EventQueue,
    pub(crate) machines: Vec<Machine>,
    pub(crate) gateways: Vec<NodeRef>,
    pub(crate) clients: Vec<Client>,
    pub(crate) client_with: FxHashMap<Mac, ClientRef>,
    pub(crate) calls: Vec<Call>,
    pub(crate) history: History,
    pub(crate) coverage: Coverage,
    pub(crate) seen: Observations,
}

impl Sim {
    pub fn new(seed: u64) -> Self {
        let keys = Keys { mesh_id: [1; 16], signing: [2; 32], also_accepted: Vec::new() };
        Self {
            config: Config::new("", keys),
            flow_limits: FlowLimits::default(),
            tracing: env::var_os("BATON_TRACE").is_some(),
            seed,
            now: Instant::default(),
            rng: Rng::with_seed(seed),
            queue: EventQueue::default(),
            machines: Vec::new(),
            gateways: Vec::new(),
            clients: Vec::new(),
            client_with: FxHashMap::default(),
            calls: Vec::new(),
            history: History::default(),
            coverage: Coverage::default(),
            seen: Observations::default(),
        }
    }

    pub fn routing(seed: u64, routing: Routing) -> Self {
        let mut sim = Self::new(seed);
        sim.config.routing = routing;
        sim
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// The seeded source of all chance, for a scenario's own choices too.
    pub fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    /// Lets time pass. Panics when an invariant breaks.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        self.note_reachability();
        while let Some((at, event)) = self.queue.pop_until(end) {
            self.now = at;
            self.take(event);
            self.note_reachability();
        }
        self.now = end;
    }

    /// Runs until the condition holds, and returns how long that took. Panics if it takes longer than `limit`.
    #[track_caller]
    pub fn run_until(&mut self, limit: Duration, mut condition: impl FnMut(&Self) -> bool) -> Duration {
        let start = self.now;
        while !condition(self) {
            assert!(self.now - start < limit, "the condition still does not hold after {limit:?}");
            self.run(POLL);
        }
        self.now - start
    }

    fn take(&mut self, event: Scheduled) {
        match event {
            Scheduled::Boot(node) => self.power_on(node),
            Scheduled::NodeTimer(node) => self.node_timer(node),
            Scheduled::Input(node, input) => self.input(self.now, node, input),
            Scheduled::Overlay { node, port, overlay } => self.overlay_in(node, port, overlay),
            Scheduled::FromClient { node, port, client, to, frame } => self.access_in(node, port, client, to, frame),
            Scheduled::ToClient { client, from, frame } => self.client_in(client, from, frame),
            Scheduled::ClientTimer(client) => self.client_timer(client),
            Scheduled::Roam { client, serial, phase } => self.continue_roam(client, serial, phase),
            Scheduled::CallTimer(call) => self.call_timer(call),
            Scheduled::AtServer { gateway, packet } => self.server_in(gateway, packet),
            Scheduled::FromServer(packet) => self.internet_in(packet),
        }
    }

    pub(crate) fn after(&mut self, delay: Duration, event: Scheduled) {
        self.queue.push(self.now + delay, event);
    }

    pub(crate) fn random_bytes(&mut self) -> [u8; 32] {
        let mut bytes = [0; 32];
        self.rng.fill(&mut bytes);
        bytes
    }

    pub(crate) fn trace(&self, what: fmt::Arguments<'_>) {
        if self.tracing {
            eprintln!("{:9.4} {what}", self.elapsed().as_secs_f64());
        }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.now - Instant::default()
    }
}

/// Whatever panics, be it an invariant, a test's assertion or the protocol code, the seed is told.
impl Drop for Sim {
    fn drop(&mut self) {
        if thread::panicking() {
            let (seed, elapsed) = (self.seed, self.elapsed());
            eprintln!("seed {seed} failed at {elapsed:.3?}; replay it with BATON_SEED={seed} BATON_TRACE=1");
        }
    }
}
