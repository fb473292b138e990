//! On-demand routing, after Perkins, Belding-Royer and Das, "Ad hoc On-Demand Distance Vector (AODV) Routing"
//! (RFC 3561). A node looks for a route when a packet or a unicast message needs one, and drops it when nothing uses it.
//!
//! Only a destination speaks for itself, each time with a new sequence number. A node passes such an advert on only
//! while its own route is at least as fresh and as short. So routes get strictly better along a path, and cannot loop.

mod announcer;
mod maintenance;
mod receive;
mod search;
mod table;
mod topology;

use std::{collections::VecDeque, time::Duration};

use announcer::Announcer;
use baton_schema::{NodeId, PerFamily, limits::HOP_LIMIT};
use receive::Floods;
use search::{Searches, Step};
use table::Table;

use crate::fabric::{Exits, FirstHops, News, Router, RoutingContext};
use crate::{
    Instant,
    api::time::{millis, seconds},
    context::{Context, Timers},
    wire::{Advert, Message, NodeRecord, Purpose, Query, Role, RouteMessage, Routed},
};

/// A route that nothing has used for this long is dropped.
const ROUTE_LIFETIME: Duration = seconds(10);

/// After a restart, the time in which the other gateways are heard. A gateway must not claim flows before that.
const RELEARN_TIME: Duration = seconds(1);

/// After two parts of a mesh have met, the time in which each hears of the other's gateways.
const JOINING: Duration = millis(300);

/// A flood's first copy need not have come the best way, so a change of weight alone counts only after this long.
const SETTLING: Duration = millis(250);

#[derive(Default)]
pub(crate) struct OnDemand {
    me: NodeId,
    /// `None` until the node has described itself, which it does before anything can arrive.
    own: Option<NodeRecord>,
    first_hops: FirstHops,
    sequence: u64,
    /// The last other instance that was heard under this node's id.
    outbid: Option<u64>,
    /// When the first link came up.
    linked: Option<Instant>,
    table: Table,
    /// When to read each route's stamp.
    checks: Timers<NodeId>,
    floods: Floods,
    searches: Searches,
    announcer: Announcer,
    /// How many of the next announcements are roll calls.
    roll_calls: u8,
    /// When a link last came up that may have brought other gateways in reach.
    joined: Option<Instant>,
    /// The receiver of the last unicast message, and when it was sent.
    introduced: Option<(NodeId, Instant)>,
    exits: Exits,
    registrars: Vec<(NodeId, u64)>,
    /// When those two must be worked out again.
    review_at: Option<Instant>,
    was_relearning: bool,
    news: VecDeque<News>,
}

impl OnDemand {
    fn advert(&mut self, cx: &Context, with_links: bool) -> Option<Advert> {
        let mut record = NodeRecord { superseded: self.outbid, ..self.own.clone()? };
        record.links.truncate(if with_links { Advert::MAX_LINKS } else { 0 });
        self.sequence = self.sequence.saturating_add(1);
        // A node that is relearning still forwards by its adopted maps.
        let nearest_gateways = if cx.restarting { PerFamily::default() } else { self.exits.nearest };
        let (node, sequence, role) = (cx.me, self.sequence, self.announcer.role());
        Some(Advert { node, sequence, hops: 0, weight: 0, age_ms: 0, role, nearest_gateways, record })
    }

    fn request(&mut self, cx: &mut RoutingContext<'_>, purpose: Purpose, reach: u8) {
        if let Some(advert) = self.advert(cx.base, false) {
            cx.neighbours.broadcast(None, RouteMessage::Request { reach, purpose, advert });
        }
    }

    fn reply(&mut self, cx: &mut RoutingContext<'_>, to: NodeId, asked: bool) {
        if let Some(advert) = self.advert(cx.base, self.table.role_of(to) == Role::Observer) {
            self.forward(cx, to, Message::Route(RouteMessage::Reply { to, asked, advert }));
        }
    }

    /// Sends a message one hop towards `to`, or keeps it while a route is sought.
    fn forward(&mut self, cx: &mut RoutingContext<'_>, to: NodeId, message: Message<'static>) {
        match self.table.keep_alive(cx.now, to).and_then(|via| self.first_hops.get(&via)) {
            Some(link) => cx.neighbours.send(cx.now, *link, &message),
            None => {
                self.seek(cx.base, to);
                self.searches.keep(cx.base, to, message);
            }
        }
    }

    fn seek(&mut self, cx: &mut Context, node: NodeId) {
        if node != cx.me && !node.is_none() {
            self.searches.begin(cx, Purpose::Node(node), self.table.last_hops(node));
        }
    }

    /// A link has come up somewhere, so this node may be wanted beyond it.
    fn on_summons(&mut self, cx: &Context) {
        self.announcer.hurry();
        // A link that keeps coming up must not hold ownership up for good.
        if !cx.within(2 * JOINING, self.joined) {
            self.joined = Some(cx.now);
        }
    }

    fn review_by(&mut self, at: Instant) {
        self.review_at = Some(self.review_at.map_or(at, |due| due.min(at)));
    }

