//! Routes to the gateways, which every node keeps. This is the distance vector of Babel (RFC 8966).
//!
//! A route is *feasible* if the neighbour that offers it is nearer to the gateway than this node has ever been under
//! the same sequence number. Only feasible routes are selected, so routes cannot loop. A node that has only infeasible
//! ones is *starving*, and asks the gateway for a new sequence number. Nothing is sent while nothing changes.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, limits::HOP_LIMIT};
use serde::{Deserialize, Serialize};

use crate::{
    Instant,
    api::time::{millis, seconds},
    context::Context,
    fabric::topology::Path,
    wire::{Body, NodeRecord},
};

/// Every node holds an entry for each gateway, so further ones are ignored.
const MAX_GATEWAYS: usize = 256;

/// The least time between a gateway's sequence numbers, and between a node's requests for the same one.
const SEQUENCE_INTERVAL: Duration = millis(200);

/// An unreachable gateway is remembered for this long, so that a late advert of it is known to be stale.
const HOLD_TIME: Duration = seconds(60);

/// A node's route to a gateway, as it advertises it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct GatewayRoute {
    pub sequence: u64,
    pub hops: u8,
    pub weight: u64,
    /// The gateway's record without its links, and with the smallest MTU along the route. It has a tail, so it stays
    /// the last field.
    pub record: NodeRecord,
}

/// A request for a sequence number that is to be sent to a neighbour.
pub(super) struct SequenceRequest {
    pub neighbour: NodeId,
    pub gateway: NodeId,
    pub sequence: u64,
}

#[derive(Default)]
pub(super) struct Gateways {
    known: BTreeMap<NodeId, Gateway>,
    peers: BTreeMap<NodeId, Peer>,
    /// Counts the changes of the selected routes.
    generation: u64,
    /// This node's own sequence number as a gateway, when it took it, and whether it must take the next.
    sequence: u64,
    sequence_taken: Instant,
    needs_new_sequence: bool,
    is_stale: bool,
    requests: Vec<SequenceRequest>,
}

struct Peer {
    link_weight: u32,
    /// The generation up to which it has been sent this node's routes.
    sent: u64,
}

#[derive(Default)]
struct Gateway {
    /// The route that each neighbour advertises.
    offers: BTreeMap<NodeId, GatewayRoute>,
    /// The selected route and its next hop. A gateway is its own next hop.
    selected: Option<(NodeId, GatewayRoute)>,
    /// What is acted on while the selected route has a record that cannot be read. The route itself is advertised as it
    /// came.
    stand_in: Option<Box<NodeRecord>>,
    /// The newest sequence number that this node has advertised, and the least weight with it.
    feasibility_distance: (u64, u64),
    changed_generation: u64,
    changed_at: Instant,
    requested_sequence: u64,
    requested_at: Instant,
}

