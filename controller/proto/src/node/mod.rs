//! A node: hands each event to its protocol, and then lets every protocol catch up with the others.

mod lifecycle;
mod lobby;
mod records;
mod services;
mod views;

use std::time::Duration;

use baton_schema::{Family, Ip, NodeId, Reason, limits::HOP_LIMIT};
use lifecycle::Phase;
use lobby::{Lobby, Sign, Visit};

use crate::{
    Action, Change, Config, Endpoint, Event, Identity, Instant, MAX_POST_BYTES, Missing, Routing, StationNews, Tables,
    Uplink, UplinkFault,
    context::Context,
    directory::{self, Courier, Directory, Flooded, Located, Sought},
    handoff::{self, Diversions, Handoffs},
    host::Host,
    leases::Leases,
    overlay::{Arrival, Database, Neighbours},
    ownership::{self, Ownership},
    routing::{self, Geographic, LinkState, OnDemand, Router},
    services::Services,
    time::seconds,
    uplink::Uplinks,
    wire::{self, Letter, Mail},
};

/// Between sweeps for expired records.
const SWEEP: Duration = seconds(10);

/// One node's protocols.
///
/// After each [`handle`](Self::handle), or each batch of them: write [`take_changes`](Self::take_changes) to the maps,
/// carry out [`take_actions`](Self::take_actions), and set a timer for [`deadline`](Self::deadline).
pub struct Node {
    cx: Context,
    phase: Phase,
    neighbours: Neighbours,
    database: Database,
    router: Box<dyn Router + Send>,
    directory: Directory,
    courier: Box<dyn Courier + Send>,
    lobby: Lobby,
    leases: Leases,
    handoffs: Handoffs,
    diversions: Diversions,
    host: Host,
    services: Services,
    uplinks: Uplinks,
    ownership: Ownership,
    next_sweep: Instant,
}

impl Node {
    /// `seed` must be fresh random bytes on every run: it is what tells this run's messages from recordings.
    pub fn new(now: Instant, identity: Identity, config: Config, seed: [u8; 32]) -> Self {
        let mut cx = Context::new(now, identity.id, config, seed);
        let (router, courier): (Box<dyn Router + Send>, Box<dyn Courier + Send>) = match cx.config.routing {
            Routing::LinkState => (Box::<LinkState>::default(), Box::<Flooded>::default()),
            Routing::OnDemand => (Box::<OnDemand>::default(), Box::<Sought>::default()),
            Routing::Geographic => (Box::new(Geographic::new(&mut cx)), Box::<Located>::default()),
        };
        Self {
            neighbours: Neighbours::new(&mut cx, identity.secret),
            cx,
            phase: Phase::Running,
            database: Database::default(),
            router,
            directory: Directory::default(),
            courier,
            lobby: Lobby::new(),
            leases: Leases::default(),
            handoffs: Handoffs::default(),
            diversions: Diversions::default(),
            host: Host::default(),
            services: Services::default(),
            uplinks: Uplinks::default(),
            ownership: Ownership::default(),
            next_sweep: now + SWEEP,
        }
    }

