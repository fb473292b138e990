//! A gateway as the owner of flows: it follows its kernel's claims, lists them for a home, and gives them up.

use baton_schema::{Family, FlowKey, Ip, NodeId, protocol};

use super::{
    Ownership,
    home::{LINGER, RETRY},
};
use crate::{Action, context::Context, wire::OwnershipMessage};

/// The TCP connections whose time of claim is remembered.
const MAX_RECENT_CLAIMS: usize = 256;

/// Another gateway's request for one page of a client's flows.
pub(super) struct Query {
    pub asker: NodeId,
    pub client: Ip,
    pub round: u32,
    pub after: Option<FlowKey>,
}

impl Ownership {
    pub fn on_opened(&mut self, cx: &mut Context, flow: FlowKey) {
        // The kernel claimed it before the redirect came, and the far end has seen that. A round tells the other owner.
        if self.redirects.get(cx).set(flow, None)
            && let Some(state) = self.homed.get_mut(&flow.client)
        {
            state.redirects.remove(&flow);
            state.stale = true;
            self.timers.hasten(flow.client, cx.now + RETRY);
        }
        if cx.restarting {
            self.failures.note_own_flows(cx.me, flow.client.family());
        } else if flow.protocol == protocol::TCP {
            self.recent_claims.truncate(MAX_RECENT_CLAIMS - 1);
            self.recent_claims.push_front((flow, cx.now));
        }
        if self.owned.insert(flow) {
            self.backup.record(flow, true);
        }
    }

    pub fn on_closed(&mut self, flow: FlowKey) {
        if self.owned.remove(flow) {
            self.backup.record(flow, false);
        }
    }

    pub fn on_synced(&mut self, cx: &mut Context) {
        for (flow, home) in self.released.drain(..).filter(|(flow, _)| !self.owned.contains(*flow)) {
            let state = self.homed.entry(flow.client).or_default();
            state.redirects.insert(flow, home);
            state.stale = true;
            self.redirects.get(cx).set(flow, Some(home));
            self.timers.hasten(flow.client, cx.now + LINGER);
        }
        for Query { asker, client, round, after } in self.queries.drain(..) {
            cx.send(asker, OwnershipMessage::Reply { round, page: self.owned.page(client, after) });
        }
    }

    pub(super) fn on_query(&mut self, cx: &mut Context, query: Query) {
        let Query { asker, client, round, .. } = query;
        // Of two gateways that ask at once, the lower id goes first, as in Ricart and Agrawala's mutual exclusion.
        if self.round_of(client).is_some() && cx.me < asker {
            return cx.send(asker, OwnershipMessage::Busy { client, round });
        }
        // The right to claim goes before the list is made, or a flow claimed in between would be on no list.
        self.resign(cx, client);
        if self.queries.is_empty() {
            cx.act(Action::SyncFlows);
        }
        self.queries.push(query);
    }

    /// Gives up double claims. Other gateways may still redirect these flows here, and must not make this one claim
    /// them anew, so each becomes a redirect to the home.
    pub(super) fn on_release(&mut self, cx: &mut Context, home: NodeId, flows: Vec<FlowKey>) {
        for flow in flows {
            if self.owned.contains(flow) {
                self.disown(cx, flow);
                self.released.push((flow, home));
            }
        }
        cx.act(Action::SyncFlows);
    }

    pub(super) fn give_up_flows(&mut self, cx: &mut Context, family: Family) {
        let flows: Vec<FlowKey> = self.owned.iter().filter(|flow| flow.client.family() == family).collect();
        for flow in &flows {
            self.disown(cx, *flow);
        }
        self.challenges.schedule(cx.now, flows);
    }

    fn disown(&mut self, cx: &mut Context, flow: FlowKey) {
        if self.owned.contains(flow) {
            cx.act(Action::Disown(flow));
            self.on_closed(flow);
        }
    }
}