impl Gateways {
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Path, &NodeRecord)> {
        self.known.keys().filter_map(|node| self.get(*node).map(|(path, record)| (*node, path, record)))
    }

    pub fn get(&self, node: NodeId) -> Option<(Path, &NodeRecord)> {
        let gateway = self.known.get(&node)?;
        let (via, GatewayRoute { hops, weight, .. }) = gateway.selected.as_ref()?;
        Some((Path { weight: *weight, via: *via, hops: *hops }, gateway.record()?))
    }

    /// Whether a gateway is known, and no neighbour has a route to it.
    pub fn is_unreachable(&self, node: NodeId) -> bool {
        self.known.get(&node).is_some_and(Gateway::is_unreachable)
    }

    /// Whether the neighbours reach a gateway to which this node has no feasible route yet.
    pub fn is_starving(&self) -> bool {
        self.known.values().any(Gateway::is_starving)
    }

    pub fn entries(&self) -> usize {
        self.known.values().map(|gateway| 1 + gateway.offers.len()).sum()
    }

    pub fn set_link(&mut self, neighbour: NodeId, weight: Option<u32>) {
        let sent = self.peers.remove(&neighbour).map_or(0, |peer| peer.sent);
        if let Some(link_weight) = weight {
            self.peers.insert(neighbour, Peer { link_weight, sent });
        } else {
            for gateway in self.known.values_mut() {
                gateway.offers.remove(&neighbour);
            }
        }
        self.is_stale = true;
    }

    /// Has a neighbour sent everything again.
    pub fn resync(&mut self, neighbour: NodeId) {
        if let Some(peer) = self.peers.get_mut(&neighbour) {
            peer.sent = 0;
        }
    }

    pub fn on_own_record_changed(&mut self, is_gateway: bool) {
        self.needs_new_sequence |= is_gateway;
        self.is_stale = true;
    }

    /// Takes a neighbour's route to the gateway `node`, or its withdrawal.
    pub fn on_advert(&mut self, cx: &mut Context, neighbour: NodeId, node: NodeId, route: Option<GatewayRoute>) {
        if node == cx.me {
            // A higher sequence number is from an earlier run, and this run must get past it.
            let theirs = route.map_or(0, |route| route.sequence);
            self.needs_new_sequence |= theirs > self.sequence;
            self.sequence = self.sequence.max(theirs);
        } else if let Some(route) = route.filter(|route| route.hops < HOP_LIMIT) {
            if self.known.len() < MAX_GATEWAYS || self.known.contains_key(&node) {
                let gateway = self.known.entry(node).or_default();
                if !cx.can_read_advertised(node, &route.record) {
                    gateway.stand_in = Some(Box::new(route.record.stand_in(gateway.record())));
                }
                gateway.offers.insert(neighbour, route);
            }
        } else if let Some(gateway) = self.known.get_mut(&node) {
            gateway.offers.remove(&neighbour);
        }
        self.is_stale = true;
    }

    /// A neighbour needs at least this sequence number from the gateway `node`.
    pub fn on_sequence_request(&mut self, now: Instant, me: NodeId, node: NodeId, sequence: u64) {
        if node == me && sequence > self.sequence {
            (self.sequence, self.needs_new_sequence) = (sequence - 1, true);
        } else if let Some(gateway) = self.known.get_mut(&node)
            && let Some(&(via, _)) = gateway.selected.as_ref().filter(|(_, route)| route.sequence < sequence)
            && gateway.may_request(now, sequence)
        {
            self.requests.push(SequenceRequest { neighbour: via, gateway: node, sequence });
        }
    }

    pub fn take_requests(&mut self) -> Vec<SequenceRequest> {
        std::mem::take(&mut self.requests)
    }

    pub fn deadline(&self) -> Instant {
        let own = if self.needs_new_sequence { self.sequence_taken + SEQUENCE_INTERVAL } else { Instant::NEVER };
        let starving = self.known.values().filter(|gateway| gateway.is_starving());
        starving.map(|gateway| gateway.requested_at + SEQUENCE_INTERVAL).fold(own, Instant::min)
    }

    pub fn is_stale(&self, now: Instant) -> bool {
        self.is_stale || self.deadline() <= now
    }

    /// Selects the routes again. Returns the gateways whose routes have changed, each with whether it had none.
    pub fn update(&mut self, now: Instant, me: NodeId, own: &NodeRecord) -> Vec<(NodeId, bool)> {
        self.is_stale = false;
        if self.needs_new_sequence && self.sequence_taken + SEQUENCE_INTERVAL <= now {
            self.originate(now, me, own);
        }
        let mut changed = Vec::new();
        for (&node, gateway) in self.known.iter_mut().filter(|(node, _)| **node != me) {
            let selected = gateway.select(&self.peers, own.mtu);
            // An infeasible route is worth a new sequence number if there is no other, or if it is much cheaper.
            let is_wanted = |weight| selected.as_ref().is_none_or(|(_, ours)| weight < ours.weight - ours.weight / 4);
            let sequence = gateway.feasibility_distance.0 + 1;
            if let Some((weight, via)) = gateway.cheapest(&self.peers, |_| true)
                && is_wanted(weight)
                && gateway.may_request(now, sequence)
            {
                self.requests.push(SequenceRequest { neighbour: via, gateway: node, sequence });
            }
            if let Some((_, route)) = &selected {
                gateway.update_feasibility_distance(route);
            }
            if selected != gateway.selected {
                self.generation += 1;
                changed.push((node, gateway.selected.is_none()));
                (gateway.selected, gateway.changed_generation, gateway.changed_at) = (selected, self.generation, now);
            }
        }
        self.known.retain(|_, gateway| !gateway.is_unreachable() || now - gateway.changed_at < HOLD_TIME);
        changed
    }

    pub fn has_updates_for(&self, neighbour: NodeId) -> bool {
        self.peers.get(&neighbour).is_some_and(|peer| peer.sent < self.generation)
    }

    /// The routes and withdrawals that a neighbour has not been sent yet.
    pub fn take_updates_for(&mut self, neighbour: NodeId) -> Vec<(NodeId, Option<GatewayRoute>)> {
        let Some(peer) = self.peers.get_mut(&neighbour) else { return Vec::new() };
        let sent = std::mem::replace(&mut peer.sent, self.generation);
        // Split horizon for a neighbour that may have restarted. It has forgotten its feasibility distance, and would
        // take a route that leads back through itself.
        let would_loop = |node: NodeId, gateway: &Gateway| {
            sent == 0 && node != neighbour && gateway.selected.as_ref().is_some_and(|(via, _)| *via == neighbour)
        };
        let unsent = self.known.iter().filter(|(node, it)| it.changed_generation > sent && !would_loop(**node, it));
        unsent.map(|(node, gateway)| (*node, gateway.selected.as_ref().map(|(_, route)| route.clone()))).collect()
    }

    /// Advertises this node under its next sequence number, or withdraws it if it is no gateway.
    fn originate(&mut self, now: Instant, me: NodeId, own: &NodeRecord) {
        (self.needs_new_sequence, self.sequence_taken, self.sequence) = (false, now, self.sequence + 1);
        let record = NodeRecord { links: Vec::new(), ..own.clone() };
        let route = GatewayRoute { sequence: self.sequence, hops: 0, weight: 0, record };
        let selected = own.gateway.is_some().then_some((me, route));
        self.generation += 1;
        let entry = Gateway { selected, changed_generation: self.generation, changed_at: now, ..Gateway::default() };
        self.known.insert(me, entry);
    }
}