    pub fn handle(&mut self, now: Instant, event: Event<'_>) {
        self.cx.now = self.cx.now.max(now);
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
        self.cx.tables.take_changes()
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.cx.actions)
    }

    /// When to send [`Event::Timer`].
    pub fn deadline(&self) -> Instant {
        let always = [
            self.phase.deadline(),
            self.neighbours.deadline(self.cx.now),
            self.uplinks.deadline(),
            self.router.deadline(&self.cx),
            self.courier.deadline(),
            self.next_sweep,
        ];
        let running = [self.handoffs.deadline(), self.diversions.deadline(), self.ownership_deadline()];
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
        let cx = &mut self.cx;
        match event {
            Event::Timer => {}
            Event::PortUp(id, port) => {
                cx.ports.insert(id, port);
                self.on_interfaces();
            }
            Event::PortDown(id) => {
                cx.ports.remove(&id);
                self.on_interfaces();
            }
            Event::Reconfigure(config) => {
                cx.config = Config { routing: cx.config.routing, ..*config };
                self.host.on_config(cx);
                self.on_interfaces();
            }
            Event::Uplink(family, host) => self.on_uplink(family, host),
            Event::Admit { port, station, community } => {
                Services::admit(cx, &mut self.directory, port, station, community)
            }
            Event::Seek(subject) => self.seek(subject),
            Event::HostPort(port) => self.host.on_port(cx, &mut self.directory, port),
            Event::Post { bytes, .. } if bytes.len() > MAX_POST_BYTES => cx.count_drop(Reason::TooBig),
            Event::Post { to, bytes } => cx.post(to, Letter::Operator(bytes.to_vec())),
            Event::Observe => self.router.observe(cx),
            Event::Miss(missing) => self.on_miss(missing),
            Event::RouteActivity { node, used } => self.with_router(|it, scene| it.on_activity(scene, node, used)),
            Event::Datagram { from, bytes, waited } => {
                cx.waited = waited;
                let arrivals = self.neighbours.receive(cx, &mut self.database, from, bytes);
                self.on_arrivals(arrivals);
            }
            Event::EchoReply { link, token } => self.neighbours.on_echo(cx, link, token),
            Event::LinkActivity { link, sent, heard } => self.neighbours.on_activity(cx, link, sent, heard),
            Event::Client { port, mac, at, said } => self.on_visit(Visit { port, mac, at, sign: Sign::Frame(said) }),
            Event::ClientActivity { mac, heard, delivered } => {
                self.with_handoffs(|it, scene| it.on_activity(scene, mac, heard, delivered));
            }
            Event::ClientSources { mac, sources } => self.with_handoffs(|it, scene| it.on_sources(scene, mac, sources)),
            Event::Station { port, mac, news } => {
                if let StationNews::Measured { bit_rate_kbps: Some(kbps), .. } = news {
                    self.neighbours.on_bit_rate(Endpoint::Backbone(port, mac), kbps);
                }
                self.on_visit(Visit { port, mac, at: self.cx.now, sign: Sign::Station(news) });
            }
            Event::AccessPoint { port, bss } => {
                cx.access_points.remove(&port);
                cx.access_points.extend(bss.map(|bss| (port, bss)));
                self.with_handoffs(Handoffs::on_ports);
            }
            Event::UplinkActivity { came_in } => self.uplinks.on_activity(cx, came_in),
            Event::Connected { remote, answered } => self.uplinks.on_connected(remote, answered),
            Event::FlowOpened(flow) => {
                // Adopted flows are old: their silence says nothing.
                if !cx.relearning {
                    self.uplinks.on_flow(cx.now, flow);
                }
                self.ownership.on_opened(cx, flow.key);
            }
            Event::FlowClosed(flow) => self.ownership.on_closed(flow),
            Event::FlowsSynced => self.ownership.on_synced(cx),
            Event::UnknownFlow(flow) => self.with_ownership(|it, scene| it.on_unknown(scene, flow)),
            Event::Adopted { clients, used } => self.begin_relearning(clients, used),
            Event::Stop => self.begin_leaving(),
        }
    }

    /// Runs whatever is due, each protocol after those that it reads from.
    fn settle(&mut self) {
        self.uplinks.on_timer(&mut self.cx);
        if self.next_sweep <= self.cx.now {
            self.next_sweep = self.cx.now + SWEEP;
            Services::forget_stations(&mut self.cx, &self.directory);
            self.database.expire(self.cx.now).into_iter().for_each(|key| self.learn(key));
        }
        self.advance_phase();
        self.route();
        if !self.cx.relearning {
            self.with_handoffs(Handoffs::on_timer);
            self.host.tend(&mut self.cx, &mut self.directory);
            self.spread_client_records();
            self.diversions.on_timer(&mut self.cx, &mut self.directory);
            if self.ownership_deadline() <= self.cx.now {
                self.with_ownership(Ownership::on_timer);
            }
        }
        self.with_courier(|courier, scene| courier.on_timer(scene));
        let from = self.cx.me;
        for (to, letter) in std::mem::take(&mut self.cx.mail) {
            if to == from {
                self.on_letter(from, letter);
            } else {
                let mail = Mail { from, to, hop_limit: HOP_LIMIT, letter: wire::encode(&letter) };
                self.with_router(|router, scene| router.send(scene, mail));
            }
        }
        self.neighbours.transmit(&mut self.cx, &self.database);
    }

    /// Ownership waits for fresh routes, which may show a gateway that must be asked.
    fn ownership_deadline(&self) -> Instant {
        self.ownership.deadline().max(self.router.incomplete_until().unwrap_or_default())
    }

    fn on_arrivals(&mut self, mut arrivals: Vec<Arrival>) {
        // Records go first: an edit that a letter causes must start from the newest.
        arrivals.sort_by_key(|arrival| !matches!(arrival, Arrival::Record(_)));
        for arrival in arrivals {
            match arrival {
                Arrival::Record(key) => self.learn(key),
                Arrival::Twin => self.take_new_identity(),
                Arrival::Letter(from, letter) => self.on_letter(from, letter),
                Arrival::Mail(mail) => self.with_router(|router, scene| router.send(scene, mail)),
                Arrival::Route(from, message) => self.with_router(|it, scene| it.on_message(scene, from, message)),
            }
        }
    }

    fn on_letter(&mut self, from: NodeId, letter: Letter) {
        use Letter::*;
        match letter {
            Divert(_) | Listing(_) | Listed { .. } | Follow { .. } | Enrol { .. } | Enrolled { .. } | Gather(_) => {
                self.with_courier(|courier, scene| courier.on_letter(scene, from, letter));
                self.review_lobby();
            }
            _ if self.cx.relearning => {}
            Candidate { .. } | Report(_) | LeaveRequest { .. } | LeaveAck { .. } | Approach { .. } | Seek(_) => {
                self.with_handoffs(|handoffs, scene| handoffs.on_letter(scene, from, letter));
            }
            Operator(bytes) => self.cx.act(Action::Deliver { from, bytes }),
            Ask { .. } | Busy { .. } | Owned { .. } | Handover(_) | Yield(_) | Backup { .. } | BackupAck { .. } => {
                self.with_ownership(|ownership, scene| ownership.on_letter(scene, from, letter));
            }
        }
    }

    fn on_miss(&mut self, missing: Missing) {
        match missing {
            Missing::Client(address) => self.with_courier(|courier, scene| courier.on_miss(scene, address)),
            Missing::Route(node) => self.with_router(|router, scene| router.on_miss(scene, node)),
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

    fn with_router<T>(&mut self, work: impl FnOnce(&mut dyn Router, &mut routing::Scene<'_>) -> T) -> T {
        let Self { cx, neighbours, database, router, .. } = self;
        work(&mut **router, &mut routing::Scene { cx, neighbours, database })
    }

    fn with_courier<T>(&mut self, work: impl FnOnce(&mut dyn Courier, &mut directory::Scene<'_>) -> T) -> T {
        let Self { cx, neighbours, database, router, directory, diversions, courier, .. } = self;
        let net = routing::Scene { cx, neighbours, database };
        work(&mut **courier, &mut directory::Scene { net, router: &mut **router, directory, diversions })
    }

    fn with_handoffs<T>(&mut self, work: impl FnOnce(&mut Handoffs, &mut handoff::Scene<'_>) -> T) -> T {
        let Self { cx, directory, leases, router, handoffs, .. } = self;
        work(handoffs, &mut handoff::Scene { cx, directory, leases, topology: &**router })
    }

    /// Does nothing on a node that is no gateway.
    fn with_ownership(&mut self, work: impl FnOnce(&mut Ownership, &mut ownership::Scene<'_>)) {
        let Self { cx, directory, router, ownership, uplinks, .. } = self;
        if uplinks.exist() {
            work(ownership, &mut ownership::Scene { cx, directory, topology: &**router });
        }
    }
}
