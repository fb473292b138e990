//! Geographic routing, after Rousseau and others, "An Architecture for Seamless Mobility in Spontaneous Wireless Mesh
//! Networks". A node knows its neighbourhood, the gateways, and whom it carries packets to, however large the mesh is.
//!
//! The kernel can neither backtrack nor wait. So a packet for a distant node is held while a *scout* makes the paper's
//! ballistic journey in its place, and the scout's report lays a route that the kernel then follows.

mod lookups;
mod remote;
pub(super) mod routes;
mod topology;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use super::neighbourhood::Hop;
use super::speaker::{Geography, News as Word};
use super::{
    dht::{Binding, Topic},
    message,
};
use baton_schema::{NodeId, PerFamily};
use lookups::{Questions, Step};
use remote::Far;

use crate::fabric::{Exits, FirstHops, News, Router, RoutingContext};
use crate::{
    Instant,
    api::time::{millis, seconds},
    context::Context,
    wire::{self, Key, Message, NodeRecord, Query, RouteMessage, Routed},
};

/// Between sweeps for what is no longer of use.
const SWEEP: Duration = seconds(10);

/// After a restart, the time in which the neighbours have told what they know.
const RELEARN_TIME: Duration = millis(400);

/// A gateway that the neighbours know of is waited for, this far ahead each time.
const STARVING_WAIT: Duration = millis(50);

/// After two parts of a mesh have met, the time in which each hears of the other's gateways and clients.
const JOINING: Duration = millis(300);

/// What geographic routing brings to the directory.
#[derive(Debug)]
pub(crate) enum Delivery {
    /// From the hash table.
    Found(Binding),
    /// From a neighbour, to be passed on for `reach` more hops.
    Rumour { origin: NodeId, reach: u8, binding: Binding },
    /// A neighbour has come or restarted, and has missed every rumour.
    Newcomer(NodeId),
    /// There is a new way to a gateway or to a node of the neighbourhood. If a gateway had none, a partition may have healed.
    Rerouted { node: NodeId, was_cut_off: bool },
}

pub(crate) struct Geographic {
    me: NodeId,
    own: Option<NodeRecord>,
    first_hops: FirstHops,
    linked: Option<Instant>,
    /// When a link or a gateway last came up that may have brought other gateways in reach.
    joined: Option<Instant>,
    geography: Geography,
    far: Far,
    questions: Questions,
    exits: Exits,
    /// The gateways of the nodes whose clients this one knows, and when that was last said.
    catchments: BTreeMap<NodeId, (PerFamily<Option<NodeId>>, Instant)>,
    /// The last other instance that the table had under this node's id.
    outbid: Option<u64>,
    must_review: bool,
    was_relearning: bool,
    sweep_at: Instant,
    /// Nothing is due before this. Most events of a node are none of routing's business.
    due: Instant,
    news: VecDeque<News>,
    deliveries: VecDeque<Delivery>,
}

