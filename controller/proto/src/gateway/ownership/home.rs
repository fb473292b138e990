//! A gateway as the home of a client: it asks the others which of the client's flows they own, and redirects those.

use std::{collections::BTreeMap, mem, time::Duration};

use baton_schema::{Family, FlowKey, Ip, NodeId, protocol};

use super::{Ownership, context::OwnershipContext, round::Round};
use crate::{
    Action,
    api::time::{millis, seconds},
    context::Context,
    wire::{FlowPage, OwnershipMessage},
};

/// A home asks again this often while it redirects, to drop the redirects of flows that have ended.
const REFRESH: Duration = seconds(60);

/// And this soon after a round that was incomplete, met a double claim, or was overruled.
pub(super) const RETRY: Duration = seconds(1);

/// A former home keeps its redirects this long, for the packets that are still on their way to it.
pub(super) const LINGER: Duration = seconds(2);

/// Rounds that run at once unless a packet waits, and how long the next one is put off.
const MAX_ROUNDS: usize = 64;
pub(super) const ROUND_DELAY: Duration = millis(50);

/// Held TCP connections of one client that a round can reset.
const MAX_UNKNOWN: usize = 256;

/// A client whose packets come to this gateway.
#[derive(Default)]
pub(super) struct HomedClient {
    pub redirects: BTreeMap<FlowKey, NodeId>,
    /// The redirects may be out of date, so another round is due.
    pub stale: bool,
    round: Option<Round>,
    /// The flows that the kernel did not know, since the present round began or the last one ended.
    unknown: Vec<FlowKey>,
    /// No gateway has asked since this one became the home, so none knows what it has claimed.
    unasked: bool,
    /// The last round found a flow that two gateways have claimed.
    contested: bool,
}

impl Ownership {
    pub fn on_unknown(&mut self, cx: &mut OwnershipContext<'_>, flow: FlowKey) {
        // A packet that was held just before the last round ended needs no other.
        let is_home = cx.tables.homes.get(&flow.client).is_some();
        if cx.tables.redirects.get(&flow).is_some() || is_home && flow.protocol != protocol::TCP {
            return cx.base.act(Action::Release(flow.client));
        }
        // The packet has outrun the news that a partition is over. A round now would miss the gateways beyond it.
        if cx.leader_of(flow.client).is_some_and(|leader| !cx.topology.can_send_to(leader)) {
            return;
        }
        let state = self.homed.entry(flow.client).or_default();
        if state.unknown.len() < MAX_UNKNOWN && !state.unknown.contains(&flow) {
            state.unknown.push(flow);
        }
        self.timers.hasten(flow.client, cx.now);
    }

    /// An owner lists a client's flows unasked, because it sees the client come this way.
    pub(super) fn on_handover(&mut self, cx: &mut Context, from: NodeId, FlowPage { client, flows, .. }: FlowPage) {
        if cx.tables.addresses.get(&client).is_none() {
            return;
        }
        let state = self.homed.entry(client).or_default();
        state.stale = true;
        // A home has asked already, and its answers are newer.
        if cx.tables.homes.get(&client).is_none() {
            for flow in flows.into_iter().filter(|flow| flow.client == client && !self.owned.contains(*flow)) {
                let owner = *state.redirects.entry(flow).or_insert(from);
                self.redirects.get(cx).set(flow, Some(owner));
            }
        }
        self.timers.hasten(client, cx.now + LINGER);
    }

    pub(super) fn round_of(&mut self, client: Ip) -> Option<&mut Round> {
        self.homed.get_mut(&client)?.round.as_mut()
    }

    /// Stops being the client's home, and abandons any round, because another gateway asks about the client.
    pub(super) fn resign(&mut self, cx: &mut Context, client: Ip) {
        if let Some(state) = self.homed.get_mut(&client) {
            let is_displaced = mem::take(&mut state.unasked) || state.round.is_some();
            if let Some(abandoned) = state.round.take() {
                self.rounds -= 1;
                state.unknown.extend(abandoned.unknown);
                state.unknown.truncate(MAX_UNKNOWN);
            }
            // Only the first query starts the time anew. Further ones must not keep stale redirects alive.
            if is_displaced {
                self.timers.cancel(client);
            }
            self.timers.hasten(client, cx.now + if state.unknown.is_empty() { LINGER } else { ROUND_DELAY });
        }
        self.homes.get(cx).purge(client);
    }

