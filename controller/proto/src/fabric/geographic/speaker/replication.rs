//! Keeps each record of the DHT at the nodes nearest to its point, as nodes come, go and move.

use std::time::Duration;

use baton_schema::{NodeId, Reason};

use super::Speaker;
use crate::{
    Instant, Point,
    api::time::millis,
    context::Context,
    fabric::geographic::{
        dht::{Replica, holders_of},
        message::PeerMessage,
    },
};

/// The time from a change in the neighbourhood until the holders are set right. Further changes are batched meanwhile.
const REBALANCE_DELAY: Duration = millis(500);

/// A transfer's hop limit, in radii of the neighbourhood. The cheapest route may have more hops than the shortest.
const HOP_LIMIT_IN_RADII: u8 = 4;

impl Speaker {
    /// Every node of the neighbourhood that has a position, this one included.
    pub(super) fn positions(&self, me: NodeId) -> impl Iterator<Item = (NodeId, Point)> {
        let others = self.neighbourhood.iter().filter_map(|(node, route)| Some((node, route.position?.at)));
        others.chain(self.position().map(|at| (me, at)))
    }

    /// Sends a record to each of its holders.
    pub(super) fn replicate(&mut self, cx: &mut Context, replica: &Replica) {
        for holder in holders_of(replica.at, self.positions(cx.me)) {
            self.transfer(cx, holder, replica.clone());
        }
    }

    pub(super) fn schedule_rebalance(&mut self, now: Instant) {
        self.next_rebalance = self.next_rebalance.min(now + REBALANCE_DELAY);
    }

    pub(super) fn rebalance(&mut self, cx: &mut Context) {
        self.next_rebalance = Instant::NEVER;
        let positions: Vec<_> = self.positions(cx.me).collect();
        for (holder, replica) in self.dht.rebalance(cx.now, cx.me, &positions) {
            self.transfer(cx, holder, replica);
        }
    }

    /// Passes a replica on towards the holder that it is for, or holds it if that is this node.
    pub(super) fn on_transfer(&mut self, cx: &mut Context, to: NodeId, hop_limit: u8, replica: Replica) {
        if to == cx.me {
            self.hold(cx, replica);
        } else if let Some((route, hop_limit)) = self.neighbourhood.get(to).zip(hop_limit.checked_sub(1)) {
            self.send(cx, route.via, &PeerMessage::DhtTransfer { to, hop_limit, replica });
        }
    }

    fn transfer(&mut self, cx: &mut Context, to: NodeId, replica: Replica) {
        self.on_transfer(cx, to, HOP_LIMIT_IN_RADII * cx.config.geography.neighbourhood, replica);
    }

    /// The sender has seen to the other holders. But if this node knows four nearer ones, it passes the record on to
    /// them.
    fn hold(&mut self, cx: &mut Context, replica: Replica) {
        let mut holders = holders_of(replica.at, self.positions(cx.me));
        if !holders.contains(&cx.me) {
            holders.clear();
            self.schedule_rebalance(cx.now);
        }
        if !self.dht.hold(cx.now, replica, holders) {
            cx.count_drop(Reason::TableFull);
        }
    }
}
