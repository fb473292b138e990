//! One query to every other gateway for a client's flows, and the owners that follow from the answers.

use std::collections::BTreeMap;

use baton_schema::{FlowKey, Ip, NodeId};

use super::context::OwnershipContext;
use crate::{
    Instant,
    api::time::millis,
    context::Context,
    transport::{Backoff, Retry},
    wire::{FlowPage, OwnershipMessage},
};

/// The wait for an answer starts short, since packets are held meanwhile, and grows for long tunnels.
const BACKOFF: Backoff = Backoff::growing_by_half(millis(30), millis(200));

/// Flows of one client that a round takes in.
const MAX_FLOWS: usize = 65_536;

#[derive(Debug)]
pub(super) struct Round {
    /// The flows whose packets were held when the round began.
    pub unknown: Vec<FlowKey>,
    client: Ip,
    id: u32,
    /// The gateways that have yet to finish, each with the last flow that it named.
    awaited: BTreeMap<NodeId, Option<FlowKey>>,
    answered: Vec<NodeId>,
    claims: BTreeMap<FlowKey, Vec<NodeId>>,
    retry: Retry,
    /// The last resort: a gateway that is reachable and silent for as long as it takes an owner to count as gone is
    /// passed over. Any sooner, and a slow restart would cost its flows their address.
    give_up_at: Instant,
}

pub(super) struct Outcome {
    pub redirects: BTreeMap<FlowKey, NodeId>,
    /// The gateways that must give up a double claim.
    pub losers: BTreeMap<NodeId, Vec<FlowKey>>,
    pub unknown: Vec<FlowKey>,
    /// No reachable gateway was passed over.
    pub complete: bool,
}

impl Round {
    pub fn new(cx: &mut OwnershipContext<'_>, client: Ip, unknown: Vec<FlowKey>) -> Self {
        Self {
            unknown,
            client,
            id: cx.base.rng.u32(..),
            awaited: cx.other_gateways().map(|gateway| (gateway, None)).collect(),
            answered: Vec::new(),
            claims: BTreeMap::new(),
            retry: Retry::new(cx.now),
            give_up_at: cx.now + cx.config.owner_timeout,
        }
    }

    /// Asks whoever has not answered. Returns when to do so again, or `None` if the round is over.
    pub fn poll(&mut self, cx: &mut OwnershipContext<'_>) -> Option<Instant> {
        let now = cx.now;
        self.awaited.retain(|gateway, _| cx.topology.can_send_to(*gateway));
        if self.awaited.is_empty() || now >= self.give_up_at {
            return None;
        }
        if self.retry.poll(now, BACKOFF) {
            for (gateway, after) in &self.awaited {
                cx.base.send(*gateway, OwnershipMessage::Query { client: self.client, round: self.id, after: *after });
            }
        }
        Some(self.retry.deadline())
    }

    pub fn on_busy(&mut self, cx: &Context, round: u32) {
        if round == self.id {
            self.give_up_at = cx.now + cx.config.owner_timeout;
        }
    }

    pub fn on_page(&mut self, cx: &mut Context, from: NodeId, round: u32, page: FlowPage) {
        if round != self.id || self.awaited.get(&from) != Some(&page.after) {
            return;
        }
        self.give_up_at = cx.now + cx.config.owner_timeout;
        let last = page.flows.last().copied();
        for flow in page.flows.into_iter().filter(|flow| flow.client == self.client) {
            self.claims.entry(flow).or_default().push(from);
        }
        if page.more && last > page.after && self.claims.len() < MAX_FLOWS {
            self.awaited.insert(from, last);
            cx.send(from, OwnershipMessage::Query { client: self.client, round, after: last });
        } else {
            self.awaited.remove(&from);
            self.answered.push(from);
        }
    }

    /// Decides each flow's owner. Of several claims, the one that the client's packets have been using stands, since
    /// the far end knows its address; failing that, the lowest id.
    pub fn resolve(self, me: NodeId, known: &BTreeMap<FlowKey, NodeId>, is_mine: impl Fn(FlowKey) -> bool) -> Outcome {
        // An owner that could not answer keeps its flows until it counts as gone.
        let unheard = known.iter().filter(|(_, owner)| !self.answered.contains(owner));
        let mut redirects: BTreeMap<FlowKey, NodeId> = unheard.map(|(flow, owner)| (*flow, *owner)).collect();
        let mut losers: BTreeMap<NodeId, Vec<FlowKey>> = BTreeMap::new();
        for (flow, claimants) in self.claims {
            let in_use = known.get(&flow).filter(|owner| claimants.contains(owner));
            let Some(&other) = in_use.or(claimants.iter().min()) else { continue };
            let owner = if is_mine(flow) { me } else { other };
            redirects.insert(flow, owner);
            for loser in claimants.into_iter().filter(|node| *node != owner) {
                losers.entry(loser).or_default().push(flow);
            }
        }
        redirects.retain(|flow, _| !is_mine(*flow));
        Outcome { redirects, losers, unknown: self.unknown, complete: self.awaited.is_empty() }
    }
}