impl Geographic {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            me: cx.me,
            own: None,
            first_hops: FirstHops::default(),
            linked: None,
            joined: None,
            geography: Geography::new(cx),
            far: Far::default(),
            questions: Questions::default(),
            exits: Exits::default(),
            catchments: BTreeMap::new(),
            outbid: None,
            must_review: true,
            was_relearning: false,
            sweep_at: cx.now + SWEEP,
            due: cx.now,
            news: VecDeque::new(),
            deliveries: VecDeque::new(),
        }
    }

    /// Puts a record into the hash table, and keeps it there.
    pub fn file(&mut self, cx: &Context, topic: Topic, binding: Binding) {
        self.geography.table.publish(cx.now, topic, binding);
        self.due = cx.now;
    }

    pub fn file_all_again(&mut self, cx: &Context) {
        self.geography.table.publish_all_again(cx.now);
        self.due = cx.now;
    }

    /// Has whatever the table holds under a topic delivered.
    pub fn look_up(&mut self, cx: &mut Context, topic: Topic) {
        self.geography.look_up(cx, topic);
        self.due = cx.now;
    }

    /// Leaves it to others to keep a record in the table.
    pub fn stop_filing(&mut self, key: Key) {
        self.geography.table.drop_own(key);
    }

    /// Passes a record on to the neighbours that are further from `origin`, or just to one.
    pub fn spread(&mut self, cx: &mut Context, to: Option<NodeId>, origin: NodeId, reach: u8, binding: Binding) {
        self.geography.spread(cx, to, origin, reach, binding);
        self.due = cx.now;
    }

    pub fn pop_delivery(&mut self) -> Option<Delivery> {
        self.deliveries.pop_front()
    }

    /// `None` for a node beyond the neighbourhood.
    pub fn hops_to(&self, node: NodeId) -> Option<u8> {
        if node == self.me { Some(0) } else { self.geography.neighbourhood.get(node).map(|near| near.hops) }
    }

    /// Whether packets have lately gone to a node. Only the routes that scouts lay are looked at unasked, so this has
    /// the stamp of any other read for the next time.
    pub fn watch(&mut self, cx: &mut Context, node: NodeId) -> bool {
        if self.next_hop(node).is_some() && self.far.get(node).is_none_or(|distant| distant.route.is_none()) {
            self.far.touch(cx, node);
            cx.act(crate::Action::ReadRoute(node));
        }
        self.carries_to(cx, node)
    }

    pub fn is_gateway(&self) -> bool {
        self.own.as_ref().is_some_and(|own| own.gateway.is_some())
    }

    /// Must be repeated with each sweep.
    pub fn note_gateways(&mut self, now: Instant, node: NodeId, nearest: PerFamily<Option<NodeId>>) {
        self.catchments.insert(node, (nearest, now));
    }

    fn digest(&mut self, cx: &mut RoutingContext<'_>) {
        while let Some(word) = self.geography.news.pop_front() {
            match word {
                Word::Near(node) => self.reroute(cx, node, false),
                Word::Gateway { node, was_cut_off } => {
                    self.reroute(cx, node, was_cut_off);
                    self.must_review = true;
                }
                Word::Route { route, via } => {
                    self.far.lay(cx.base, route, via);
                    self.write_route(cx, route.node);
                }
                Word::Lost { node, via } => self.on_lost(cx, node, via),
                Word::Visited { origin, at } => {
                    self.far.touch(cx.base, origin).into_iter().for_each(|it| it.at = Some(at))
                }
                Word::Moved => self.file_own_place(cx.base),
                Word::Found { slot, bindings, is_last } => {
                    for binding in bindings {
                        match binding.key.as_node() {
                            Some(node) => self.on_place(cx.base, node, &binding),
                            None => self.deliver(Delivery::Found(binding)),
                        }
                    }
                    if is_last {
                        self.questions.on_answer(cx.now, slot);
                    }
                }
                Word::Delivery(delivery) => self.deliver(delivery),
            }
        }
    }

    fn reroute(&mut self, cx: &mut RoutingContext<'_>, node: NodeId, was_cut_off: bool) {
        if was_cut_off {
            self.join(cx.base);
        }
        self.write_route(cx, node);
        if self.next_hop(node).is_some() {
            self.deliver(Delivery::Rerouted { node, was_cut_off });
        }
    }

    /// A link that keeps coming up must not hold ownership up for good.
    fn join(&mut self, cx: &Context) {
        if !cx.within(2 * JOINING, self.joined) {
            self.joined = Some(cx.now);
        }
    }

    fn deliver(&mut self, delivery: Delivery) {
        self.deliveries.push_back(delivery);
        if !self.news.contains(&News::Delivery) {
            self.news.push_back(News::Delivery);
        }
    }

    fn review(&mut self, cx: &mut RoutingContext<'_>) {
        let Some(own) = &self.own else { return };
        let others = self.geography.gateways.iter().filter(|(node, ..)| *node != self.me);
        let nodes: Vec<_> =
            others.map(|(node, path, record)| (path.weight, node, record)).chain([(0, self.me, own)]).collect();
        nodes.iter().for_each(|(.., record)| crate::fabric::check_settings(cx.base, Some(own), record));
        self.exits.choose(cx, &nodes, true);
        self.news.push_back(News::Routes);
    }

    fn transmit(&mut self, cx: &mut RoutingContext<'_>) {
        let now = cx.now;
        self.geography.transmit(now, |neighbour, parcel, is_repeat| {
            let (Some(link), message) = (self.first_hops.get(&neighbour), wrap(&parcel)) else { return };
            // Only a missing acknowledgement is a reason to test the link.
            if is_repeat {
                cx.neighbours.send(now, *link, &message)
            } else {
                cx.neighbours.send_background(*link, &message)
            }
        });
    }
}

