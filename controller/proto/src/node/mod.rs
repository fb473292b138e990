//! A node: hands each event to its protocol, and then lets every protocol catch up with the others.

mod lifecycle;
mod pending;
mod records;
mod services;
#[cfg(test)]
mod tests;
mod views;

use std::time::Duration;

use baton_schema::{Family, Ip, LinkKey, NodeId, Reason, limits::HOP_LIMIT};
use lifecycle::Phase;
use pending::{ClientEvent, ClientEventKind, PendingQueue};

use crate::{
    Action, Change, Config, Endpoint, Event, Exit, Identity, Instant, MAX_OPERATOR_BYTES, StationEvent, Tables, Uplink,
    UplinkFault,
    api::time::seconds,
    clients::{
        addressing::Host,
        communities::{Communities, MdnsRelay, Multicast},
        directory::Directory,
        handoff::{self, Activity, Handoffs},
        names::Names,
    },
    context::{Context, Env, TableWriter, Writer, Writers},
    fabric::{self, Fabric, FabricContext, FabricInput},
    gateway::{
        ownership::{self, Ownership},
        uplink::Uplinks,
    },
    link::{Database, Neighbours, Received},
    wire::{OperatorMessage, Routed, Unicast},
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
            Phase::Relearning { .. } => always.into_iter().min(),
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

    fn dispatch(&mut self, event: Event<'_>) {
        let base = &mut self.cx;
        match event {
            Event::Timer => {}
            Event::PortUp(id, port) => {
                self.env.get(base).ports.insert(id, port);
                self.on_interfaces();
            }
            Event::PortDown(id) => {
                self.env.get(base).ports.remove(&id);
                self.on_interfaces();
            }
            Event::Reconfigure(config) => {
                self.env.get(base).config = Config { routing: base.config.routing, ..*config };
                self.host.on_config(base);
                self.on_interfaces();
            }
            Event::Uplink(family, host) => self.on_uplink(family, host),
            Event::Admit { port, station, community } => self.directory.admit(base, port, station, community),
            Event::Seek(subject) => self.seek(subject),
            Event::HostPort(port) => self.host.on_port(base, &mut self.directory, port),
            Event::Post { bytes, .. } if bytes.len() > MAX_OPERATOR_BYTES => base.count_drop(Reason::TooBig),
            Event::Post { to, bytes } => base.send(to, OperatorMessage::Data(bytes.to_vec())),
            Event::Observe => self.tell_fabric(FabricInput::Observe),
            Event::Miss(missing) => self.tell_fabric(FabricInput::Miss(missing)),
            Event::RouteActivity { node, used } => self.tell_fabric(FabricInput::RouteActivity { node, used }),
            Event::Datagram { from, bytes, waited } => {
                let arrivals = self.neighbours.receive(base, &mut self.database, from, bytes, waited);
                self.on_arrivals(arrivals);
            }
            Event::EchoReply { link, token } => self.neighbours.on_echo(base, link, token),
            Event::LinkActivity { link, sent, heard } => self.neighbours.on_activity(base, link, sent, heard),
            Event::Client { port, mac, at, said } => {
                self.on_client_event(ClientEvent { port, mac, at, kind: ClientEventKind::Frame(said) })
            }
            Event::Multicast { port, sender, packet } => self.on_multicast(port, sender, packet),
            Event::RelayedMulticast { from, community, sender, packet } => {
                self.on_relayed_multicast(from, Multicast { community, sender, packet });
            }
            Event::ClientActivity { mac, heard, delivered } => {
                self.with_handoffs(|it, cx| it.on_activity(cx, mac, Activity { heard, delivered }));
            }
            Event::ClientSources { mac, sources } => self.with_handoffs(|it, cx| it.on_sources(cx, mac, sources)),
            Event::Station { port, mac, news } => {
                if let StationEvent::Measured { bit_rate_kbps: Some(kbps), .. } = news {
                    self.neighbours.on_bit_rate(Endpoint::Backbone(port, mac), kbps);
                }
                self.on_client_event(ClientEvent { port, mac, at: self.cx.now, kind: ClientEventKind::Station(news) });
            }
            Event::AccessPoint { port, bss } => {
                self.env.get(base).access_points.remove(&port);
                self.env.get(base).access_points.extend(bss.map(|bss| (port, bss)));
                self.with_handoffs(Handoffs::on_ports);
            }
            Event::UplinkActivity { came_in } => self.uplinks.on_activity(base, came_in),
            Event::Connected { remote, answered } => self.uplinks.on_connected(remote, answered),
            Event::FlowOpened(flow) => {
                // Adopted flows are old: their silence says nothing.
                if !base.restarting {
                    self.uplinks.on_flow(base.now, flow);
                }
                self.ownership.on_opened(base, flow.key);
            }
            Event::FlowClosed(flow) => self.ownership.on_closed(flow),
            Event::FlowsSynced => self.ownership.on_synced(base),
            Event::UnknownFlow(flow) => self.with_ownership(|it, cx| it.on_unknown(cx, flow)),
            Event::Adopted { clients, used } => self.begin_relearning(clients, used),
            Event::Stop => self.begin_leaving(),
        }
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
            self.spread_client_records();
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

    fn on_arrivals(&mut self, mut arrivals: Vec<Received>) {
        // Records go first: an edit that a unicast message causes must start from the newest.
        arrivals.sort_by_key(|arrival| !matches!(arrival, Received::Record(_)));
        for arrival in arrivals {
            match arrival {
                Received::Record(key) => self.on_flooded_record(key),
                Received::DuplicateId => self.take_new_identity(),
                Received::Unicast(from, unicast) => self.on_unicast(from, unicast),
                Received::Routed(routed) => self.with_fabric(|fabric, cx| fabric.forward(cx, routed)),
                Received::Route(from, message) => self.tell_fabric(FabricInput::RouteMessage { from, message }),
            }
        }
    }

    fn on_unicast(&mut self, from: NodeId, unicast: Unicast) {
        match unicast {
            Unicast::Directory(message) => {
                self.tell_fabric(FabricInput::DirectoryMessage { from, message });
                self.review_pending();
            }
            // A graceful restart needs the directory, and leaves the other protocols idle.
            _ if self.cx.restarting => {}
            Unicast::Handoff(message) => self.with_handoffs(|it, cx| it.on_unicast(cx, from, message)),
            Unicast::Ownership(message) => self.with_ownership(|it, cx| it.on_unicast(cx, from, message)),
            Unicast::Backup(message) => self.with_ownership(|it, cx| it.on_backup(cx, from, message)),
            Unicast::Operator(OperatorMessage::Data(bytes)) => self.cx.act(Action::Deliver { from, bytes }),
        }
    }

    fn on_interfaces(&mut self) {
        self.neighbours.review_interfaces(&mut self.cx);
        self.with_handoffs(Handoffs::on_ports);
    }

    fn on_uplink(&mut self, family: Family, host: Result<Uplink, UplinkFault>) {
        if self.uplinks.on_host(&mut self.cx, family, host) {
            self.ownership.on_new_address(&mut self.cx, family);
        }
        self.neighbours.set_uplinks(&mut self.cx, self.uplinks.configured());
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