    /// Starts, continues or finishes a client's round, or forgets a client that has moved on.
    pub(super) fn advance(&mut self, cx: &mut OwnershipContext<'_>, client: Ip) {
        let Some(state) = self.homed.get_mut(&client) else { return };
        if state.round.is_none() {
            // A held packet starts a round whatever else holds.
            if state.unknown.is_empty() {
                // A client that speaks in short bursts has no node by the round that would settle a double claim.
                let must_confirm = state.contested && cx.leader_of(client).is_none();
                if !must_confirm && cx.gateway_of(client) != Some(cx.me) {
                    return self.forget(cx, client);
                }
                if cx.tables.homes.get(&client).is_some() && !state.stale && state.redirects.is_empty() {
                    return self.timers.set(client, cx.now + REFRESH);
                }
                if self.rounds >= MAX_ROUNDS {
                    return self.timers.set(client, cx.now + ROUND_DELAY);
                }
            }
            cx.base.act(Action::SyncFlows);
            state.round = Some(Round::new(cx, client, mem::take(&mut state.unknown)));
            state.stale = false;
            self.rounds += 1;
        }
        match state.round.as_mut().and_then(|round| round.poll(cx)) {
            Some(due) => self.timers.set(client, due),
            None => self.finish_round(cx, client),
        }
    }

    fn forget(&mut self, cx: &mut OwnershipContext<'_>, client: Ip) {
        let Some(state) = self.homed.get_mut(&client) else { return };
        self.homes.get(cx.base).set(client, None);
        for flow in mem::take(&mut state.redirects).into_keys() {
            self.redirects.get(cx.base).set(flow, None);
        }
        // Gateways that have only just met may both be the home. The true one is told until it asks.
        if let Some(home) = cx.gateway_of(client).filter(|_| state.unasked && self.owned.count(client) > 0) {
            cx.base.send(home, OwnershipMessage::Handover(self.owned.page(client, None)));
            return self.timers.set(client, cx.now + RETRY);
        }
        self.homed.remove(&client);
    }

    fn finish_round(&mut self, cx: &mut OwnershipContext<'_>, client: Ip) {
        // Cut off from the client, this gateway will not be asked, so it must soon give up what this round grants.
        let interval = if cx.gateway_of(client) == Some(cx.me) { REFRESH } else { LINGER };
        let cx = &mut *cx.base;
        let Some(state) = self.homed.get_mut(&client) else { return };
        let Some(round) = state.round.take() else { return };
        self.rounds -= 1;
        let outcome = round.resolve(cx.me, &state.redirects, |flow| self.owned.contains(flow));

        // A redirected packet that is still on its way makes the old owner claim the flow again, after its answer.
        state.stale |= state.redirects.keys().any(|flow| !outcome.redirects.contains_key(flow));
        for flow in mem::replace(&mut state.redirects, outcome.redirects).into_keys() {
            self.redirects.get(cx).set(flow, None);
        }
        for (flow, owner) in &state.redirects {
            self.redirects.get(cx).set(*flow, Some(*owner));
        }
        self.homes.get(cx).set(client, Some(()));

        // Only when every gateway has said no is a connection known to have no owner.
        if outcome.complete && !self.failures.is_waiting(client.family()) {
            for flow in outcome.unknown.into_iter().filter(|flow| flow.protocol == protocol::TCP) {
                if !state.redirects.contains_key(&flow) && !self.owned.contains(flow) {
                    cx.act(Action::Reset(flow));
                }
            }
        }
        cx.act(Action::Release(client));

        state.unknown.clear();
        state.unasked = true;
        state.stale |= !outcome.complete || !outcome.losers.is_empty();
        self.timers.set(client, cx.now + if state.stale { RETRY } else { interval });
        let is_confirmed = mem::replace(&mut state.contested, !outcome.losers.is_empty());
        self.end_double_claims(cx, outcome.losers, is_confirmed);
    }

    /// Tells the losers once a second round has confirmed the first: just after a partition, this gateway may not know
    /// yet that the client has left. A SYN that has only just come shows that the client is here, and needs no second.
    fn end_double_claims(&self, cx: &mut Context, losers: BTreeMap<NodeId, Vec<FlowKey>>, is_confirmed: bool) {
        let now = cx.now;
        let is_recent = |flow: &FlowKey| self.recent_claims.iter().any(|(it, at)| it == flow && now - *at < RETRY);
        for (loser, mut flows) in losers {
            flows.retain(|flow| is_confirmed || is_recent(flow));
            for flows in flows.chunks(FlowPage::MAX_FLOWS) {
                cx.send(loser, OwnershipMessage::Release(flows.to_vec()));
            }
        }
    }

    /// An owner is gone for good: its UDP flows may be claimed again, and its TCP connections are reset.
    pub(super) fn on_owner_expired(&mut self, cx: &mut Context, gone: NodeId, family: Family) {
        if gone == cx.me {
            return self.give_up_flows(cx, family);
        }
        let mut flows = self.backup.take_connections_of(gone, family);
        for (client, state) in self.homed.iter_mut().filter(|(client, _)| client.family() == family) {
            for (flow, _) in state.redirects.extract_if(.., |_, owner| *owner == gone) {
                // This node may only have missed the owner's recovery. Asking again finds a flow that both then have.
                state.stale = true;
                self.timers.hasten(*client, cx.now + LINGER);
                self.redirects.get(cx).set(flow, None);
                flows.insert(flow);
            }
        }
        self.challenges.schedule(cx.now, flows);
    }
}
