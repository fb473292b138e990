//! Routes to the gateways, which every node keeps. This is the distance vector of Babel (RFC 8966): a node takes only
//! a neighbour that is nearer than it has ever been itself, so routes cannot loop, and asks the gateway for a new
//! sequence number if it has none. Nothing is sent while nothing changes.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, limits::HOP_LIMIT};
use serde::{Deserialize, Serialize};

use crate::{
    Instant,
    api::time::{millis, seconds},
    fabric::Path,
    wire::NodeRecord,
};

const MAX_GATEWAYS: usize = 256;

/// The least time between a gateway's sequence numbers, and between a node's requests for one.
const REST: Duration = millis(200);

/// An unreachable gateway is remembered for this long, so that late news of it is known as such.
const MEMORY: Duration = seconds(60);

/// A neighbour's way to a gateway.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Approach {
    pub sequence: u64,
    pub hops: u8,
    pub weight: u64,
    /// Without its links, and with the smallest MTU on the way.
    pub record: NodeRecord,
}

#[derive(Default)]
pub(super) struct Gateways {
    known: BTreeMap<NodeId, Gateway>,
    /// The weight of the link to each neighbour, and the edition up to which it has been told.
    peers: BTreeMap<NodeId, (u32, u64)>,
    edition: u64,
    sequence: u64,
    /// When this gateway last took a new sequence number, and whether it must again.
    renewed: Instant,
    must_renew: bool,
    is_stale: bool,
    /// Neighbour, gateway and sequence number of each request that is to be sent.
    pub requests: Vec<(NodeId, NodeId, u64)>,
}

#[derive(Default)]
struct Gateway {
    offers: BTreeMap<NodeId, Approach>,
    /// With the neighbour that it leads through; this node itself for its own.
    chosen: Option<(NodeId, Approach)>,
    /// The newest sequence number that this node has passed on, and the least weight with it.
    best: (u64, u64),
    changed: (u64, Instant),
    requested: (u64, Instant),
}

