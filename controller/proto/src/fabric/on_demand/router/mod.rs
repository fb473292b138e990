//! The on-demand router, after Perkins, Belding-Royer and Das, "Ad hoc On-Demand Distance Vector (AODV) Routing"
//! (RFC 3561).
//!
//! Only a destination advertises itself, each time with a new sequence number. A node passes an advert on only while
//! its own route is at least as fresh and as short. So routes get strictly better along a path, and cannot loop.

mod announcer;
mod floods;
mod maintenance;
mod receive;
mod search;
mod table;
mod topology;

use std::{collections::VecDeque, time::Duration};

use announcer::Announcer;
use baton_schema::{NodeId, PerFamily, limits::HOP_LIMIT};
use floods::SeenFloods;
use search::{SearchStep, Searches};
use table::RouteTable;

use crate::{
    Instant,
    api::time::seconds,
    context::{Context, Timers},
    fabric::{
        context::RouterContext, directory::ClientSearch, duplicate_id::DuplicateIdDetector, exits::Exits,
        merge_window::MergeWindow, topology::FirstHops,
    },
    wire::{Advert, Message, NodeRecord, Purpose, Query, Role, RouteMessage, Routed},
};

/// After a restart, the time in which the other gateways are heard. A gateway must not claim flows before that.
const RESYNC_TIME: Duration = seconds(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RouterEvent {
    /// The gateways or the registrars have changed, or whether some node is reachable.
    RoutesChanged,
    DuplicateId,
    /// A node, which may be this one, is searching for a client.
    ClientSearch {
        origin: NodeId,
        query: Query,
    },
    /// This node has given up its search for a client.
    Unanswered(Query),
}

#[derive(Default)]
pub(super) struct Router {
    me: NodeId,
    /// `None` until the node has given its local state, which it does before anything can arrive.
    own: Option<NodeRecord>,
    first_hops: FirstHops,
    /// The sequence number of this node's last advert.
    sequence: u64,
    duplicates: DuplicateIdDetector,
    /// When the first link came up.
    first_linked: Option<Instant>,
    table: RouteTable,
    /// When to ask the dataplane whether each route is in use.
    activity_checks: Timers<NodeId>,
    floods: SeenFloods,
    searches: Searches,
    announcer: Announcer,
    /// How many of the next announcements poll the nodes that send to this gateway.
    polls_left: u8,
    merge_window: MergeWindow,
    /// The destination of this node's last unicast message, and when that was sent.
    last_unicast: Option<(NodeId, Instant)>,
    exits: Exits,
    registrars: Vec<(NodeId, u64)>,
    /// When `exits` and `registrars` must be computed again.
    recompute_at: Option<Instant>,
    was_restarting: bool,
    events: VecDeque<RouterEvent>,
}

impl Router {
    pub fn set_local_state(&mut self, cx: &mut RouterContext<'_>, record: NodeRecord, first_hops: FirstHops) {
        self.me = cx.me;
        let old_hops = std::mem::replace(&mut self.first_hops, first_hops);
        let old = self.own.replace(record.clone());
        let without_links = |record: &NodeRecord| NodeRecord { links: Vec::new(), ..record.clone() };
        if old.as_ref().map(without_links) != Some(without_links(&record)) {
            self.recompute_by(cx.now);
            self.announcer.trigger_if_registrar();
            if record.leaving {
                cx.neighbours.broadcast(None, RouteMessage::Leaving);
            }
        }
        self.on_links_changed(cx, &old_hops, &old.map(|old| old.links).unwrap_or_default(), &record.links);
    }

    pub fn on_miss(&mut self, cx: &mut Context, node: NodeId) {
        if self.table.route(node).is_none() {
            self.discover(cx, node);
        }
    }

    pub fn observe(&mut self, now: Instant) {
        self.announcer.observe(now);
        self.recompute_by(now);
    }

    pub fn on_new_identity(&mut self, cx: &mut RouterContext<'_>) {
        cx.routes.get(cx.base).retain(|_, _| false);
        // The directory still waits for its searches to end.
        let (exits, searches) = (std::mem::take(&mut self.exits), std::mem::take(&mut self.searches));
        *self = Self { exits, searches, ..Self::default() };
    }

    pub fn forward(&mut self, cx: &mut RouterContext<'_>, routed: Routed) {
        // An unsolicited reply goes ahead of each burst of this node's own messages, and lays the route for the
        // answers.
        let burst = Some((routed.to, cx.now));
        if routed.from == cx.me && std::mem::replace(&mut self.last_unicast, burst) != burst {
            self.send_reply(cx, routed.to, false);
        }
        self.send_towards(cx, routed.to, Message::Routed(routed));
    }

    pub fn on_timer(&mut self, cx: &mut RouterContext<'_>) {
        let now = cx.now;
        while let Some((purpose, step)) = self.searches.pop_due(cx.base) {
            self.on_search_step(cx, purpose, step);
        }
        self.check_activity(cx.base);
        let restart_has_ended = std::mem::replace(&mut self.was_restarting, cx.restarting) && !cx.restarting;
        let is_due = self.recompute_at.take_if(|at| *at <= now).is_some();
        if is_due || restart_has_ended || self.announcer.election_due() <= now {
            self.recompute(cx);
        }
        if self.announcer.poll(cx.base) {
            let purpose = if self.polls_left > 0 { Purpose::Poll } else { Purpose::Announce };
            self.polls_left = self.polls_left.saturating_sub(1);
            self.send_request(cx, purpose, HOP_LIMIT);
        }
    }

    pub fn pop_event(&mut self) -> Option<RouterEvent> {
        self.events.pop_front()
    }

    pub fn deadline(&self) -> Instant {
        let timers = [self.searches.deadline(), self.activity_checks.deadline(), self.announcer.deadline()];
        timers.into_iter().chain(self.recompute_at).fold(Instant::NEVER, Instant::min)
    }

    pub fn has_resynchronized(&self, now: Instant) -> bool {
        if self.announcer.is_registrar() {
            self.first_linked.is_some_and(|at| now - at >= RESYNC_TIME)
        } else {
            !self.registrars.is_empty()
        }
    }

    pub fn gateways_incomplete_until(&self) -> Option<Instant> {
        self.merge_window.end()
    }

    /// The reachable nodes that want every client's record, each with its instance. This node may be one.
    pub fn registrars(&self) -> &[(NodeId, u64)] {
        &self.registrars
    }

    fn on_search_step(&mut self, cx: &mut RouterContext<'_>, purpose: Purpose, step: SearchStep) {
        match (step, purpose) {
            (SearchStep::Request { reach }, _) => {
                self.send_request(cx, purpose, reach);
                if let Purpose::Client(query) = purpose {
                    self.events.push_back(RouterEvent::ClientSearch { origin: cx.me, query });
                }
            }
            (SearchStep::GiveUp, Purpose::Node(node)) => self.on_discovery_failed(cx, node),
            (SearchStep::GiveUp, Purpose::Client(query)) => self.events.push_back(RouterEvent::Unanswered(query)),
            (SearchStep::GiveUp, Purpose::Announce | Purpose::Poll) => {}
        }
    }

    fn next_advert(&mut self, cx: &Context, with_links: bool) -> Option<Advert> {
        let mut record = NodeRecord { superseded: self.duplicates.superseded(), ..self.own.clone()? };
        record.links.truncate(if with_links { Advert::MAX_LINKS } else { 0 });
        self.sequence = self.sequence.saturating_add(1);
        // A restarting node still forwards by its adopted maps, so it does not know which gateways it uses.
        let nearest_gateways = if cx.restarting { PerFamily::default() } else { self.exits.nearest };
        let (node, sequence, role) = (cx.me, self.sequence, self.announcer.role());
        Some(Advert { node, sequence, hops: 0, weight: 0, age_ms: 0, role, nearest_gateways, record })
    }

    fn send_request(&mut self, cx: &mut RouterContext<'_>, purpose: Purpose, reach: u8) {
        if let Some(advert) = self.next_advert(cx.base, false) {
            cx.neighbours.broadcast(None, RouteMessage::Request { reach, purpose, advert });
        }
    }

    fn send_reply(&mut self, cx: &mut RouterContext<'_>, to: NodeId, asked: bool) {
        if let Some(advert) = self.next_advert(cx.base, self.table.role_of(to) == Role::Observer) {
            self.send_towards(cx, to, Message::Route(RouteMessage::Reply { to, asked, advert }));
        }
    }

    /// Sends a message one hop towards `to`, or queues it while a route is discovered.
    fn send_towards(&mut self, cx: &mut RouterContext<'_>, to: NodeId, message: Message<'static>) {
        match self.table.use_route(cx.now, to).and_then(|via| self.first_hops.get(&via)) {
            Some(link) => cx.neighbours.send(cx.now, *link, &message),
            None => {
                self.discover(cx.base, to);
                self.searches.enqueue(cx.base, to, message);
            }
        }
    }

    /// Starts a route discovery, unless one is running or has just failed.
    fn discover(&mut self, cx: &mut Context, node: NodeId) {
        if node != cx.me && !node.is_none() {
            self.searches.begin(cx, Purpose::Node(node), self.table.last_hops(node));
        }
    }

    fn recompute_by(&mut self, at: Instant) {
        self.recompute_at = Some(self.recompute_at.map_or(at, |due| due.min(at)));
    }

    /// Works out the gateways, the registrars, and whether this node must be a registrar.
    fn recompute(&mut self, cx: &mut RouterContext<'_>) {
        let Some(own) = &self.own else { return };
        let me = cx.me;
        let mut nodes: Vec<_> = self.table.registrars().collect();
        self.announcer.elect(cx.base, own, nodes.iter().map(|(_, node, record)| (*node, *record)));
        nodes.push((0, me, own));
        self.exits.choose(cx, &nodes, true);
        nodes.retain(|(_, node, _)| *node != me || self.announcer.is_registrar());
        let registrars: Vec<_> = nodes.iter().map(|(_, node, record)| (*node, record.instance)).collect();
        // A new registrar may have elected itself only because it has not heard of this one.
        if registrars.iter().any(|registrar| !self.registrars.contains(registrar)) {
            self.announcer.trigger_if_registrar();
        }
        self.registrars = registrars;
        self.events.push_back(RouterEvent::RoutesChanged);
    }
}

impl ClientSearch for Router {
    fn begin_search(&mut self, cx: &mut Context, query: Query) {
        self.searches.begin(cx, Purpose::Client(query), 0);
    }

    fn end_search(&mut self, query: Query) {
        self.searches.end(Purpose::Client(query));
    }
}