impl Gateway {
    /// The record to act on.
    fn record(&self) -> Option<&NodeRecord> {
        let selected = self.selected.as_ref().map(|(_, route)| &route.record);
        selected.filter(|record| record.check().is_ok()).or(self.stand_in.as_deref())
    }

    fn is_unreachable(&self) -> bool {
        self.selected.is_none() && self.offers.is_empty()
    }

    fn is_starving(&self) -> bool {
        self.selected.is_none() && !self.offers.is_empty()
    }

    /// The weight and the next hop of the cheapest offer that `admits` allows.
    fn cheapest(
        &self,
        peers: &BTreeMap<NodeId, Peer>,
        admits: impl Fn(&GatewayRoute) -> bool,
    ) -> Option<(u64, NodeId)> {
        let offers = self.offers.iter().filter(|(_, offer)| admits(offer));
        offers.filter_map(|(via, it)| Some((it.weight.saturating_add(peers.get(via)?.link_weight.into()), *via))).min()
    }

    /// The cheapest feasible route, as this node would advertise it.
    fn select(&self, peers: &BTreeMap<NodeId, Peer>, own_mtu: u16) -> Option<(NodeId, GatewayRoute)> {
        let (newest, least) = self.feasibility_distance;
        let is_feasible = |it: &GatewayRoute| it.sequence > newest || it.sequence == newest && it.weight < least;
        let (weight, via) = self.cheapest(peers, is_feasible)?;
        let GatewayRoute { sequence, hops, record, .. } = self.offers.get(&via)?.clone();
        let record = NodeRecord { mtu: record.mtu.min(own_mtu), ..record };
        Some((via, GatewayRoute { sequence, hops: hops + 1, weight, record }))
    }

    fn update_feasibility_distance(&mut self, route: &GatewayRoute) {
        let (newest, least) = self.feasibility_distance;
        let weight = if route.sequence > newest { route.weight } else { route.weight.min(least) };
        self.feasibility_distance = (route.sequence, weight);
    }

    /// Limits the rate of requests for the same sequence number.
    fn may_request(&mut self, now: Instant, sequence: u64) -> bool {
        let may = sequence > self.requested_sequence || now - self.requested_at >= SEQUENCE_INTERVAL;
        if may {
            (self.requested_sequence, self.requested_at) = (sequence, now);
        }
        may
    }
}