impl Gateways {
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Path, &NodeRecord)> {
        self.known.keys().filter_map(|node| self.get(*node).map(|(path, record)| (*node, path, record)))
    }

    pub fn get(&self, node: NodeId) -> Option<(Path, &NodeRecord)> {
        let (via, Approach { hops, weight, record, .. }) = self.known.get(&node)?.chosen.as_ref()?;
        Some((Path { weight: *weight, via: *via, hops: *hops }, record))
    }

    /// Whether a gateway is known, and no neighbour has a way to it.
    pub fn is_lost(&self, node: NodeId) -> bool {
        self.known.get(&node).is_some_and(|gateway| gateway.chosen.is_none() && gateway.offers.is_empty())
    }

    /// Whether a gateway is there for all that the neighbours say, and this node has yet to get a route to it.
    pub fn is_starving(&self) -> bool {
        self.known.values().any(|gateway| gateway.chosen.is_none() && !gateway.offers.is_empty())
    }

    pub fn entries(&self) -> usize {
        self.known.values().map(|gateway| 1 + gateway.offers.len()).sum()
    }

    pub fn set_hop(&mut self, neighbour: NodeId, weight: Option<u32>) {
        let told = self.peers.remove(&neighbour).map_or(0, |(_, told)| told);
        match weight {
            Some(weight) => _ = self.peers.insert(neighbour, (weight, told)),
            None => self.known.values_mut().for_each(|gateway| _ = gateway.offers.remove(&neighbour)),
        }
        self.is_stale = true;
    }

    pub fn start_over(&mut self, neighbour: NodeId) {
        self.peers.get_mut(&neighbour).into_iter().for_each(|(_, told)| *told = 0);
    }

    /// This node's own record has changed.
    pub fn touch(&mut self, is_gateway: bool) {
        (self.must_renew, self.is_stale) = (self.must_renew || is_gateway, true);
    }

    pub fn hear(&mut self, me: NodeId, neighbour: NodeId, node: NodeId, approach: Option<Approach>) {
        if node == me {
            // It is from an earlier run, whose numbers this one must get past.
            let theirs = approach.map_or(0, |approach| approach.sequence);
            (self.must_renew, self.sequence) = (self.must_renew || theirs > self.sequence, self.sequence.max(theirs));
        } else if let Some(approach) = approach.filter(|approach| approach.hops < HOP_LIMIT) {
            if self.known.len() < MAX_GATEWAYS || self.known.contains_key(&node) {
                self.known.entry(node).or_default().offers.insert(neighbour, approach);
            }
        } else if let Some(gateway) = self.known.get_mut(&node) {
            gateway.offers.remove(&neighbour);
        }
        self.is_stale = true;
    }

    /// A neighbour needs at least this sequence number of a gateway.
    pub fn on_request(&mut self, now: Instant, me: NodeId, node: NodeId, sequence: u64) {
        if node == me && sequence > self.sequence {
            (self.sequence, self.must_renew) = (sequence - 1, true);
        } else if let Some(gateway) = self.known.get_mut(&node)
            && let Some((via, _)) = gateway.chosen.as_ref().filter(|(_, approach)| approach.sequence < sequence)
        {
            let via = *via;
            self.requests.extend(gateway.may_request(now, sequence).then_some((via, node, sequence)));
        }
    }

    pub fn deadline(&self) -> Instant {
        let renewal = if self.must_renew { self.renewed + REST } else { Instant::NEVER };
        let starving = self.known.values().filter(|gateway| gateway.chosen.is_none() && !gateway.offers.is_empty());
        starving.map(|gateway| gateway.requested.1 + REST).fold(renewal, Instant::min)
    }

    pub fn is_stale(&self, now: Instant) -> bool {
        self.is_stale || self.deadline() <= now
    }

    /// Chooses the routes again, and returns the gateways whose routes have changed, each with whether it had none.
    pub fn update(&mut self, now: Instant, me: NodeId, own: &NodeRecord) -> Vec<(NodeId, bool)> {
        self.is_stale = false;
        let mut changed = Vec::new();
        if self.must_renew && self.renewed + REST <= now {
            (self.must_renew, self.renewed, self.sequence) = (false, now, self.sequence + 1);
            let record = NodeRecord { links: Vec::new(), ..own.clone() };
            let approach = own.gateway.map(|_| (me, Approach { sequence: self.sequence, hops: 0, weight: 0, record }));
            self.edition += 1;
            self.known.insert(me, Gateway { chosen: approach, changed: (self.edition, now), ..Gateway::default() });
        }
        for (node, gateway) in self.known.iter_mut().filter(|(node, _)| **node != me) {
            let weigh = |(via, offer): (&NodeId, &Approach)| {
                Some((offer.weight.saturating_add(self.peers.get(via)?.0.into()), *via))
            };
            let (sequence, least) = gateway.best;
            let is_feasible =
                |offer: &Approach| offer.sequence > sequence || offer.sequence == sequence && offer.weight < least;
            let choice = gateway.offers.iter().filter(|(_, offer)| is_feasible(offer)).filter_map(weigh).min();
            let chosen = choice.map(|(weight, via)| {
                let Approach { sequence, hops, record, .. } = gateway.offers[&via].clone();
                let record = NodeRecord { mtu: record.mtu.min(own.mtu), ..record };
                (via, Approach { sequence, hops: hops + 1, weight, record })
            });
            // A much better way that might loop is worth a new number too.
            let cheapest = gateway.offers.iter().filter_map(weigh).min();
            let wanted = cheapest.filter(|(weight, _)| choice.is_none_or(|(ours, _)| *weight < ours - ours / 4));
            if let Some((_, via)) = wanted.filter(|_| gateway.may_request(now, sequence + 1)) {
                self.requests.push((via, *node, sequence + 1));
            }
            if let Some((_, new)) = &chosen {
                gateway.best = (new.sequence, if new.sequence > sequence { new.weight } else { new.weight.min(least) });
            }
            if chosen != gateway.chosen {
                self.edition += 1;
                changed.push((*node, gateway.chosen.is_none()));
                (gateway.chosen, gateway.changed) = (chosen, (self.edition, now));
            }
        }
        self.known.retain(|_, it| it.chosen.is_some() || !it.offers.is_empty() || now - it.changed.1 < MEMORY);
        changed
    }

    pub fn owes(&self, neighbour: NodeId) -> bool {
        self.peers.get(&neighbour).is_some_and(|(_, told)| *told < self.edition)
    }

    pub fn news_for(&mut self, neighbour: NodeId) -> Vec<(NodeId, Option<Approach>)> {
        let Some((_, told)) = self.peers.get_mut(&neighbour) else { return Vec::new() };
        let told = std::mem::replace(told, self.edition);
        // A restarted neighbour has forgotten how near it was, and would take a way that leads back through itself.
        let would_loop = |node: NodeId, gateway: &Gateway| {
            told == 0 && node != neighbour && gateway.chosen.as_ref().is_some_and(|(via, _)| *via == neighbour)
        };
        let news = self.known.iter().filter(|(node, gateway)| gateway.changed.0 > told && !would_loop(**node, gateway));
        news.map(|(node, gateway)| (*node, gateway.chosen.as_ref().map(|(_, approach)| approach.clone()))).collect()
    }
}

impl Gateway {
    fn may_request(&mut self, now: Instant, sequence: u64) -> bool {
        let may = sequence > self.requested.0 || now - self.requested.1 >= REST;
        if may {
            self.requested = (sequence, now);
        }
        may
    }
}