fn wrap(parcel: &message::Parcel<'_>) -> Message<'static> {
    Message::Route(RouteMessage::Geographic(wire::encode(parcel)))
}

impl Router for Geographic {
    fn describe(&mut self, cx: &mut RoutingContext<'_>, record: NodeRecord, first_hops: FirstHops) {
        let hop = |link: &wire::Adjacency| {
            let is_wire = first_hops.get(&link.peer).and_then(|key| cx.tables.links.get(key));
            let is_wire = is_wire.is_some_and(|entry| matches!(entry.endpoint, crate::Endpoint::Wire(_)));
            let weight = if record.leaving { u32::MAX } else { link.cost.weight() as u32 };
            (link.peer, Hop { weight, is_wire })
        };
        let hops = record.links.iter().map(hop).collect();
        self.must_review |= self.geography.describe(cx.base, &record, &hops);
        self.linked = self.linked.or((!first_hops.is_empty()).then_some(cx.now));
        let old_hops = std::mem::replace(&mut self.first_hops, first_hops);
        (self.own, self.due) = (Some(record), cx.now);
        if self.first_hops.keys().any(|peer| !old_hops.contains_key(peer)) {
            self.join(cx.base);
        }
        if old_hops.iter().any(|(peer, link)| self.first_hops.get(peer) != Some(link)) {
            self.on_links_lost(cx);
        }
    }

    fn send(&mut self, cx: &mut RoutingContext<'_>, routed: Routed) {
        self.forward(cx, routed);
    }

    fn on_timer(&mut self, cx: &mut RoutingContext<'_>) {
        let now = cx.now;
        self.must_review |= std::mem::replace(&mut self.was_relearning, cx.restarting) && !cx.restarting;
        if now < self.due && !self.must_review {
            return;
        }
        if let Some(own) = &self.own {
            self.geography.on_timer(cx.base, own);
        }
        self.digest(cx);
        self.tend_routes(cx);
        // The table cannot be asked while its keys are still moving.
        let is_settled = self.geography.settles_at() <= now;
        while let Some(step) = is_settled.then(|| self.questions.pop_due(now)).flatten() {
            match step {
                Step::Ask(slots) => slots.into_iter().for_each(|slot| self.geography.seek_slot(cx.base, slot, None)),
                Step::Done(query) => self.news.push_back(News::Unanswered(query)),
            }
        }
        self.digest(cx);
        if self.sweep_at <= now {
            self.sweep_at = now + SWEEP;
            self.far.expire(now);
            self.catchments.retain(|_, (_, at)| now - *at < SWEEP);
        }
        if std::mem::take(&mut self.must_review) {
            self.review(cx);
        }
        self.transmit(cx);
        let searches = self.questions.deadline().min(self.far.attempts.deadline()).max(self.geography.settles_at());
        self.due = self.geography.deadline().min(searches).min(self.far.checks.deadline()).min(self.sweep_at);
    }

    fn deadline(&self, _: &Context) -> Instant {
        self.due
    }

    fn pop_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    fn has_relearned(&self, cx: &RoutingContext<'_>) -> bool {
        self.linked.is_some_and(|at| cx.now - at >= RELEARN_TIME) && !self.geography.gateways.is_starving()
    }

    fn on_new_identity(&mut self, cx: &mut RoutingContext<'_>, _: NodeId) {
        cx.routes.get(cx.base).retain(|_, _| false);
        // The directory still waits for the answers to its questions.
        let (exits, questions) = (std::mem::take(&mut self.exits), std::mem::take(&mut self.questions));
        *self = Self { exits, questions, ..Self::new(cx.base) };
    }

    fn incomplete_until(&self) -> Option<Instant> {
        self.geography.gateways.is_starving().then(|| self.due + STARVING_WAIT).max(self.joined.map(|at| at + JOINING))
    }

    fn on_message(&mut self, cx: &mut RoutingContext<'_>, neighbour: NodeId, message: RouteMessage) {
        let RouteMessage::Geographic(bytes) = message else { return };
        let answer = wire::decode(&bytes).and_then(|parcel| self.geography.receive(cx.base, neighbour, parcel));
        if let Some((answer, link)) = answer.zip(self.first_hops.get(&neighbour)) {
            cx.neighbours.send_background(*link, &wrap(&answer));
        }
        self.due = cx.now;
    }

    fn on_miss(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        if node != self.me && self.next_hop(node).is_none() {
            self.seek(cx.base, node, None);
        }
    }

    fn on_activity(&mut self, cx: &mut RoutingContext<'_>, node: NodeId, used: Option<Instant>) {
        self.judge_route(cx, node, used);
    }

    fn carries_to(&self, cx: &Context, node: NodeId) -> bool {
        cx.within(remote::ROUTE_LIFETIME, self.far.get(node).and_then(|distant| distant.carried))
    }

    fn search(&mut self, cx: &mut RoutingContext<'_>, query: Query) {
        self.questions.begin(cx.now, query, super::directory::topics_of(query));
        self.due = cx.now;
    }

    fn end_search(&mut self, query: Query) {
        self.questions.end(query);
    }

    fn geographic(&mut self) -> Option<&mut Self> {
        Some(self)
    }

    fn entries(&self) -> usize {
        self.geography.entries() + self.far.entries() + self.catchments.len()
    }
}
