//! What the router offers to the directory: the DHT, scoped floods, and the extent of the neighbourhood.
//!
//! A call that queues a message makes the router due at once, because only its timer transmits.

use baton_schema::{NodeId, PerFamily};

use super::{Delivery, Router};
use crate::{
    Instant,
    context::Context,
    fabric::{
        directory::ClientSearch,
        geographic::{
            dht::{DhtKey, DhtRecord},
            message::ScopedFlood,
        },
    },
    wire::{Key, Query},
};

impl Router {
    pub fn pop_delivery(&mut self) -> Option<Delivery> {
        self.deliveries.pop_front()
    }

    /// Puts a record into the DHT, and keeps it there.
    pub fn publish(&mut self, now: Instant, key: DhtKey, record: DhtRecord) {
        self.speaker.dht.publish(now, key, record);
        self.due = now;
    }

    pub fn republish_all(&mut self, now: Instant) {
        self.speaker.dht.republish_all(now);
        self.due = now;
    }

    /// Leaves it to another node to keep a record in the DHT.
    pub fn unpublish(&mut self, record: Key) {
        self.speaker.dht.unpublish(record);
    }

    /// Has whatever the DHT holds under a key delivered. It asks once, and does not report an empty answer.
    pub fn look_up(&mut self, cx: &mut Context, key: DhtKey) {
        self.speaker.look_up(cx, key);
        self.due = cx.now;
    }

    /// Sends a scoped flood to the neighbours that are further from its origin, or only to `to`.
    pub fn flood(&mut self, cx: &mut Context, to: Option<NodeId>, flood: ScopedFlood) {
        self.speaker.flood(cx, to, flood);
        self.due = cx.now;
    }

    /// `None` for a node beyond the neighbourhood.
    pub fn hops_to(&self, node: NodeId) -> Option<u8> {
        if node == self.me { Some(0) } else { self.speaker.neighbourhood().get(node).map(|route| route.hops) }
    }

    pub fn is_gateway(&self) -> bool {
        self.own.as_ref().is_some_and(|own| own.gateway.is_some())
    }

    /// Tells a gateway which gateways a node sends to. It forgets that unless it is told again between two sweeps.
    pub fn set_gateways_of(&mut self, now: Instant, node: NodeId, nearest: PerFamily<Option<NodeId>>) {
        self.gateway_assignments.insert(node, (nearest, now));
    }
}

impl ClientSearch for Router {
    fn begin_search(&mut self, cx: &mut Context, query: Query) {
        self.lookups.begin(cx.now, query);
        self.due = cx.now;
    }

    fn end_search(&mut self, query: Query) {
        self.lookups.end(query);
    }
}