    /// Works out the gateways, the registrars, and whether this node must be one.
    fn review(&mut self, cx: &mut RoutingContext<'_>) {
        let Some(own) = &self.own else { return };
        let me = cx.me;
        let mut nodes: Vec<_> = self.table.registrars().collect();
        self.announcer.elect(cx.base, own, nodes.iter().map(|(_, node, record)| (*node, *record)));
        nodes.push((0, me, own));
        self.exits.choose(cx, &nodes, true);
        nodes.retain(|(_, node, _)| *node != me || self.announcer.role() != Role::Quiet);
        let registrars: Vec<_> = nodes.iter().map(|(_, node, record)| (*node, record.instance)).collect();
        // A new registrar may be one because it has not heard of this one.
        if registrars.iter().any(|it| !self.registrars.contains(it)) && self.announcer.role() != Role::Quiet {
            self.announcer.hurry();
        }
        self.registrars = registrars;
        self.news.push_back(News::Routes);
    }
}

impl Router for OnDemand {
    fn describe(&mut self, cx: &mut RoutingContext<'_>, record: NodeRecord, first_hops: FirstHops) {
        self.me = cx.me;
        let old_hops = std::mem::replace(&mut self.first_hops, first_hops);
        let old = self.own.replace(record.clone());
        let without_links = |record: &NodeRecord| NodeRecord { links: Vec::new(), ..record.clone() };
        if old.as_ref().map(without_links) != Some(without_links(&record)) {
            self.review_by(cx.now);
            if self.announcer.role() != Role::Quiet {
                self.announcer.hurry();
            }
            if record.leaving {
                cx.neighbours.broadcast(None, RouteMessage::Leaving);
            }
        }
        self.on_links(cx, &old_hops, &old.map(|old| old.links).unwrap_or_default(), &record.links);
    }

    fn send(&mut self, cx: &mut RoutingContext<'_>, routed: Routed) {
        let occasion = Some((routed.to, cx.now));
        if routed.from == cx.me && std::mem::replace(&mut self.introduced, occasion) != occasion {
            self.reply(cx, routed.to, false);
        }
        self.forward(cx, routed.to, Message::Routed(routed));
    }

    fn on_timer(&mut self, cx: &mut RoutingContext<'_>) {
        let now = cx.now;
        while let Some((purpose, step)) = self.searches.pop_due(cx.base) {
            match (purpose, step) {
                (_, Step::Ask { reach }) => self.request(cx, purpose, reach),
                (Purpose::Node(node), Step::GiveUp) => self.give_up(cx, node),
                (Purpose::Client(query), Step::GiveUp) => self.news.push_back(News::Unanswered(query)),
                (_, Step::GiveUp) => {}
            }
            if let (Purpose::Client(query), Step::Ask { .. }) = (purpose, step) {
                self.news.push_back(News::Asked { by: cx.me, query });
            }
        }
        self.check_routes(cx.base);
        let is_over = std::mem::replace(&mut self.was_relearning, cx.restarting) && !cx.restarting;
        if self.review_at.take_if(|at| *at <= now).is_some() || is_over || self.announcer.election_due() <= now {
            self.review(cx);
        }
        if self.announcer.poll(cx.base) {
            let purpose = if self.roll_calls > 0 { Purpose::Poll } else { Purpose::Announce };
            self.roll_calls = self.roll_calls.saturating_sub(1);
            self.request(cx, purpose, HOP_LIMIT);
        }
    }

    fn deadline(&self, _: &Context) -> Instant {
        let timers = [self.searches.deadline(), self.checks.deadline(), self.announcer.deadline()];
        timers.into_iter().chain(self.review_at).fold(Instant::NEVER, Instant::min)
    }

    fn pop_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    fn has_relearned(&self, cx: &RoutingContext<'_>) -> bool {
        match self.announcer.role() {
            Role::Quiet => !self.registrars.is_empty(),
            _ => self.linked.is_some_and(|at| cx.now - at >= RELEARN_TIME),
        }
    }

    fn on_new_identity(&mut self, cx: &mut RoutingContext<'_>, _: NodeId) {
        cx.routes.get(cx.base).retain(|_, _| false);
        // The directory still waits for the ends of its searches.
        let (exits, searches) = (std::mem::take(&mut self.exits), std::mem::take(&mut self.searches));
        *self = Self { exits, searches, ..Self::default() };
    }

    fn incomplete_until(&self) -> Option<Instant> {
        self.joined.map(|at| at + JOINING)
    }

    fn on_message(&mut self, cx: &mut RoutingContext<'_>, neighbour: NodeId, message: RouteMessage) {
        self.receive(cx, neighbour, message);
    }

    fn on_miss(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        if self.table.route(node).is_none() {
            self.seek(cx.base, node);
        }
    }

    fn on_activity(&mut self, cx: &mut RoutingContext<'_>, node: NodeId, used: Option<Instant>) {
        self.judge_route(cx, node, used);
    }

    fn observe(&mut self, cx: &Context) {
        self.announcer.observe(cx.now);
        self.review_by(cx.now);
    }

    fn carries_to(&self, cx: &Context, node: NodeId) -> bool {
        cx.within(ROUTE_LIFETIME, self.table.carried(node))
    }

    fn registrars(&self) -> &[(NodeId, u64)] {
        &self.registrars
    }

    fn search(&mut self, cx: &mut RoutingContext<'_>, query: Query) {
        self.searches.begin(cx.base, Purpose::Client(query), 0);
    }

    fn end_search(&mut self, query: Query) {
        self.searches.end(Purpose::Client(query));
    }
}
