//! The kernel's routes: to a gateway by its distance vector, within the neighbourhood by that one, and to any other node
//! as a scout has found it. Each kind leads only into itself or an earlier one, so together they cannot loop.

use std::time::Duration;

use baton_schema::{NodeId, Reason};
use serde::{Deserialize, Serialize};

use super::{
    Binding, Geographic, Topic,
    message::Note,
    remote::{Attempt, CHECK, ROUTE_LIFETIME},
};
use crate::{
    Action, Instant, Point,
    api::time::seconds,
    context::Context,
    fabric::{News, RoutingContext},
    wire::{self, Key, Message, Name, Routed},
};

/// A node's place stays in the table for this long after the node has gone.
const PLACE_LASTS: Duration = seconds(2 * 3600);

/// A node's entry in the hash table.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Whereabouts {
    at: Point,
    name: Name,
    instance: u64,
    /// The last other instance that it found there.
    outbid: Option<u64>,
}

fn topic_of(node: NodeId) -> Topic {
    Topic::of(&Key::node(node).0)
}

impl Geographic {
    pub(super) fn next_hop(&self, node: NodeId) -> Option<NodeId> {
        let ways = [
            self.geography.gateways.get(node).map(|(path, _)| path.via),
            self.geography.neighbourhood.get(node).map(|near| near.via),
            self.far.get(node).and_then(|distant| distant.route).map(|(_, via)| via),
        ];
        ways.into_iter().flatten().find(|via| self.first_hops.contains_key(via))
    }

    /// Brings the kernel's route up to date, and sends the unicast messages that waited for it.
    pub(super) fn write_route(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        match self.next_hop(node).and_then(|via| self.first_hops.get(&via)) {
            Some(link) => {
                cx.routes.get(cx.base).set(node, Some(*link));
                if self.far.get_mut(node).is_some_and(|distant| distant.lost.take().is_some()) {
                    self.must_review = true;
                }
                self.far.end_search(node).into_iter().for_each(|routed| self.forward(cx, routed));
            }
            None => _ = cx.routes.get(cx.base).set(node, None),
        }
    }

    /// A route over a link that has gone is repaired from here when the next packet misses it.
    pub(super) fn on_links_lost(&mut self, cx: &mut RoutingContext<'_>) {
        for (node, _) in cx.tables.routes.iter().collect::<Vec<_>>() {
            if let Some(distant) = self.far.get_mut(node) {
                distant.route.take_if(|(_, via)| !self.first_hops.contains_key(via));
            }
            self.write_route(cx, node);
        }
    }

    pub(super) fn forward(&mut self, cx: &mut RoutingContext<'_>, routed: Routed) {
        match self.next_hop(routed.to).and_then(|via| self.first_hops.get(&via)) {
            Some(link) => {
                self.far.get_mut(routed.to).into_iter().for_each(|distant| distant.touched = cx.now);
                cx.neighbours.send(cx.now, *link, &Message::Routed(routed));
            }
            None => self.seek(cx.base, routed.to, Some(routed)),
        }
    }

    pub(super) fn seek(&mut self, cx: &mut Context, node: NodeId, routed: Option<Routed>) {
        // No scout finds a gateway that no neighbour has a way to.
        if self.geography.gateways.is_lost(node) || node.is_none() {
            return routed.into_iter().for_each(|_| cx.count_drop(Reason::NoRoute));
        }
        self.far.seek(cx, node, routed);
        self.due = cx.now;
    }

    pub(super) fn tend_routes(&mut self, cx: &mut RoutingContext<'_>) {
        let now = cx.now;
        while let Some(node) = self.far.checks.pop_due(now) {
            self.far.checks.set(node, now + CHECK);
            cx.base.act(Action::ReadRoute(node));
        }
        while let Some((node, attempt)) = (self.geography.settles_at() <= now).then(|| self.far.pop_due(now)).flatten()
        {
            match attempt {
                Attempt::Scout(at) => self.geography.seek_route(cx.base, node, at, false),
                Attempt::LookUp => self.geography.look_up(cx.base, topic_of(node)),
                Attempt::GiveUp => self.lose(cx, node),
            }
        }
    }

    pub(super) fn judge_route(&mut self, cx: &mut RoutingContext<'_>, node: NodeId, used: Option<Instant>) {
        let Some(distant) = self.far.get_mut(node) else { return self.far.checks.cancel(node) };
        distant.carried = distant.carried.max(used);
        if distant.route.is_none() || !cx.within(ROUTE_LIFETIME, distant.carried.max(Some(distant.touched))) {
            distant.route = None;
            self.far.checks.cancel(node);
            self.write_route(cx, node);
        }
    }

    /// The neighbour `via` has searched for a node in vain.
    pub(super) fn on_lost(&mut self, cx: &mut RoutingContext<'_>, node: NodeId, via: NodeId) {
        if self.far.get(node).and_then(|distant| distant.route).is_some_and(|(_, ours)| ours == via) {
            self.lose(cx, node);
        }
    }

    pub(super) fn file_own_place(&mut self, cx: &Context) {
        let Some((at, own)) = self.geography.here().zip(self.own.as_ref()) else { return };
        let body =
            wire::encode(&Whereabouts { at, name: own.name.clone(), instance: own.instance, outbid: self.outbid });
        // The version never changes, so the last word stands, across a restart too.
        let binding = Binding {
            key: Key::node(cx.me),
            version: 0,
            author: cx.me,
            lifetime_s: PLACE_LASTS.as_secs() as u32,
            body,
        };
        self.geography.table.publish_for_good(cx.now, topic_of(cx.me), binding);
    }

    /// The table has a node's entry.
    pub(super) fn on_place(&mut self, cx: &mut Context, node: NodeId, binding: &Binding) {
        let Some(Whereabouts { at, name, instance, outbid }) = wire::decode(&binding.body) else { return };
        let own = self.own.as_ref().map(|own| own.instance);
        if node != cx.me {
            self.far.touch(cx, node).into_iter().for_each(|it| (it.at, it.name) = (Some(at), Some(name.clone())));
            self.far
                .take_wait(node)
                .into_iter()
                .for_each(|is_thorough| self.geography.seek_route(cx, node, at, is_thorough));
        } else if Some(instance) == own {
        } else if outbid == own && (self.outbid != Some(instance) || own < Some(instance)) {
            // It is not of an earlier run: only a live twin can name this one.
            self.news.extend((!self.news.contains(&News::Twin)).then_some(News::Twin));
        } else if self.outbid.replace(instance) != Some(instance) {
            self.file_own_place(cx);
        }
    }

    /// Takes a node for unreachable, and tells the neighbours, some of which may route through this one.
    fn lose(&mut self, cx: &mut RoutingContext<'_>, node: NodeId) {
        self.far.end_search(node).into_iter().for_each(|_| cx.base.count_drop(Reason::NoRoute));
        let now = cx.now;
        self.far.touch(cx.base, node).into_iter().for_each(|distant| (distant.route, distant.lost) = (None, Some(now)));
        self.write_route(cx, node);
        for neighbour in self.first_hops.keys() {
            self.geography.send(cx.base, *neighbour, &Note::Lost(node));
        }
        self.must_review = true;
    }
}
