//! A node: owns every protocol, and after each event lets them catch up with each other.

mod dispatch;
mod lifecycle;
mod pending;
mod records;
mod services;
#[cfg(test)]
mod tests;
mod views;

use std::time::Duration;

use baton_schema::{Ip, LinkKey, NodeId, limits::HOP_LIMIT};
use lifecycle::Phase;
use pending::PendingQueue;

use crate::{
    Action, Change, Config, Event, Exit, Identity, Instant, Tables,
    api::time::seconds,
    clients::{
        addressing::Host,
        communities::{Communities, MdnsRelay},
        directory::Directory,
        handoff::{self, Handoffs},
        names::Names,
    },
    context::{Context, Env, TableWriter, Writer, Writers},
    fabric::{self, Fabric, FabricContext, FabricInput},
    gateway::{
        ownership::{self, Ownership},
        uplink::Uplinks,
    },
    link::{Database, Neighbours},
    wire::Routed,
};

/// Between sweeps for expired records.
const SWEEP: Duration = seconds(10);

/// One node's protocols.
///
/// After each [`handle`](Self::handle), or each batch of them: write [`take_changes`](Self::take_changes) to the maps,
/// carry out [`take_actions`](Self::take_actions), and set a timer for [`deadline`](Self::deadline).
pub struct Node {
    cx: Context,
    env: Writer<Env>,
    routes: TableWriter<NodeId, LinkKey>,
    exit: TableWriter<(), Exit>,
    phase: Phase,
    neighbours: Neighbours,
    database: Database,
    fabric: Box<dyn Fabric + Send>,
    directory: Directory,
    pending: PendingQueue,
    handoffs: Handoffs,
    host: Host,
    communities: Communities,
    mdns: MdnsRelay,
    names: Names,
    uplinks: Uplinks,
    ownership: Ownership,
    next_sweep: Instant,
}

impl Node {
    /// `seed` must be fresh random bytes on every run: it is what tells this run's messages from recordings.
    pub fn new(now: Instant, identity: Identity, config: Config, seed: [u8; 32]) -> Self {
        let (mut cx, Writers { env, links, routes, clients, addresses, redirects, homes, exit }) =
            Context::new(now, identity.id, config, seed);
        let fabric = fabric::new(&mut cx);
        Self {
            neighbours: Neighbours::new(&mut cx, links, identity.secret),
            cx,
            env,
            routes,
            exit,
            phase: Phase::Running,
            database: Database::default(),
            fabric,
            directory: Directory::new(clients, addresses),
            pending: PendingQueue::new(),
            handoffs: Handoffs::default(),
            host: Host::default(),
            communities: Communities::default(),
            mdns: MdnsRelay::default(),
            names: Names::default(),
            uplinks: Uplinks::default(),
            ownership: Ownership::new(redirects, homes),
            next_sweep: now + SWEEP,
        }
    }

    pub fn handle(&mut self, now: Instant, event: Event<'_>) {
        self.env().now = self.cx.now.max(now);
        if matches!(self.phase, Phase::Stopped) {
            return;
        }
        // Flows open by the hundred thousand, and nothing else depends on them at once.
        let needs_settling = !matches!(event, Event::FlowOpened(_) | Event::FlowClosed(_));
        self.dispatch(event);
        if needs_settling {
            self.settle();
        }
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        self.env().tables.take_changes()
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        self.cx.take_actions()
    }

    /// When to send [`Event::Timer`].
    pub fn deadline(&self) -> Instant {
        let always = [
            self.phase.deadline(),
            self.neighbours.deadline(self.cx.now),
            self.uplinks.deadline(),
            self.fabric.deadline(&self.cx),
            self.next_sweep,
        ];
        let running = [self.handoffs.deadline(), self.directory.deadline(), self.ownership_deadline()];
        let deadline = match self.phase {
            Phase::Stopped => return Instant::NEVER,
            Phase::GracefulRestart { .. } => always.into_iter().min(),
            _ => always.into_iter().chain(running).min(),
        };
        deadline.unwrap_or(Instant::NEVER).max(self.cx.now)
    }

    pub fn tables(&self) -> &Tables {
        &self.cx.tables
    }

    pub fn id(&self) -> NodeId {
        self.cx.me
    }

    /// The flows that this gateway owns for a client.
    pub fn flow_count(&self, client: Ip) -> usize {
        self.ownership.flow_count(client)
    }

    /// Runs whatever is due, each protocol after those that it reads from.
    fn settle(&mut self) {
        self.uplinks.on_timer(&mut self.cx);
        if self.next_sweep <= self.cx.now {
            self.next_sweep = self.cx.now + SWEEP;
            self.directory.expire_admissions(self.cx.now);
            for key in self.database.expire(self.cx.now) {
                self.on_flooded_record(key);
            }
        }
        self.advance_phase();
        self.route();
        if !self.cx.restarting {
            self.with_handoffs(Handoffs::on_timer);
            self.host.maintain(&mut self.cx, &mut self.directory);
            self.propagate_client_records();
            self.directory.on_timer(&mut self.cx);
            if self.ownership_deadline() <= self.cx.now {
                self.with_ownership(Ownership::on_timer);
            }
        }
        self.with_fabric(|fabric, cx| fabric.run_directory(cx));
        let from = self.cx.me;
        for (to, unicast) in self.cx.take_outbox() {
            if to == from {
                self.on_unicast(from, unicast);
            } else {
                let routed = Routed { from, to, hop_limit: HOP_LIMIT, payload: unicast.encode() };
                self.with_fabric(|fabric, cx| fabric.forward(cx, routed));
            }
        }
        self.write_exit();
        self.neighbours.transmit(&mut self.cx, &self.database);
    }

    fn env(&mut self) -> &mut Env {
        self.env.get(&mut self.cx)
    }

    /// The exit entry is the one that draws on two protocols, so the node itself is its writer.
    fn write_exit(&mut self) {
        // Relays look no client up unless they divert at least one.
        let exit = self.fabric.exits().entry().map(|exit| Exit { diverting: self.directory.is_diverting(), ..exit });
        self.exit.get(&mut self.cx).set((), exit);
    }

    /// Ownership waits for fresh routes, which may show a gateway that must be asked.
    fn ownership_deadline(&self) -> Instant {
        self.ownership.deadline().max(self.fabric.gateways_incomplete_until().unwrap_or_default())
    }

    fn tell_fabric(&mut self, input: FabricInput) {
        self.with_fabric(|fabric, cx| fabric.handle(cx, input));
    }

    fn with_fabric<T>(&mut self, work: impl FnOnce(&mut dyn Fabric, &mut FabricContext<'_>) -> T) -> T {
        let Self { cx, neighbours, database, routes, fabric, directory, .. } = self;
        work(&mut **fabric, &mut FabricContext { base: cx, neighbours, database, routes, clients: directory })
    }

    fn with_handoffs<T>(&mut self, work: impl FnOnce(&mut Handoffs, &mut handoff::HandoffContext<'_>) -> T) -> T {
        let Self { cx, directory, fabric, handoffs, .. } = self;
        work(handoffs, &mut handoff::HandoffContext { base: cx, directory, topology: &**fabric })
    }

    /// Does nothing on a node that is no gateway.
    fn with_ownership(&mut self, work: impl FnOnce(&mut Ownership, &mut ownership::OwnershipContext<'_>)) {
        let Self { cx, directory, fabric, ownership, uplinks, .. } = self;
        if uplinks.exist() {
            work(ownership, &mut ownership::OwnershipContext { base: cx, directory, topology: &**fabric });
        }
    }
}
